"""A sampler of rare events that learns its own guide."""
