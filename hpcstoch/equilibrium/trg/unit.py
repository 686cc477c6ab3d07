"""One contraction of a Gibbs network at one χ, as a work unit."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.tensor import Tensor
from hpcstoch.equilibrium.trg.tiling import Block, Mark, Operator, Tiling
from hpcstoch.model.identity import Content
from hpcstoch.planning.protocol import Arrays, Slice, Unit

if TYPE_CHECKING:
    from hpcstoch.equilibrium.trg.program import Program

Scheme = Literal["hotrg", "levin-nave", "bond-weighted"]

_SECONDS_PER_SLICE = 0.5
_OPERATIONS_PER_SECOND = 2e10
_SECONDS_PER_BLOCK = 1e-3
_BYTES_PER_BLOCK = 8000  # of bookkeeping
_WORKING_TENSORS = 8


def halvings(shape: tuple[int, ...]) -> int:
    """How often Levin–Nave steps can halve both sides of a torus: while they are even, and no further than to two."""
    return min(min((side & -side).bit_length() - 1, side.bit_length() - 2) for side in shape)


@dataclass(frozen=True, eq=False)
class Insertion(Content):
    """A product of operators at given sites, times the sum of one more over all sites, if there is one.

    Each operator is even or odd under the ensemble's flip.
    """

    factors: tuple[tuple[int, Operator], ...] = ()
    summed: tuple[Operator, ...] | None = None  # for each site of a cell


@dataclass(frozen=True, eq=False)
class Contraction(Unit):
    """Schemes other than "hotrg" need a uniform torus, and insertions that are only sums. The result holds:

    log_z         (): ln Z; NaN if the truncated sum is not positive
    means         (insertions,): the equilibrium mean of each
    dropped       (): the fraction of the singular values dropped at a bond, summed over all bonds of all levels
    cancellation  (2,): the logarithm of how much smaller results are than their factors' norms, beyond the d that tied
                  phases explain: on the way up from the worst site, and in the last trace. Frustration raises them.
    """

    ensemble: Ensemble
    chi: int
    insertions: tuple[Insertion, ...] = ()
    scheme: Scheme = "hotrg"

    @property
    def label(self) -> str:
        return "TRG of {} x {} at chi = {}".format(*self.ensemble.lattice.shape, self.chi)

    @property
    def cost(self) -> float:
        share = 4 if self._has_parity else 1
        return sum(
            blocks * (_SECONDS_PER_BLOCK + size * inner / share / _OPERATIONS_PER_SECOND)
            for blocks, size, inner in self._levels
        )

    @property
    def memory(self) -> int:
        numbers = max(2 * blocks * size + _WORKING_TENSORS * size for blocks, size, _ in self._levels)
        numbers += _WORKING_TENSORS * math.prod(self.ensemble.leg_states) ** 2  # a cell's may be wider than χ
        return (4 if self._has_parity else 8) * numbers + _BYTES_PER_BLOCK * sum(level[0] for level in self._levels)

    @property
    def halvings(self) -> int:
        return 0 if self.scheme == "hotrg" else halvings(self.ensemble.lattice.shape)

    def advance(self, state: Arrays | None) -> Slice:
        program = self._program
        stop = time.monotonic() + _SECONDS_PER_SLICE
        done, log_norms, tensors = _unpack(state) if state else (0, {}, {})
        while done < len(program.tasks):
            function, inputs, outputs = program.tasks[done]
            for name, tensor in zip(outputs, function(*(tensors[name] for name in inputs)), strict=True):
                tensors[name] = (tensors[name] + tensor if name in tensors else tensor).levelled()
                log_norms[name] = tensors[name].log_norm
            for name in inputs:
                if program.last_use[name] == done:
                    tensors.pop(name, None)
            done += 1
            if time.monotonic() > stop and done < len(program.tasks):
                return Slice(_pack(done, log_norms, tensors), finished=False, progress=done / len(program.tasks))
        return Slice(self._result(log_norms, tensors), finished=True)

    @property
    def _has_parity(self) -> bool:
        return len(self.ensemble.parity_bases) > 1

    @cached_property
    def _tiling(self) -> Tiling:
        lattice = self.ensemble.lattice
        return Tiling(tuple(side >> self.halvings for side in lattice.shape), lattice.wraps, self.ensemble.uniform)

    @cached_property
    def _program(self) -> "Program":
        from hpcstoch.equilibrium.trg.cells import CellTensors
        from hpcstoch.equilibrium.trg.program import Program
        from hpcstoch.equilibrium.trg.truncation import Cut

        ensemble = self.ensemble
        goals = [self._tiling.whole]
        for insertion in self.insertions:
            marks = tuple(Mark(*ensemble.located(site), operator) for site, operator in insertion.factors)
            goals.append(Block(goals[0].spans, marks, insertion.summed))
        slack = 0 if ensemble.d == 2 and self._has_parity else max(min(2 * ensemble.d - 1, self.chi - ensemble.d), 0)
        weighted = self.scheme == "bond-weighted"
        return Program(CellTensors(ensemble), self._tiling, goals, Cut(self.chi, slack), self.halvings, weighted)

    @cached_property
    def _levels(self) -> list[tuple[int, int, int]]:
        """For each level, about how many tensors it makes, their size, and the terms in each of their entries."""
        copies = 1 + sum(insertion.summed is not None for insertion in self.insertions)
        marked = sum(len(insertion.factors) for insertion in self.insertions)
        of_a_cell = max(self.ensemble.leg_states)
        bond = min(self.chi, of_a_cell ** min(*self.ensemble.lattice.shape, 64))
        levels = [(copies, bond**4, 4 * bond**2)] * (2 * self.halvings)
        tiling = self._tiling
        states = bond if self.halvings else of_a_cell
        axes, ring_level = tiling.levels()
        for level, axis in enumerate(axes):
            kinds, lengths = zip(
                *(tiling.pieces(along, axes[level + 1 :].count(along)) for along in (0, 1)), strict=True
            )
            blocks = copies * math.prod(kinds) + marked
            if level < ring_level:
                along, across = (min(states ** min(lengths[index], 64), self.chi) for index in (axis, 1 - axis))
                levels.append((blocks, along**2 * across**2, along**2 * across))
            else:
                half = min(states ** min((min(tiling.shape) + 1) // 2, 64), self.chi)
                levels.append((blocks, half**4, half**2))
        return levels

    def _result(self, log_norms: dict[int, float], tensors: dict[int, Tensor]) -> Arrays:
        program = self._program
        z, *sums = (tensors[name] for name in program.sums)
        failed = not z.data[0] > 0
        log_z = math.nan if failed else z.log_norm
        with np.errstate(all="ignore"):
            means = [math.nan if failed else np.ldexp(s.data[0] / z.data[0], s.exponent - z.exponent) for s in sums]
        lost: dict[int, float] = {}
        for block, factors in program.factors.items():
            shrinkage = sum(log_norms[factor] for factor in factors) - log_norms[block] - math.log(self.ensemble.d)
            lost[block] = max(shrinkage, 0.0) + max(lost.get(factor, 0.0) for factor in factors)
        return {
            "log_z": np.array(log_z),
            "means": np.array(means, float),
            "dropped": np.array(sum(n * math.exp(log_norms[name]) for name, n in program.dropped.items()), float),
            "cancellation": np.array([lost[program.matrix], log_norms[program.matrix] - z.log_norm]),
        }


def _pack(done: int, log_norms: dict[int, float], tensors: dict[int, Tensor]) -> Arrays:
    state = {"done": np.array(done), "log_norms": np.array(list(log_norms.values()))}
    for name, tensor in tensors.items():
        state[f"header.{name}"], state[f"data.{name}"] = tensor.header, tensor.data
    return state


def _unpack(state: Arrays) -> tuple[int, dict[int, float], dict[int, Tensor]]:
    """Tensors are numbered in the order in which they are first made, and so are their norms."""
    names = [int(key.removeprefix("data.")) for key in state if key.startswith("data.")]
    tensors = {name: Tensor.from_header(state[f"header.{name}"], state[f"data.{name}"]) for name in names}
    return int(state["done"]), dict(enumerate(state["log_norms"].tolist())), tensors
