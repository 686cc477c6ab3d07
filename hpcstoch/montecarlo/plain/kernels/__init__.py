"""The kernels of plain paths that the walker does not share."""
