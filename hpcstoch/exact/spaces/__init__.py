"""The configurations on which `exact` works: all of them, or those that the start can reach."""
