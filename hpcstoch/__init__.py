"""High-variance means of driven stochastic lattice models."""
