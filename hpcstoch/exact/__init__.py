"""The tilted master equation on all configurations of a small system."""
