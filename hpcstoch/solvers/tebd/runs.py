"""A formula's value at one resolution: which units that takes, and what their results add up to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hpcstoch.measure.evolution import Evolution, Probe, Tilt
from hpcstoch.measure.formula import Formula, Source, Value
from hpcstoch.measure.readouts import tilt_of
from hpcstoch.planning.protocol import Rounds
from hpcstoch.problem.process import Process
from hpcstoch.solvers.tebd.frame import Frame
from hpcstoch.solvers.tebd.grid import Grid, coarse_grid, fixed_grid, kink_times, segment_edges
from hpcstoch.solvers.tebd.unit import TebdEvolution


class Resolution(NamedTuple):
    chi: int
    level: int = 1  # the number of steps, over that of the coarsest grid
    lean: float = 0.5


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
    dt: float | None = None  # None: the steps follow the level
    supernodes: bool = False
    dedicated: bool = False
    _grids: dict[Tilt, Grid] = field(default_factory=dict, init=False)

    def value(self, resolution: Resolution) -> Rounds[Value]:
        units = [self.unit(source, resolution) for source in self.sources]
        results = yield units
        return self.formula.evaluate(self.sources, [unit.evolution for unit in units], results)

    def steps(self, level: int) -> int:
        return level * max(self._grid(source).steps for source in self.sources)

    def smooth(self) -> bool:
        """Whether the steps end on every kink of the rates, so that their error is a series in dt²."""
        return kink_times(self.process, self.times) is not None

    def unit(self, source: Source, resolution: Resolution) -> TebdEvolution:
        probe, tilt = source.probe, source.tilt
        known = () if self.dedicated else self.shared.get(source.tilt, ())
        probes = (
            tuple(other for other in known if self.supernodes or other.a == probe.a) if probe in known else (probe,)
        )
        real = tilt_of(tilt.quantity, tilt.s.real) if tilt.quantity else tilt
        frame = Frame(real, Probe(probe.a, probe.pins if self.dedicated else ()), resolution.lean)
        evolution = Evolution(self.process, source.tilt, self.times, probes)
        grid = self._grid(source).refined(resolution.level)
        return TebdEvolution(evolution, grid, resolution.chi, None if self.supernodes else frame, self.supernodes)

    def alone(self, time: float) -> "Runs | None":
        """Runs whose frames serve only this time and these pins; None if these runs already do."""
        weighted = any(source.tilt.s or source.probe.a for source in self.sources)
        if any(source.probe.pins for source in self.sources) or (weighted and len(self.times) > 1):
            return replace(self, times=(time,), dedicated=True)
        return None

    def _grid(self, source: Source) -> Grid:
        centre = source.centre or source.tilt
        if centre not in self._grids:
            if self.dt is None:
                kinks = kink_times(self.process, self.times)
                edges = np.union1d(segment_edges(self.process, self.times), () if kinks is None else kinks)
                self._grids[centre] = coarse_grid(self.process, centre, edges)
            else:
                self._grids[centre] = fixed_grid(self.process, self.times, self.dt)
        return self._grids[centre]
