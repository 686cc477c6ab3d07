"""The guides that compete for a target.

A fit can settle on one phase and look perfect there. So a local guide is learned from each phase that the paths can
start in, and a collective one for each coordinate. Where a collective guide's paths go elsewhere, another local guide
learns from them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.montecarlo.guided.settings import Settings
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.terrain import Terrain
from hpcstoch.montecarlo.guided.units import Learning
from hpcstoch.planning.protocol import Arrays, Rounds

_SAME_COURSE = 0.08  # about the width of a bin
_FAR_WORSE = 3  # a ratio of two guides' variances that the noise of learning does not explain
_GOOD_ENOUGH = 4.0  # a variance of ln weight at which sampling costs less than learning another guide
_MOST_OTHER_STARTS = 2  # of each kind, for endless paths


class RunawayError(Exception):
    """The numbers of some path grew without a bound."""


class Rival(NamedTuple):
    unit: Learning
    learned: Arrays

    @property
    def variance(self) -> float:
        return float(self.learned["variance"])

    def goes_with(self, other: "Rival") -> np.ndarray:
        """For each of its paths, whether one of the other's takes the same course."""
        apart = np.abs(self.learned["courses"][:, None] - other.learned["courses"]).max(axis=2, initial=0.0)
        return np.asarray((apart <= _SAME_COURSE).any(axis=1))


def rivals_for(target: Target, terrain: Terrain, settings: Settings) -> Rounds[list[Rival]]:
    """All but those that another plainly outdoes, wherever their paths go."""
    rivals = yield from all_rivals(target, terrain, settings)
    kept: list[Rival] = []
    for rival in sorted(rivals, key=lambda rival: rival.variance):
        if not any(_is_outdone(rival, other) for other in kept):
            kept.append(rival)
    return kept


def _is_outdone(rival: Rival, better: Rival) -> bool:
    """Two local guides whose paths go the same way are one guide, learned twice."""
    twice = rival.unit.kind == better.unit.kind
    return bool((twice or rival.variance > _FAR_WORSE * better.variance + 1) and rival.goes_with(better).all())


def all_rivals(target: Target, terrain: Terrain, settings: Settings) -> Rounds[list[Rival]]:
    plain = Learning(replace(target, coordinates=terrain.coordinates), settings.seed, "none")
    if not settings.learned:
        return (yield from _learned([plain]))
    origins = terrain.origins(target)
    references = np.array([each[0] for each in origins]) if origins else None
    local = replace(plain, kind="local", rivals=references)
    units = []
    if target.tilted or target.seen:
        units = [replace(local, origin=origin) for origin in origins] or [local]
    if not units or target.events:  # a model of single steps in n can bar a way that longer jumps take
        units.append(plain)
    everywhere = np.concatenate([each[:1] for each in origins]) if origins else None
    units += [replace(plain, kind=number, origin=everywhere) for number in range(len(terrain.coordinates))]
    rivals = yield from _learned(units)
    locals_ = [rival for rival in rivals if rival.unit.kind == "local"]
    if not locals_:
        return rivals
    further = _other_starts(local, terrain, locals_[0]) if target.endless else []
    for rival in rivals:
        elsewhere = ~np.any([rival.goes_with(other) for other in locals_], axis=0)
        if isinstance(rival.unit.kind, int) and rival.variance > _GOOD_ENOUGH and 2 * elsewhere.sum() > len(elsewhere):
            further.append(replace(local, teacher=rival.unit))
    return rivals + (yield from _learned(further))


def _learned(units: list[Learning]) -> Rounds[list[Rival]]:
    results = (yield units) if units else []
    if any(result["ran_away"] for result in results):
        raise RunawayError
    return [Rival(unit, result) for unit, result in zip(units, results, strict=True) if not result["useless"]]


def _other_starts(local: Learning, terrain: Terrain, first: Rival) -> list[Learning]:
    """In the limit of long times, whatever can be reached at all may win."""
    units = [replace(local, origin=phase.examples) for phase in terrain.phases[:_MOST_OTHER_STARTS]]
    growth = max(float(first.learned["log"]) / local.target.time, -1e300)
    possible = [each for each in terrain.candidates if _can_occur(local.target.process, each)]
    return units + [replace(local, origin=each[None], to_beat=growth) for each in possible]


def _can_occur(process: Process, configuration: np.ndarray) -> bool:
    """Whether it surely can."""
    start = process.start
    model = process.model
    if model.mixes_freely and not model.freezes:
        return True
    if start.numbers is not None and np.bincount(configuration, minlength=model.d).tolist() != list(start.numbers):
        return False
    if isinstance(start, Product):
        probabilities = np.broadcast_to(start.probabilities, (len(configuration), model.d))
        return bool(probabilities[np.arange(len(configuration)), configuration].all())
    return isinstance(start, Gibbs)
