"""Kernels that draw initial configurations."""
