"""A contraction as a list of short tasks on named tensors, so that it can stop after any of them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

from hpcstoch.equilibrium.trg import hotrg, levin_nave
from hpcstoch.equilibrium.trg.cells import CellTensors
from hpcstoch.equilibrium.trg.tensor import Tensor
from hpcstoch.equilibrium.trg.tiling import Block, Span, Tiling
from hpcstoch.equilibrium.trg.truncation import Cut

_OPERATIONS_PER_TASK = 4 * 10**10  # about two seconds
_BOND_POWER = -0.5  # of the singular values in a bond's weight, which Adachi, Okubo and Todo found best


class Task(NamedTuple):
    """Adds what the function returns to the tensors `outputs`, which start from nothing."""

    function: Callable[..., tuple[Tensor, ...]]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]


class Program:
    """Contracts `goals`, which cover the whole lattice; the first has nothing inserted.

    `halvings` pairs of Levin–Nave steps come first, and `tiling` is that of the lattice which they leave.
    """

    def __init__(
        self, cells: CellTensors, tiling: Tiling, goals: Sequence[Block], cut: Cut, halvings: int, weighted: bool
    ) -> None:
        self.tasks: list[Task] = []
        self.dropped: dict[int, float] = {}  # the name of a dropped weight -> the number of bonds that lose it
        self.factors: dict[int, list[int]] = {}  # each block without insertions -> the blocks it is made of
        self._names: dict[Hashable, int] = {}
        self._tiling = tiling
        self._cut = cut
        self._leg_states = (cut.chi, cut.chi) if halvings else cells.ensemble.leg_states
        # An operator at one site of a uniform torus lies deep inside its blocks. Others must shape the projectors.
        several = any(len(goal.marks) > 1 or goal.summed is not None for goal in goals)
        self._exposed = several or not (tiling.uniform and all(tiling.wraps))
        self._mirrored = cells.ensemble.mirrored and halvings == 0 and not self._exposed
        axes, ring_level = tiling.levels()
        blocks = self._blocks(goals, axes)
        if halvings:
            self._add_levin_nave(cells, list(blocks[0]), halvings, weighted)
        else:
            for block in blocks[0]:
                self._add(partial(cells, block), (), [(0, block)])
        for level, axis in enumerate(axes):
            if level < ring_level:
                self._add_projectors(level, axis, blocks[level + 1])
            for block in blocks[level + 1]:
                self._add_block(level, axis, block, ring_level)
        for goal in dict.fromkeys(goals):
            self._add(hotrg.trace, [(len(axes), goal)], [goal])
        self.matrix = self._names[len(axes), goals[0]]  # the transfer matrix along the whole longer side
        self.sums = [self._names[goal] for goal in goals]
        self.last_use = {name: index for index, task in enumerate(self.tasks) for name in task.inputs}

    def _add(self, function: Callable, inputs: Sequence[Hashable], outputs: Sequence[Hashable]) -> Task:
        named = tuple(self._names.setdefault(key, len(self._names)) for key in outputs)
        self.tasks.append(Task(function, tuple(self._names[key] for key in inputs), named))
        return self.tasks[-1]

    def _blocks(self, goals: Sequence[Block], axes: list[int]) -> list[Counter[Block]]:
        """The blocks of each level, from single cells up, and how often the network without insertions has each."""
        levels = [Counter({goal: int(goal == goals[0]) for goal in goals})]
        for axis in reversed(axes):
            below: Counter[Block] = Counter()
            for block, count in levels[-1].items():
                for pair in self._tiling.halves(block, axis):
                    for half in pair:
                        if half.spans[axis].length:
                            below[half] += count
            levels.append(below)
        return levels[::-1]

    def _add_levin_nave(self, cells: CellTensors, blocks: list[Block], halvings: int, weighted: bool) -> None:
        """`blocks` are single cells: a plain one first, and then those with an operator summed."""
        steps = 2 * halvings
        for block in blocks:
            self._add(partial(cells, block), (), [(-steps, block)])
        self._add(levin_nave.unweighted, [(-steps, blocks[0])], [(-steps, "x"), (-steps, "y")])
        carried = ["x", "y", *blocks]
        for level in range(-steps, 0):
            power = _BOND_POWER if weighted and level < -1 else 0.0  # the last step leaves no weights
            step = partial(levin_nave.step, cut=self._cut, power=power, turn_back=level % 2 == 1)
            outputs = [("dropped", level), *((level + 1, key) for key in carried)]
            task = self._add(step, [(level, key) for key in carried], outputs)
            self.dropped[task.outputs[0]] = self._tiling.shape[0] * self._tiling.shape[1] << -(level + 1)

    def _add_projectors(self, level: int, axis: int, blocks: Counter[Block]) -> None:
        """One pair for each kind of boundary, from the blocks before and after it, each weighted by its number."""
        boundaries: dict[tuple[int, int, Span], list[tuple[Block, int]]] = defaultdict(list)
        for block, count in blocks.items():
            if block.spans[axis].length > 1 and (count or self._exposed):
                for side in (0, 1):
                    boundaries[self._boundary(level, axis, block, side)].append((block, side))
        for boundary, neighbours in boundaries.items():
            outputs = [(boundary, 1), (boundary, 0)]
            at_edge = boundary[1] == 0 and not self._tiling.wraps[1 - axis]
            if at_edge or self._dimension(boundary[2], axis) <= self._cut.chi:
                block, side = neighbours[0]
                halves = [(level, half) for half in next(self._tiling.halves(block, axis))]
                self._add(partial(hotrg.fusers, axis=axis, side=side), halves, outputs)
                continue
            for block, side in neighbours:
                for pair in self._tiling.halves(block, axis) if side or not self._mirrored else ():
                    gram = partial(hotrg.gram, axis=axis, side=side, weight=blocks[block] or 1)
                    self._add(gram, [(level, half) for half in pair], [("gram", boundary, side)])
            grams = [("gram", boundary, 1), ("gram", boundary, int(self._mirrored))]
            task = self._add(partial(hotrg.projectors, cut=self._cut), grams, [*outputs, ("dropped", boundary)])
            self.dropped[task.outputs[2]] = sum(blocks[block] or 1 for block, _ in neighbours) / 2

    def _add_block(self, level: int, axis: int, block: Block, ring_level: int) -> None:
        output = [(level + 1, block)]
        for lower, upper in self._tiling.halves(block, axis):
            pair = [(level, half) for half in (lower, upper) if half.spans[axis].length]
            if len(pair) == 1:
                lone = partial(hotrg.ring, upper=Tensor.one(4), axis=axis) if level == ring_level else _unchanged
                self._add(lone, pair, output)
            elif level >= ring_level:
                self._add(partial(hotrg.ring, axis=axis) if level == ring_level else hotrg.product, pair, output)
            else:
                p, q = ((self._boundary(level, axis, block, side), side) for side in (0, 1))
                spans = (block.spans[axis], axis), (block.spans[1 - axis], 1 - axis), (lower.spans[axis], axis)
                along, across, half = (min(self._dimension(*span), self._cut.chi) for span in spans)
                parts = min(1 + along**2 * half**2 * across**3 // _OPERATIONS_PER_TASK, half)
                for part in range(parts):
                    self._add(partial(hotrg.merge, axis=axis, part=part, parts=parts), [p, *pair, q], output)
            if block == Block(block.spans):
                self.factors[self._names[output[0]]] = [self._names[key] for key in pair]

    def _boundary(self, level: int, axis: int, block: Block, side: int) -> tuple[int, int, Span]:
        return level, self._tiling.cut(block.spans[1 - axis], 1 - axis, side), block.spans[axis]

    def _dimension(self, span: Span, axis: int) -> int:
        """The most states of the leg on a side with this span along an axis, if none were dropped; or above any χ."""
        return int(self._leg_states[1 - axis] ** min(span.length, 64))


def _unchanged(tensor: Tensor) -> tuple[Tensor]:
    return (tensor,)
