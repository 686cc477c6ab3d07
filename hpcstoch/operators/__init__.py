"""The tilted generator: a model's rules as local terms, with their coefficients at any time and tilt."""
