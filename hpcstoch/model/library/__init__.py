"""Models. Each only builds local rules."""
