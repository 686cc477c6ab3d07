"""Tensor renormalization of Gibbs sums on two-dimensional lattices, as a method.

The contractions are in `equilibrium.trg`, below the samplers: `guided` uses them, and this method uses `kmc`.
"""
