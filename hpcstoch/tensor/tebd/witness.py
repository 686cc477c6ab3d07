"""One sum in one frame, up the ladder of χ."""

from dataclasses import dataclass, field, replace

import numpy as np

from hpcstoch.observables.formula import Source
from hpcstoch.planning.protocol import Rounds
from hpcstoch.tensor.tebd.extrapolation import distance
from hpcstoch.tensor.tebd.frame import Origin
from hpcstoch.tensor.tebd.runs import Resolution, Runs

SAME_BRANCH = 0.1  # logarithms this close are of one branch; distinct ones differ by an amount that grows with N and t
SLACK = 3.0  # a value may lie this many times its last change from its limit
FAR = 1.0  # a change of the logarithm that no tolerance would accept
_CALM = SAME_BRANCH / 10  # a change that leaves no doubt of the branch
_ROUNDINGS = 30.0  # differences within this many times the expected rounding tell nothing


@dataclass(eq=False)
class Witness:
    """Arrays have an entry for each record time, and `when` is the index of one."""

    runs: Runs
    source: Source
    origin: Origin
    rungs: tuple[int, ...]
    refinement: int
    rung: int  # the index of the last run's χ, or before any, of the first one's
    logs: list[np.ndarray] = field(default_factory=list)
    changes: list[np.ndarray] = field(default_factory=list)  # of each from the one before; infinite for the first
    noise: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def climb(self) -> Rounds[None]:
        self.rung += bool(self.logs)
        resolution = Resolution(self.rungs[self.rung], self.refinement)
        reading = yield from self.runs.logs(self.source, resolution, self.origin, self.source)
        self.changes.append(distance(reading.log, self.log if self.logs else np.array(np.nan)))
        self.logs.append(reading.log)
        self.noise = _ROUNDINGS * reading.rounding

    def variant(self, source: Source, refinement: int) -> Rounds[np.ndarray]:
        """Another sum, or other steps, in the same frame and at the same χ."""
        resolution = Resolution(self.rungs[self.rung], refinement)
        return (yield from self.runs.logs(source, resolution, self.origin, self.source)).log

    @property
    def log(self) -> np.ndarray:
        return self.logs[-1]

    @property
    def change(self) -> np.ndarray:
        return self.changes[-1]

    @property
    def at_top(self) -> bool:
        return self.rung + 1 == len(self.rungs)

    @property
    def residual(self) -> np.ndarray:
        """The larger of the last two changes. One is not enough: wrong values can repeat by chance."""
        return np.max(self.changes[1:][-2:] or self.changes, axis=0)

    @property
    def converged(self) -> np.ndarray:
        return (len(self.logs) > 2 or self.at_top) & (self.residual <= SAME_BRANCH)

    @property
    def lacks_one_run(self) -> bool:
        """To count as converged, and so to lead."""
        return len(self.logs) == 2 and not self.at_top

    def exhausted(self, when: int) -> bool:
        """Whether a larger χ is out of reach, or of no use: large changes that do not shrink are magnified rounding."""
        changes = [change[when] for change in self.changes[1:][-4:]]
        erratic = len(changes) == 4 and min(changes[1:]) > FAR and SLACK * changes[-1] >= changes[0]
        return self.at_top or erratic

    def at_its_best(self) -> "Witness":
        """Up to its last small change, if a larger χ has since only magnified rounding."""
        calm = [number for number, change in enumerate(self.changes) if change[-1] <= _CALM]
        if self.change[-1] <= FAR or not calm:
            return self
        end = calm[-1] + 1
        return replace(self, rung=self.rung - len(self.logs) + end, logs=self.logs[:end], changes=self.changes[:end])

    def above(self, other: "Witness") -> np.ndarray:
        """The difference of their logarithms: 0 if both sums are zero, and NaN if either is negative."""
        with np.errstate(invalid="ignore"):
            return np.where(self.log == other.log, 0.0, self.log - other.log)

    def was_far_from(self, other: "Witness") -> np.ndarray:
        """Whether it was at any χ."""
        return distance(np.array(self.logs), other.log).max(axis=0) > FAR
