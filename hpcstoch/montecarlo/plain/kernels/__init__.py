"""Kinetic Monte Carlo: random numbers, equilibrium starts and paths."""
