"""Rare passages, by splitting the paths that make progress."""
