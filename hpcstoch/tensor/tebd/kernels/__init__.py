"""Sweeps of local gates over a matrix-product state, sums over it, and the cheap passes that find its frame."""
