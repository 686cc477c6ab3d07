"""Tensor renormalization of Gibbs sums on square lattices."""
