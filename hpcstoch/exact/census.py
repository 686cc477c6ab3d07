"""Finding out, where no bound tells, whether the configurations can be listed at all."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.errors.flags.exact import TooManyConfigurations
from hpcstoch.exact.spaces.listed import ListedSpace
from hpcstoch.exact.spaces.reach import MOST_JUMPS, reach_of
from hpcstoch.exact.spaces.search import TooMany, space_of
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import Arrays, Rounds, Slice, Unit
from hpcstoch.planning.rows import Row

_PER_JUMP = 1e-7  # seconds
_BYTES_PER_JUMP = 50


@dataclass(frozen=True, eq=False)
class Census(Unit):
    """Gives whether the configurations that the start reaches `fit` in a list, so many times over."""

    process: Process
    copies: int

    @property
    def label(self) -> str:
        return f"search for the configurations of {self.process.lattice.size} sites"

    @property
    def cost(self) -> float:
        return _PER_JUMP * self._jumps

    @property
    def memory(self) -> int:
        return _BYTES_PER_JUMP * self._jumps + 3 * self.process.lattice.size * reach_of(self.process).expected(True)

    def advance(self, state: Arrays | None) -> Slice:
        try:
            space = space_of(self.process, listing=True)
        except TooMany:
            return Slice({"fit": np.array(False)}, True, 1.0)
        assert isinstance(space, ListedSpace)
        jumps = sum(len(firings.source) for firings in space.firings)
        fit = self.copies * space.size <= reach_of(self.process).most_listed and self.copies * jumps <= MOST_JUMPS
        return Slice({"fit": np.array(fit)}, True, 1.0)

    @property
    def _jumps(self) -> int:
        reach = reach_of(self.process)
        return reach.expected(True) * reach.jumps_each


def rows_if_too_many(problem: Problem, copies: int) -> Rounds[list[Row]]:
    """Flagged rows for all observables, or none if the configurations can be listed."""
    (result,) = yield [Census(problem.process, copies)]
    if result["fit"]:
        return []
    flag = TooManyConfigurations(reach_of(problem.process).most_listed, MOST_JUMPS)
    times = {name: (None,) if kind_of(each).timeless else problem.times for name, each in problem.observables.items()}
    return [Row(name, t).flagged(flag) for name in times for t in times[name]]
