"""Tensor networks: matrix product states in time and at long times, and the renormalisation of Gibbs sums."""
