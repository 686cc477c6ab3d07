"""Each observable once: its keys, the sums that it needs, and the formula from those sums to a value."""
