"""A formula's value at one resolution: which units that takes, and what their results add up to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hpcstoch.measure.evolution import Evolution, Probe, Tilt
from hpcstoch.measure.formula import Formula, Reading, Source, Value
from hpcstoch.planning.protocol import Rounds
from hpcstoch.problem.process import Process
from hpcstoch.solvers.tebd.frame import FROM_PHASE, PLAIN, SELF_CONSISTENT, Frame
from hpcstoch.solvers.tebd.grid import Grid, coarse_grid, fixed_grid, kink_times, segment_edges
from hpcstoch.solvers.tebd.unit import TebdEvolution

PILOT = 3  # the refinement at which χ and frames are chosen: cheap, yet fine enough to truncate as finer steps do


class Resolution(NamedTuple):
    chi: int
    refinement: int = 1  # the number of steps, over that of the coarsest grid
    exponent: float = 0.5  # of the frame


@dataclass(frozen=True)
class Runs:
    """The runs of one formula on one process.

    Probes in `shared` with the same tilt and the same e^{aM} have one evolution. Different values of a do not,
    since each needs its own frame. If `dedicated`, the frame also aims at the probe's pins.
    """

    process: Process
    times: tuple[float, ...]
    formula: Formula
    sources: tuple[Source, ...]
    shared: Mapping[Tilt, tuple[Probe, ...]]
    dt: float | None = None  # None: the steps follow the refinement
    supernodes: bool = False
    dedicated: bool = False
    origins: tuple[int, ...] = ()  # of each source's frame; all are self-consistent if this is empty
    _grids: dict[Tilt, Grid] = field(default_factory=dict, init=False)

    def value(self, resolution: Resolution) -> Rounds[Value]:
        origins = self.origins or (SELF_CONSISTENT,) * len(self.sources)
        units = [self.unit(source, resolution, origin) for source, origin in zip(self.sources, origins, strict=True)]
        results = yield units
        return self.formula.evaluate(self.sources, [unit.evolution for unit in units], results)

    def reading(self, source: Source, resolution: Resolution, origin: int, aim: Source) -> Rounds[Reading]:
        """One sum, which need not be the formula's, in the frame and on the steps that suit `aim`."""
        unit = self.unit(source, resolution, origin, aim)
        (result,) = yield [unit]
        return Reading.of(result, unit.evolution, source.probe)

    def steps(self, refinement: int) -> int:
        return refinement * max(self._grid(source).steps for source in self.sources)

    def smooth(self) -> bool:
        """Whether the steps end on every kink of the rates, so that their error is a series in dt²."""
        return kink_times(self.process, self.times) is not None

    def unit(
        self, source: Source, resolution: Resolution, origin: int = SELF_CONSISTENT, aim: Source | None = None
    ) -> TebdEvolution:
        probe, aim = source.probe, aim or source
        known = () if self.dedicated else self.shared.get(source.tilt, ())
        probes = tuple(other for other in known if self._together(source, other)) if probe in known else (probe,)
        real = Tilt(aim.tilt.quantity if aim.tilt.s.real else None, aim.tilt.s.real, until=aim.tilt.until)
        # A phase's frame is L alone, or nearly: dividing by Q magnifies whatever the pair approximation underrates.
        exponent = resolution.exponent if origin < FROM_PHASE else 1.5 - resolution.exponent
        frame = Frame(real, Probe(aim.probe.a.real, aim.probe.pins if self.dedicated else ()), exponent, origin)
        plain = self.supernodes or (origin == PLAIN and exponent == 0.5)
        evolution = Evolution(self.process, source.tilt, self.times, probes)
        grid = self._grid(aim).refined(resolution.refinement)
        return TebdEvolution(evolution, grid, resolution.chi, None if plain else frame, self.supernodes)

    def alone(self, time: float) -> "Runs | None":
        """Runs whose frames serve only this time and these pins; None if these runs already do."""
        weighted = any(source.tilt.s or source.probe.a for source in self.sources)
        if any(source.probe.pins for source in self.sources) or (weighted and len(self.times) > 1):
            return replace(self, times=(time,), dedicated=True)
        return None

    def _together(self, source: Source, other: Probe) -> bool:
        """Whether one evolution serves both probes. Cumulants are cheaper to carry if no probe has pins."""
        same_frame = self.supernodes or other.a.real == source.probe.a.real
        return same_frame and (not source.tilt.order or bool(other.pins) == bool(source.probe.pins))

    def _grid(self, source: Source) -> Grid:
        centre = source.centre or source.tilt
        if centre not in self._grids:
            if self.dt is None:
                kinks = kink_times(self.process, self.times)
                edges = np.union1d(segment_edges(self.process, self.times), () if kinks is None else kinks)
                self._grids[centre] = coarse_grid(self.process, centre, edges)
            else:
                self._grids[centre] = fixed_grid(self.process, self.times, self.dt, centre)
        return self._grids[centre]
