"""Solvers: a `Problem` in, work units out, and at last an `Answer`."""
