"""Compiled loops of the search for phases."""
