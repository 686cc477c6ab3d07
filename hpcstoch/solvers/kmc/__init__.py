"""Kinetic Monte Carlo: ensembles of exact paths, in blocks, with errors that can be trusted or a reason why not."""
