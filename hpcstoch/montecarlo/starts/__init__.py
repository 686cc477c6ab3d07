"""Initial configurations for every sampler."""
