"""The guides that compete for a target.

A fit can settle on one phase and look perfect there. So a local guide is learned from each phase that the paths can
start in, and a collective one for each coordinate. Where a collective guide's paths go elsewhere, another local guide
learns from them.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcstoch.montecarlo.guided.settings import Settings
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.terrain import Terrain
from hpcstoch.montecarlo.guided.units import Learning
from hpcstoch.planning.protocol import Arrays, Rounds

_SAME_COURSE = 0.08  # about the width of a bin
FAR_WORSE = 3  # a ratio of two guides' variances that the noise of learning does not explain
_GOOD_ENOUGH = 4.0  # a variance of ln weight at which sampling costs less than learning another guide
_LEAVES_LITTLE = 0.5  # a variance of ln weight that no other guide can much improve on
_MOST_OTHER_STARTS = 2  # of each kind, for endless paths


class RunawayError(Exception):
    """The numbers of some path grew without a bound."""


class Rival(NamedTuple):
    unit: Learning
    learned: Arrays

    @property
    def variance(self) -> float:
        return float(self.learned["variance"])

    @property
    def growth(self) -> float:
        """Of the weight of endless paths."""
        return float(self.learned["log"]) / self.unit.target.time

    @property
    def at_rest(self) -> float:
        """The growth of the weight of a path that stays where its own began, which bounds θ from below."""
        return float(self.learned.get("at_rest", -math.inf))

    def outgrows(self, other: "Rival") -> bool:
        """Whether its endless paths gain weight faster than the noise of learning explains."""
        noise = math.sqrt((self.variance + other.variance) / max(len(self.learned["courses"]), 1))
        return self.unit.target.endless and float(self.learned["log"] - other.learned["log"]) > noise

    def goes_with(self, other: "Rival") -> np.ndarray:
        """For each of its paths, whether one of the other's takes the same course."""
        apart = np.abs(self.learned["courses"][:, None] - other.learned["courses"]).max(axis=2, initial=0.0)
        return np.asarray((apart <= _SAME_COURSE).any(axis=1))

    def strays_from(self, others: list["Rival"]) -> bool:
        """Whether most of its paths take a course that none of theirs does."""
        elsewhere = ~np.any([self.goes_with(other) for other in others], axis=0)
        return bool(2 * elsewhere.sum() > len(elsewhere))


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
    worse = twice or rival.variance > FAR_WORSE * better.variance + 1
    return bool(worse and rival.goes_with(better).all() and not rival.outgrows(better))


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
    everywhere = np.concatenate([each[:1] for each in origins]) if origins else None
    units += [replace(plain, kind=number, origin=everywhere) for number in range(len(terrain.coordinates))]
    rivals = yield from _learned(units)
    if (target.events or not (target.tilted or target.seen)) and not any(map(_knows_all_ways, rivals)):
        rivals += yield from _learned([plain])
    locals_ = [rival for rival in rivals if rival.unit.kind == "local"]
    if not locals_:
        return rivals
    further = []
    for rival in rivals:
        needs_pupil = target.endless or rival.variance > _GOOD_ENOUGH
        if isinstance(rival.unit.kind, int) and needs_pupil and rival.strays_from(locals_):
            further.append(replace(local, teacher=rival.unit))
    if target.endless:
        first = locals_[0]
        scouts = yield from _learned(_scouts(plain, terrain))
        promising = _promising(scouts, first)
        further += [replace(local, teacher=scout.unit) for scout in promising]
        further += [replace(local, origin=scout.unit.origin) for scout in scouts if scout.at_rest > first.growth]
        further += [replace(local, origin=phase.examples) for phase in terrain.phases[:_MOST_OTHER_STARTS]]
        rivals += yield from _learned(further)
        return rivals + [scout for scout in promising if not any(_relieves(other, scout) for other in rivals)]
    return rivals + (yield from _learned(further))


def _relieves(rival: Rival, scout: Rival) -> bool:
    """Whether a local guide has stayed where the scout went, and gains as much there."""
    return rival.unit.kind == "local" and not scout.strays_from([rival]) and not scout.outgrows(rival)


def _knows_all_ways(rival: Rival) -> bool:
    """Whether it is a good collective guide whose n moves by single steps. Longer jumps may take a way that it bars."""
    target = rival.unit.target
    if not isinstance(rival.unit.kind, int) or rival.variance > _LEAVES_LITTLE:
        return False
    counted = target.coordinates[rival.unit.kind].sum
    model = target.process.model
    if not counted.on_sites or model.unbounded or any(len(rule.changed) > 1 for rule in model.rules):
        return False
    return bool(np.ptp(counted.site_tables(target.process.lattice, model.d), axis=1).max() <= 1)


def _learned(units: list[Learning]) -> Rounds[list[Rival]]:
    """Paths run away if the sum is infinite. Beside a collective guide with even weights, only a fit has failed."""
    results = (yield units) if units else []
    rivals = [Rival(unit, result) for unit, result in zip(units, results, strict=True) if not result["ran_away"]]
    lost = {unit.kind for unit, result in zip(units, results, strict=True) if result["ran_away"]}
    sound = any(isinstance(rival.unit.kind, int) and rival.variance < _LEAVES_LITTLE for rival in rivals)
    if lost and not (lost == {"local"} and sound):
        raise RunawayError
    return rivals


def _scouts(plain: Learning, terrain: Terrain) -> list[Learning]:
    """In the limit of long times, whatever can be reached at all may win. Unguided paths begin in each such state.

    Even if it does not last, they pass through the phases that lie between it and the typical paths.
    """
    return [replace(plain, origin=each[None]) for each in terrain.candidates]


def _promising(scouts: list[Rival], first: Rival) -> list[Rival]:
    """Those that gain weight faster than the first guide's paths, the fastest first, and only one for each course."""
    kept: list[Rival] = []
    for scout in sorted(scouts, key=lambda scout: -scout.growth):
        if scout.growth > first.growth and not any(_is_outdone(scout, other) for other in [first, *kept]):
            kept.append(scout)
    return kept[:_MOST_OTHER_STARTS]
