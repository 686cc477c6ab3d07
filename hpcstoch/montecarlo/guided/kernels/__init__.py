"""Kernels of the guided sampler."""
