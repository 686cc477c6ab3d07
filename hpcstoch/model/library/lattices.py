"""The cell of each named lattice. A bond is (from, to, the offset of the second cell)."""

import math

from hpcstoch.model.cell import LINE, SQUARE, Cell

_HEIGHT = math.sqrt(3) / 2
_SIXTY_DEGREES = [[1.0, 0.0], [0.5, _HEIGHT]]

CELLS = {
    "chain": LINE,
    "square": SQUARE,
    "cubic": Cell.of(
        vectors=[[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        basis=[[0, 0, 0]],
        bonds=[(0, 0, [1, 0, 0]), (0, 0, [0, 1, 0]), (0, 0, [0, 0, 1])],
    ),
    "fcc": Cell.of(
        vectors=[[0, 1, 1], [1, 0, 1], [1, 1, 0]],
        basis=[[0, 0, 0]],
        bonds=[(0, 0, offset) for offset in ([1, 0, 0], [0, 1, 0], [0, 0, 1], [1, -1, 0], [0, 1, -1], [1, 0, -1])],
    ),
    "triangular": Cell.of(
        vectors=_SIXTY_DEGREES,
        basis=[[0, 0]],
        bonds=[(0, 0, [1, 0]), (0, 0, [0, 1]), (0, 0, [1, -1])],
    ),
    "honeycomb": Cell.of(
        vectors=_SIXTY_DEGREES,
        basis=[[0, 0], [0.5, _HEIGHT / 3]],
        bonds=[(0, 1, [0, 0]), (1, 0, [1, 0]), (1, 0, [0, 1])],
    ),
}
