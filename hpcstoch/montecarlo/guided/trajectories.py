"""Typical paths of each weighted ensemble: one from each of so many populations, so that they are independent."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcstoch.model.problem import Problem
from hpcstoch.montecarlo.guided.backend import cannot_be_seen, split
from hpcstoch.montecarlo.guided.long_times import endless_target, endless_terrain
from hpcstoch.montecarlo.guided.pilots import piloted
from hpcstoch.montecarlo.guided.readout import Readout
from hpcstoch.montecarlo.guided.rivals import RunawayError
from hpcstoch.montecarlo.guided.settings import Settings
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.terrain import Terrain
from hpcstoch.montecarlo.guided.units import Batch
from hpcstoch.observables import kinds
from hpcstoch.observables.evolution import EACH_SITE
from hpcstoch.observables.formula import EVERYTHING
from hpcstoch.observables.kinds.likelihood import Likelihood
from hpcstoch.planning.protocol import BULK, Rounds, Samples, together
from hpcstoch.planning.rows import Row

_FRAMES = 201
_MOST_FRAME_BYTES = 2**28
_BYTES_PER_FRAME_SITE = 16  # of a kept path, with the copies made in storing it
_CYCLES_SHOWN = 16  # of endless paths, where the job has no time


class Keeper:
    """`rows` are the problem's, which say how long endless paths take to settle."""

    def __init__(self, problem: Problem, rows: Sequence[Row], count: int, settings: Settings) -> None:
        self._problem = problem
        self._process = process = problem.process
        self._count = count
        self._settings = settings
        self._settling = {row.observable: row.details.get("longest_time", 0.0) / 2 for row in rows}
        endless = [kind for kind in problem.observables.values() if isinstance(kind, kinds.LongTime)]
        self._time = problem.times[-1] or (_CYCLES_SHOWN * endless_target(process, endless[0]).time if endless else 0.0)
        affordable = _MOST_FRAME_BYTES // (_BYTES_PER_FRAME_SITE * count * process.lattice.size)
        self._frames = np.linspace(0, self._time, min(max(affordable, 2), _FRAMES))

    def samples(self, with_plain: bool) -> Rounds[Samples]:
        plans = {f"trajectories.{name}": self._of(name) for name in self._problem.observables}
        chosen = {name: plan for name, plan in plans.items() if plan is not None}
        if with_plain or not chosen:
            chosen["trajectories"] = self._kept(Target(self._process, self._time), Readout(self._time))
        found = {
            name: units for name, units in zip(chosen, (yield from together(chosen.values())), strict=True) if units
        }
        samples = {name: [(unit.key, BULK + "trajectories") for unit in units] for name, units in found.items()}
        if found:
            samples["trajectory_times"] = [(next(iter(found.values()))[0].key, BULK + "trajectory_times")]
        return samples

    def _of(self, name: str) -> Rounds[list[Batch]] | None:
        kind = self._problem.observables[name]
        if isinstance(kind, kinds.LongTime):
            return self._endless(kind, self._settling[name])
        if isinstance(kind, kinds.Exponential):
            source = kind.source
        elif isinstance(kind, Likelihood):
            source = kind.formula(self._process).sources[0]
        elif (given := getattr(kind, "given", None)) is not None or isinstance(kind, kinds.Survival):
            source = EVERYTHING.given(given)
        else:
            return None
        target, readout = split(self._process, source, self._time)
        if isinstance(kind, kinds.Survival) and getattr(kind.until, "site", 0) != EACH_SITE:
            target = replace(target, until=kind.until, met=not target.seen)
        return None if cannot_be_seen(target) else self._kept(target, readout)

    def _endless(self, kind: kinds.LongTime, settling: float) -> Rounds[list[Batch]]:
        """The frames are far from both ends of the paths."""
        target = endless_target(self._process, kind)
        terrain = yield from endless_terrain(self._process, target, self._settings)
        settling = max(settling, target.time)
        end = 2 * settling + target.time * math.ceil(self._time / target.time)
        return (yield from self._kept(target, Readout(end), settling, terrain))

    def _kept(
        self, target: Target, readout: Readout, since: float = 0.0, terrain: Terrain | None = None
    ) -> Rounds[list[Batch]]:
        first = (Readout(since),) if target.endless else ()
        try:
            pilot = yield from piloted(target, (*first, readout), self._settings, terrain)
        except RunawayError:
            return []
        if pilot.log == -math.inf:
            return []
        readouts = (*first, replace(readout, frames=tuple((since + self._frames).tolist())))
        most = max(_MOST_FRAME_BYTES // (len(self._frames) * self._process.lattice.size), 1)
        owners = np.searchsorted(np.cumsum(pilot.shares)[:-1], (np.arange(self._count) + 0.5) / self._count)
        batches = [pilot.strata[owner].batch for owner in owners]
        units = [
            replace(each, readouts=readouts, count=1, size=min(each.size, most), number=n)
            for n, each in enumerate(batches)
        ]
        results = yield units
        return [
            unit
            for unit, result in zip(units, results, strict=True)
            if not result["ran_away"] and result["sums"][0, -1] > 0
        ]
