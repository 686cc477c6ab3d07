"""Sampling of paths, which the `kmc`, `guided` and `trg` methods share."""
