"""Gibbs sums on a periodic square by tensor renormalisation."""
