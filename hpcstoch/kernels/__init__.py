"""Numba code on plain arrays. Each subpackage is compiled and cached on its own."""
