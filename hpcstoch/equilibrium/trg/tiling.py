"""How a lattice of any size is cut into blocks, by halving each side into ⌈L/2⌉ and ⌊L/2⌋ again and again.

On a uniform lattice, blocks of one size are one tensor wherever they lie. A level then has at most four kinds of
block, or sixteen with open boundaries, and the work grows like log N.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

Operator = tuple[float, ...]  # a function of one site's state


class Span(NamedTuple):
    start: int
    length: int


class Mark(NamedTuple):
    place: tuple[int, int]  # of its cell, from the block's first
    site: int  # within that cell
    operator: Operator


class Block(NamedTuple):
    """A rectangle of cells. Its tensor has the product of the marks inserted, times `summed` over all its sites."""

    spans: tuple[Span, Span]
    marks: tuple[Mark, ...] = ()
    summed: tuple[Operator, ...] | None = None  # for each site of a cell


@dataclass(frozen=True)
class Tiling:
    shape: tuple[int, ...]
    wraps: tuple[bool, ...]
    uniform: bool

    @property
    def whole(self) -> Block:
        return Block((Span(0, self.shape[0]), Span(0, self.shape[1])))

    @property
    def ring_axis(self) -> int:
        return int(self.shape[1] <= self.shape[0])

    def levels(self) -> tuple[list[int], int]:
        """The axis along which each level merges, from single cells up, and the level that closes the shorter side.

        Blocks stay as square as they can. From that level on they are transfer matrices, and nothing is truncated.
        """
        short = self.ring_axis
        long = 1 - short
        depths = [(side - 1).bit_length() for side in self.shape]
        axes = []
        while depths[short] > 1:
            axes.append(long if self.shape[long] << depths[short] < self.shape[short] << depths[long] else short)
            depths[axes[-1]] -= 1
        return [*axes, short, *[long] * depths[long]], len(axes)

    def pieces(self, axis: int, depth: int) -> tuple[int, int]:
        """About how many kinds of span a side has once it is halved `depth` times, and the longest one's length."""
        side = self.shape[axis]
        count = min(2**depth, side)
        kinds = 1 + (side % count > 0) + (0 if self.wraps[axis] else 2)
        return min(kinds, count) if self.uniform else count, -(-side // count)

    def cut(self, span: Span, axis: int, side: int) -> int:
        """A number shared by all block boundaries that are like the one before (0) or after (1) this span."""
        position = (span.start + side * span.length) % self.shape[axis]
        return (0 if self.wraps[axis] else min(position, 1)) if self.uniform else position

    def halves(self, block: Block, axis: int) -> Iterator[tuple[Block, Block]]:
        """Pairs of blocks whose contractions add up to this one. The second may have no cells."""
        length = block.spans[axis].length
        middle = (length + 1) // 2
        lower, upper = self._part(block, axis, 0, middle), self._part(block, axis, middle, length - middle)
        yield lower._replace(summed=block.summed), upper
        if block.summed is not None and length > middle:
            yield lower, upper._replace(summed=block.summed)

    def _part(self, block: Block, axis: int, offset: int, length: int) -> Block:
        start = block.spans[axis].start + offset
        if self.uniform and self.wraps[axis]:
            start = 0
        elif self.uniform and start + length < self.shape[axis]:
            start = min(start, 1)
        spans = (Span(start, length), block.spans[1]) if axis == 0 else (block.spans[0], Span(start, length))
        marks = tuple(
            Mark((x - offset, y) if axis == 0 else (x, y - offset), site, operator)
            for (x, y), site, operator in block.marks
            if offset <= (x, y)[axis] < offset + length
        )
        return Block(spans, marks)


def sheltered(side: int) -> int:
    """A coordinate that, with the next one, stays away from the ends of its span on all levels but the lowest."""
    start = 0
    length = side
    upper = False
    while length > 4:
        middle = (length + 1) // 2
        start, length = (start + middle, length - middle) if upper else (start, middle)
        upper = not upper
    return start + (length - 1) // 2
