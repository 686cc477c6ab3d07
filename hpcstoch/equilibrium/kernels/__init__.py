"""Transfer matrices, applied one site at a time."""
