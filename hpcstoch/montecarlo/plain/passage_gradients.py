"""Derivatives of the logarithm of a passage time or of a hitting probability.

Each is the covariance of a path's outcome with its score up to the event, over the mean outcome.

A jump cannot change the time that has already passed. So the *late score*, in which each jump's part is multiplied by
about its time, is subtracted as a control: its mean is 0, and for an exponential wait it holds two thirds of the
variance.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.errors.flags.plain import FewPathsCarryError, InfiniteWait, MorePaths
from hpcstoch.errors.jackknife import jackknife
from hpcstoch.model.drive import Knots
from hpcstoch.model.process import Process
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble
from hpcstoch.montecarlo.plain.passage import Passage
from hpcstoch.montecarlo.plain.precision import Precision, Sampled
from hpcstoch.montecarlo.plain.steady_gradients import LARGEST_SHARE
from hpcstoch.montecarlo.plain.units import EnsembleUnit
from hpcstoch.observables.kinds import PassageTime
from hpcstoch.observables.kinds.drives import TimelessGradient
from hpcstoch.planning.protocol import Arrays, Rounds, Slice
from hpcstoch.planning.rows import Row

if TYPE_CHECKING:
    from hpcstoch.montecarlo.plain.gradients import ByValues
    from hpcstoch.montecarlo.plain.responses import Responding
    from hpcstoch.montecarlo.plain.sampler import Sampler

_GROUPS = 64  # at least, which give an error to 9%
_FIRST_PATHS = 2048  # for a tolerance. A time times a score has heavy tails, and fewer paths understate its error
_FEWEST_HITS = 100  # and misses
_MOST_ENTRIES = 1 << 21  # of the states and the scores of one unit's paths
_SLICE_ATTEMPTS = 5 * 10**6
_LEAST_ATTEMPTS = 1000  # of one path in a slice
_WINDOWS = 10  # of about half the mean time each, in which the time of a jump counts as the same; the last is open
_SCORED = 2.0  # times the effort of a plain path


@lru_cache(maxsize=2)
def _scoring(process: Process, knots: tuple[Knots, ...], kind: Passage) -> tuple["Responding", "ByValues"]:
    from hpcstoch.montecarlo.plain.gradients import ByValues
    from hpcstoch.montecarlo.plain.responses import Responding

    events = (kind.until,) if isinstance(kind, PassageTime) else (kind.until, kind.before)
    return Responding(process.lattice, process.model, knots, None, events, late=False), ByValues(process, (0.0,), knots)


@dataclass(frozen=True, eq=False)
class ScoredPassages(EnsembleUnit):
    """Gives `means`, (groups, 4, values): of the outcome, the score, their product and the late score.

    And `lateness`, (groups, 3): of L = ∫ f dt, of L × the outcome, and of ∫ f² dt, for the late score's factor f.
    """

    perturbed: Process
    knots: tuple[Knots, ...]
    kind: Passage
    window: float  # 0 for a hitting probability, which has no late score
    path_seconds: float
    first: int
    groups: int
    group_size: int

    @property
    def label(self) -> str:
        return f"kmc scored passages, groups {self.first} to {self.first + self.groups - 1}"

    @property
    def cost(self) -> float:
        return self.groups * self.group_size * self.path_seconds

    @property
    def _purpose(self) -> str:
        return f"scored passages {self.digest}"

    @property
    def _windows(self) -> tuple[np.ndarray, np.ndarray]:
        """Their ends, and their factors in the late score."""
        numbers = np.arange(_WINDOWS if self.window else 1)
        return np.append(numbers[1:] * self.window, np.inf), (numbers + 0.5) * self.window

    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice:
        responding, by_values = _scoring(self.perturbed, self.knots, self.kind)
        stream = state["stream"]
        count = self.groups * self.group_size
        ends, factors = self._windows
        if "states" not in state:  # each group has a chain of starts to itself
            starts = sampler.starts
            drawn = [starts.draw(self.group_size, stream, starts.begin(stream)) for _ in range(self.groups)]
            state["states"] = np.concatenate(drawn)
            state["scores"] = by_values.of_start(state["states"])[:, 0]
            state["late"] = np.zeros_like(state["scores"])
            state["clock"] = np.zeros(count)
            state["tallies"] = np.zeros((count, len(responding.dynamics.quantities)))
            state["outcomes"] = np.full(count, np.nan)
        running = np.flatnonzero(np.isnan(state["outcomes"]))
        attempts = max(_SLICE_ATTEMPTS // len(running), _LEAST_ATTEMPTS)
        room = max(_MOST_ENTRIES // (len(ends) * len(self.knots)), 1)
        running = running[: min(_SLICE_ATTEMPTS // _LEAST_ATTEMPTS, room)]
        paths = responding.run(
            state["states"][running],
            ends,
            stream,
            attempts,
            state["clock"][running],
            state["tallies"][running],
        )
        state["states"][running] = paths.states
        state["clock"][running] = paths.clock
        state["tallies"][running] = paths.tallies
        state["scores"][running] += paths.totals[:, -1, 0]
        state["late"][running] += factors @ np.diff(paths.totals[:, :, 0], axis=1, prepend=0.0)
        over = (paths.event >= 0) | np.isinf(paths.clock)
        outcomes = paths.clock if isinstance(self.kind, PassageTime) else paths.event == 0
        state["outcomes"][running[over]] = outcomes[over]
        if (left := np.isnan(state["outcomes"]).mean()) > 0:
            return Slice(state, False, 1 - left)
        return Slice(self._means(state), True, 1.0)

    def _means(self, state: Arrays) -> Arrays:
        ends, factors = self._windows
        outcome = np.broadcast_to(state["outcomes"][:, None], state["scores"].shape)
        with np.errstate(invalid="ignore"):
            features = np.stack([outcome, state["scores"], outcome * state["scores"], state["late"]], axis=1)
            spent = np.diff(np.minimum(state["clock"][:, None], ends), prepend=0.0)
            lateness = np.stack([spent @ factors, spent @ factors * state["outcomes"], spent @ factors**2], axis=1)
        return {
            "means": features.reshape(self.groups, self.group_size, 4, -1).mean(axis=1),
            "lateness": lateness.reshape(self.groups, self.group_size, 3).mean(axis=1),
        }


def passage_gradient_rows(
    perturbed: Process,
    kinds: Mapping[str, TimelessGradient],
    found: Sampled,
    ensemble: PathEnsemble,
    precision: Precision,
) -> Rounds[list[Row]]:
    """All are of the one passage that has been `found`. There are none if that shows that paths might never end."""
    of = next(iter(kinds.values())).of
    assert isinstance(of, Passage)
    (base,) = found.rows
    names = [(name, at) for name, kind in kinds.items() for at in range(len(kind.knots))]
    if not base.value or any(not isinstance(flag, MorePaths) for flag in base.flags):
        return []
    knots = tuple(some for kind in kinds.values() for some in kind.knots)
    seconds = _SCORED * max(found.seconds / base.details["paths"], sizing.seconds(sizing.JUMP))
    window = 2.0 ** round(math.log2(base.value / 2)) if isinstance(of, PassageTime) else 0.0
    unit = ScoredPassages(ensemble, perturbed, knots, of, window, 2.0 ** round(math.log2(seconds)), 0, 1, 1)
    return (yield from precision.reached(partial(_sampled, unit, names, precision.key), kinds, _FIRST_PATHS)).rows


def _sampled(unit: ScoredPassages, names: list[tuple[str, int]], key: str, paths: int) -> Rounds[Sampled]:
    room = max(1, _MOST_ENTRIES // (unit.perturbed.lattice.size + 5 * len(names)))
    size = min(math.ceil(paths / _GROUPS), room)
    groups = max(math.ceil(paths / size), _GROUPS)
    together = int(np.clip(min(room, 1 / unit.path_seconds) / size, 1, groups // 4))
    units = [
        replace(unit, first=first, groups=min(together, groups - first), group_size=size)
        for first in range(0, groups, together)
    ]
    results = yield units
    means = np.concatenate([result["means"] for result in results])
    seconds = sum(each.cost for each in units)
    mean = float(means[:, 0, 0].mean())
    if mean in (0, math.inf):
        flag = InfiniteWait() if mean else FewPathsCarryError(key=key)
        return Sampled([Row(name, None, at).flagged(flag) for name, at in names], seconds)
    # The least-squares slope of a path's outcome against the times that it lives through: 1 for an exponential wait.
    lateness, product, squares = np.concatenate([result["lateness"] for result in results]).mean(axis=0)
    slope = (product - lateness * mean) / squares if unit.window else 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        found = jackknife(means, lambda x: (x[:, 2] - slope * x[:, 3]) / x[:, 0] - x[:, 1])
    errors = found.error * np.sqrt((groups - 1) / (groups - 3))  # as Student's distribution is widened
    count = groups * size
    rare = not isinstance(unit.kind, PassageTime) and min(mean, 1 - mean) * count < _FEWEST_HITS
    doubtful = ~(found.parts.max(axis=0) <= LARGEST_SHARE * found.variance) | rare | (count < _FIRST_PATHS / 2)
    rows = []
    for (name, at), value, error, doubt in zip(names, found.value, errors, doubtful, strict=True):
        row = Row.from_value(name, None, value, error, at=at, details={"paths": count})
        rows.append(row.flagged(FewPathsCarryError(key=key)) if doubt else row)
    return Sampled(rows, seconds)
