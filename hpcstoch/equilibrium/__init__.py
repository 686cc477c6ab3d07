"""Exact sums over Gibbs distributions."""
