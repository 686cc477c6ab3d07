"""A formula's value at one resolution: which units that takes, and what their results add up to."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.observables.formula import Formula, Reading, Source, Value
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Rounds
from hpcstoch.tensor.tebd.frame import FROM_PHASE, PLAIN, REVERSED, SELF_CONSISTENT, Frame
from hpcstoch.tensor.tebd.grid import Grid, coarse_grid, fixed_grid, kink_times
from hpcstoch.tensor.tebd.size import footprint
from hpcstoch.tensor.tebd.unit import TebdEvolution

PILOT = 3  # the refinement at which χ and frames are chosen: cheap, yet fine enough to truncate as finer steps do
_FEW_STATES, _MANY_STEPS = 2**10, 500  # within the one and beyond the other, enumeration is far faster
_TIMES_REVERSED = 4  # of each of the two kinds in `Runs.times_read`


class Logs(NamedTuple):
    """Of a real sum at each time; NaN where it came out negative, or was not read."""

    log: np.ndarray
    rounding: np.ndarray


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
    shared: Mapping[PathWeight, tuple[Probe, ...]]
    dt: float | None = None  # None: the steps follow the refinement
    supernodes: bool = False
    dedicated: bool = False
    origins: tuple[int, ...] = ()  # of each source's frame; all are self-consistent if this is empty

    gain = 1.0  # from an error of a run to that of the value

    @property
    def longest(self) -> "Runs":
        """These very runs. Short chains that stand in for a long one give the longest of them."""
        return self

    def in_frames(self, origins: tuple[int, ...]) -> "Runs":
        return replace(self, origins=origins)

    def value(self, resolution: Resolution) -> Rounds[Value]:
        origins = self.origins or (SELF_CONSISTENT,) * len(self.sources)
        units = [self._unit(one, resolution, origin, one) for one, origin in zip(self.sources, origins, strict=True)]
        results = yield units
        return self.formula.evaluate(self.sources, [unit.evolution for unit in units], results)

    def logs(self, source: Source, resolution: Resolution, origin: int, aim: Source) -> Rounds[Logs]:
        """One sum, which need not be the formula's, in the frame and on the steps that suit `aim`."""
        unit = self._unit(source, resolution, origin, aim)
        units, read = [unit], self.times_read(origin)
        if origin == REVERSED:
            evolutions = [replace(unit.evolution, times=(self.times[index],)) for index in read]
            units = [replace(unit, evolution=one, grid=unit.grid.until(one.times[0])) for one in evolutions]
        readings = [Reading.of(result, unit.evolution, source.probe) for result in (yield units)]
        found = Logs(np.full(len(self.times), np.nan), np.zeros(len(self.times)))
        found.log[read] = np.concatenate([reading.log for reading in readings])
        found.rounding[read] = np.concatenate([reading.log_error for reading in readings])
        return found

    def times_read(self, origin: int) -> list[int]:
        """By their indices. An evolution backwards serves only one, so of many a few stand for all: some evenly
        spaced, and the first after each of the drive's last breaks, where a sudden work can favour other paths."""
        if origin != REVERSED or len(self.times) <= 2 * _TIMES_REVERSED:
            return list(range(len(self.times)))
        breaks, last = self.process.model.breaks(), self.times[-1]
        wanted = np.append(np.linspace(0, last, _TIMES_REVERSED + 1)[1:], breaks[breaks <= last][-_TIMES_REVERSED:])
        return np.unique(np.searchsorted(self.times, wanted)).tolist()

    def steps(self, refinement: int) -> int:
        return refinement * max(self._grid(centre).steps for centre in {s.centre or s.tilt for s in self.sources})

    def smooth(self) -> bool:
        """Whether the steps end on every kink of the rates, so that their error is a series in dt²."""
        return kink_times(self.process, self.times) is not None

    @property
    def better_enumerated(self) -> bool:
        """Whether the lattice is so small, and the steps would be so many, that a sum over all its states serves."""
        lattice = self.process.lattice
        few = not lattice.infinite and lattice.size * math.log2(self.process.model.d) <= math.log2(_FEW_STATES)
        return few and self.steps(1) > _MANY_STEPS

    def footprint(self, chi: int) -> tuple[float, int]:
        """Rough seconds for a step of one run, and its peak bytes."""
        return footprint(self.process, self.sources[-1].tilt, chi, self.supernodes)

    def _unit(self, source: Source, resolution: Resolution, origin: int, aim: Source) -> TebdEvolution:
        probe, known = source.probe, () if self.dedicated else self.shared.get(source.tilt, ())
        probes = tuple(other for other in known if self._together(source, other)) if probe in known else (probe,)
        probes = (probe,) if origin == REVERSED else probes
        real = PathWeight(aim.tilt.quantity if aim.tilt.s.real else None, aim.tilt.s.real, until=aim.tilt.until)
        # A phase's frame is L alone, or nearly: dividing by Q magnifies whatever the pair approximation underrates.
        exponent = resolution.exponent if origin < FROM_PHASE else 1.5 - resolution.exponent
        frame = Frame(real, Probe(aim.probe.a.real, aim.probe.pins if self.dedicated else ()), exponent, origin)
        plain = self.supernodes or (origin == PLAIN and exponent == 0.5)
        evolution = Evolution(self.process, source.tilt, self.times, probes)
        grid = self._grid(aim.centre or aim.tilt).refined(resolution.refinement)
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

    def _grid(self, centre: PathWeight) -> Grid:
        if self.dt is None:
            return coarse_grid(self.process, centre, self.times, True)
        return fixed_grid(self.process, self.times, self.dt, centre)
