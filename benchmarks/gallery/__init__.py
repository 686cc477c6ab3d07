"""The figures of the example jobs."""
