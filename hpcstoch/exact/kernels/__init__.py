"""The generator applied to a vector over all configurations."""
