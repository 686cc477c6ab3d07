"""A formula's value at one resolution: which units that takes, and what their results add up to."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import AllIn, Seen
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.observables.formula import Formula, Reading, Source, Value
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Rounds, Unit
from hpcstoch.tensor.tebd.frame import PLAIN, REVERSED, SELF_CONSISTENT, Frame, Guess, Origin
from hpcstoch.tensor.tebd.grid import Grid, coarse_grid, fixed_grid, horizon, kink_times
from hpcstoch.tensor.tebd.layout import Layout, layout_for
from hpcstoch.tensor.tebd.size import Footprint, footprint, full_rank
from hpcstoch.tensor.tebd.unit import TebdEvolution

PILOT = 3  # the refinement at which χ and frames are chosen: cheap, yet fine enough to truncate as finer steps do
BALANCED = 0.5  # the exponent of the usual frame
# With no more configurations and no fewer steps than these, enumeration is far faster.
_FEW_STATES = 2**10
_MANY_STEPS = 500


class AcrossTimes(Formula):
    """Each of its numbers needs the sums of all record times."""


class Logs(NamedTuple):
    """Of a real sum at each time; NaN where it came out negative."""

    log: np.ndarray
    rounding: np.ndarray


class Resolution(NamedTuple):
    chi: int
    refinement: int = 1  # the number of steps, over that of the coarsest grid
    exponent: float = BALANCED  # of the frame


@dataclass(frozen=True)
class Runs:
    """The runs of one formula on one process.

    Probes in `shared` with the same tilt and the same e^{aX} have one evolution. Different values of a do not,
    since each needs its own frame. If `dedicated`, the frame also aims at the states that the probe pins.
    """

    process: Process
    times: tuple[float, ...]
    formula: Formula
    sources: tuple[Source, ...]
    shared: Mapping[PathWeight, tuple[Probe, ...]]
    dt: float | None = None  # None: the steps follow the refinement
    dedicated: bool = False
    origins: tuple[Origin, ...] = ()  # of each source's frame; all are self-consistent if this is empty

    gain = 1.0  # from an error of a run to that of the value

    @property
    def longest(self) -> Self:
        """These very runs. Short chains that stand in for a long one give the longest of them."""
        return self

    def in_frames(self, origins: tuple[Origin, ...]) -> Self:
        return replace(self, origins=origins)

    def value(self, resolution: Resolution) -> Rounds[Value]:
        evolutions, units = self.units(resolution)
        return self.formula.evaluate(self.sources, evolutions, (yield units))

    def units(self, resolution: Resolution) -> tuple[list[Evolution], list[Unit]]:
        """Of each source. Those that share an evolution, as the waves of a structure factor do, share its unit."""
        made: dict[object, tuple[Evolution, Unit]] = {}
        found = []
        usual: tuple[Origin, ...] = (SELF_CONSISTENT,)
        origins = self.origins or usual * len(self.sources)
        for source, origin in zip(self.sources, origins, strict=True):
            key = source.tilt, source.centre, origin, self._company(source, origin)
            if key not in made:
                evolution = self._evolution(source, origin)
                made[key] = evolution, self.unit(evolution, resolution, origin, source)
            found.append(made[key])
        return [evolution for evolution, _ in found], [unit for _, unit in found]

    def unit(self, evolution: Evolution, resolution: Resolution, origin: Origin, aim: Source) -> Unit:
        """In the frame and on the steps that suit `aim`."""
        # A phase's frame is L alone, or nearly: dividing by Q magnifies whatever the pair approximation underrates.
        exponent = 1 + BALANCED - resolution.exponent if isinstance(origin, Guess) else resolution.exponent
        frame = None if (origin, exponent) == (PLAIN, BALANCED) else Frame(*self.aim_of(aim), exponent, origin)
        grid = self.grid(aim).refined(resolution.refinement).until(horizon(aim.tilt, evolution.times))
        return TebdEvolution(evolution, grid, resolution.chi, frame)

    def aim_of(self, source: Source) -> tuple[PathWeight, Probe]:
        """The part of a sum's weight that its frame takes into account."""
        tilt, probe = source.tilt, source.probe
        seen = tuple((time, factor) for time, factor in tilt.inserted if isinstance(factor, Seen))
        weight = PathWeight(tilt.quantity if tilt.s.real else None, tilt.s.real, 0, tilt.until, seen, tilt.foresight)
        aimed = Probe(probe.a.real, of=probe.of) if probe.a.real else Probe()
        if self.dedicated:
            aimed = replace(aimed, pins=probe.pins, factors=tuple(f for f in probe.factors if isinstance(f, AllIn)))
        return weight, aimed

    def logs(self, source: Source, resolution: Resolution, origin: Origin, aim: Source) -> Rounds[Logs]:
        """One sum, which need not be the formula's. An evolution backwards serves one time, so each gets its own."""
        evolutions = [self._evolution(source, origin)]
        if origin == REVERSED:
            evolutions = [replace(evolutions[0], times=(time,)) for time in self.times]
        results = yield [self.unit(evolution, resolution, origin, aim) for evolution in evolutions]
        readings = [Reading.of(result, evolutions[0], source.probe) for result in results]
        return Logs(np.concatenate([r.log for r in readings]), np.concatenate([r.log_error for r in readings]))

    def grid(self, source: Source) -> Grid:
        tilt = source.tilt
        if source.centre is not None:
            tilt = replace(source.centre, inserted=tilt.inserted, foresight=tilt.foresight)
        if self.dt is None:
            return coarse_grid(self.process, tilt, self.times, True)
        return fixed_grid(self.process, self.times, self.dt, tilt)

    def steps(self, refinement: int) -> int:
        distinct = {source.centre or source.tilt: source for source in self.sources}
        return refinement * max(self.grid(source).steps for source in distinct.values())

    def smooth(self) -> bool:
        """Whether the steps end on every kink of the rates, so that their error is a series in dt²."""
        return kink_times(self.process, self.times) is not None

    @property
    def better_enumerated(self) -> bool:
        """Whether the lattice is so small, and the steps would be so many, that a sum over all its states serves."""
        lattice = self.process.lattice
        few = not lattice.infinite and lattice.size * math.log2(self.process.model.d) <= math.log2(_FEW_STATES)
        return few and self.steps(1) > _MANY_STEPS

    @property
    def layout(self) -> Layout:
        """That of the last source, which stands for all."""
        source = self.sources[-1]
        return layout_for(self.process, source.tilt, [source.probe], source.probe)

    @property
    def full_rank(self) -> int:
        return full_rank(self.layout, max((source.tilt for source in self.sources), key=lambda tilt: tilt.order))

    def footprint(self, chi: int) -> Footprint:
        return footprint(self.process, self.layout, self.sources[-1].tilt, chi)

    def alone(self, time: float) -> "Runs | None":
        """Runs whose frames serve only this time and these pins; None if these runs already do."""
        if isinstance(self.formula, AcrossTimes):
            return None
        dedicated = replace(self, times=(time,), dedicated=True)
        aims = {dedicated.aim_of(source) for source in self.sources}
        pinned = any(probe.pins or probe.factors for _, probe in aims)
        weighted = any(weight.s or weight.inserted or probe.a for weight, probe in aims)
        return dedicated if pinned or (weighted and len(self.times) > 1) else None

    def kind_of_probe(self, tilt: PathWeight, probe: Probe) -> object:
        """Those of a kind have one frame. Cumulants are cheaper to carry if no probe selects configurations."""
        return probe.a.real, probe.of if probe.a.real else None, bool(tilt.order and (probe.pins or probe.factors))

    def _evolution(self, source: Source, origin: Origin) -> Evolution:
        company = self._company(source, origin)
        probes: tuple[Probe, ...] = (source.probe,)
        if company is not source.probe:
            known = self.shared[source.tilt]
            probes = tuple(probe for probe in known if self.kind_of_probe(source.tilt, probe) == company)
        return Evolution(self.process, source.tilt, self.times, probes)

    def _company(self, source: Source, origin: Origin) -> object:
        """Equal for the probes of a tilt that one evolution serves."""
        alone = self.dedicated or origin == REVERSED or source.probe not in self.shared.get(source.tilt, ())
        return source.probe if alone else self.kind_of_probe(source.tilt, source.probe)
