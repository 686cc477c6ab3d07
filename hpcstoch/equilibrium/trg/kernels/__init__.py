"""The costly step of tensor renormalization."""
