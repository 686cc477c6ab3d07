"""Sampling until the errors are within a tolerance."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from hpcstoch.errors.flags.common import Exceeds
from hpcstoch.errors.flags.plain import MorePaths
from hpcstoch.model.quantities import Observable
from hpcstoch.observables.kinds import Distribution
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import Rounds, Samples
from hpcstoch.planning.rows import Row

_AIM = 0.85  # of the tolerance, so that the next sample is seldom short of it, and being accepted hardly biases it
_LEAST_GROWTH = 1.25
_MOST_GROWTH = 256.0  # a small sample's error can be far too large
_FLAGGED_GROWTH = 4.0
# A distribution that picks its own range is made this much more precise at its best, and is shown as far as it holds.
_PEAK = 3.0
# Without `max_paths`: the most work, by counts of jumps, that is spent to reach a tolerance, and to remove a flag.
_MOST_SECONDS = 3600.0
_FLAGGED_SECONDS = 20.0
_PROBING_SECONDS = 1.0  # and to see whether one that seems out of reach really is


@dataclass(frozen=True)
class Sampled:
    rows: list[Row]
    seconds: float  # of work, by counts
    samples: Samples = field(default_factory=dict)


@dataclass(frozen=True)
class Precision:
    """Either so many `paths`, or a `tolerance` that may take `max_paths`."""

    paths: int
    tolerance: float | None = None
    max_paths: int | None = None

    @property
    def key(self) -> str:
        """What a user can raise."""
        return "solver.paths" if self.tolerance is None else "solver.max_paths"

    def reached(
        self, sample: Callable[[int], Rounds[Sampled]], kinds: Mapping[str, Observable], first: int
    ) -> Rounds[Sampled]:
        """With a tolerance, samples grow from `first` paths."""
        if self.tolerance is None:
            return (yield from sample(self.paths))
        most = self.max_paths or math.inf
        paths = int(min(first, most))
        while True:
            found = yield from sample(paths)
            curable = [row for row in found.rows if all(isinstance(flag, MorePaths) for flag in row.flags)]
            needed = (_worst_error([row for row in curable if row.reliable], kinds) / self.tolerance) ** 2
            growth = min(max(needed / _AIM**2, _LEAST_GROWTH), _MOST_GROWTH) if needed > 1 else 1.0
            affordable = self.max_paths is not None or found.seconds * needed <= _MOST_SECONDS
            spare = math.inf if self.max_paths else _FLAGGED_SECONDS / max(found.seconds, 1e-9)
            if not affordable:
                probing = _PROBING_SECONDS / max(found.seconds, 1e-9)
                growth = min(growth, probing) if probing >= _FLAGGED_GROWTH else 1.0
            if any(not row.reliable for row in curable) and spare >= _FLAGGED_GROWTH:
                growth = max(growth, _FLAGGED_GROWTH)
            if growth == 1 or paths >= most:
                return replace(found, rows=[self._judged(row, kinds, paths) for row in found.rows])
            paths = int(min(math.ceil(paths * growth), most))

    def _judged(self, row: Row, kinds: Mapping[str, Observable], paths: int) -> Row:
        assert self.tolerance is not None
        error = _error(row, kinds)
        if error <= self.tolerance or not row.reliable:
            return row
        needed = paths * (error / self.tolerance) ** 2
        return row.flagged(Exceeds(self.tolerance, f"solver.max_paths, which would have to be about {needed:.0e}"))


def _error(row: Row, kinds: Mapping[str, Observable]) -> float:
    return (row.log_error if kind_of(kinds[row.observable]).logarithmic else row.error) or 0.0


def _worst_error(rows: list[Row], kinds: Mapping[str, Observable]) -> float:
    worst = 0.0
    best: dict[tuple[str, float | None], float] = {}
    for row in rows:
        kind = kinds[row.observable]
        error = _error(row, kinds)
        if isinstance(kind, Distribution) and kind.at is None:
            best[row.observable, row.time] = min(best.get((row.observable, row.time), math.inf), error)
        else:
            worst = max(worst, error)
    return max([worst, *(_PEAK * error for error in best.values())])
