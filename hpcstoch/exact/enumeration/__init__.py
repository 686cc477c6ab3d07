"""Evolution of the distribution over all configurations of a small lattice."""
