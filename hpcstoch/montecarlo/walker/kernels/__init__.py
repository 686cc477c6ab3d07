"""Kernels that drive the walker without any guide."""
