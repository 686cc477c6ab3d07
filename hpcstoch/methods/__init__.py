"""What all methods do alike, and their names."""
