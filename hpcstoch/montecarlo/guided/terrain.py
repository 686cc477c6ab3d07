"""Where a target's paths might go, other than where typical ones do: the coordinates and the origins of its guides.

A coordinate is what an event counts, what the tilt weights, or the overlap with another phase.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Gibbs, Occupied, Process
from hpcstoch.model.quantities import Event, Work
from hpcstoch.montecarlo.guided.settings import Settings
from hpcstoch.montecarlo.guided.target import Coordinate, Target
from hpcstoch.montecarlo.pace import update_time
from hpcstoch.montecarlo.walker.quantities import as_threshold
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.ranges import even_spacing, extremes_ever, site_scale
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.phases.candidates import candidates
from hpcstoch.phases.phase import Phase, overlap_with
from hpcstoch.phases.search import find_phases
from hpcstoch.planning.protocol import Rounds

_MOST_COORDINATES = 4  # each has a guide and pilots of its own, and leaves the others fewer bins
_MOST_ORIGINS = 4
_BRIEF_STAY = 64  # updates, about as long as the starts are left to settle in learning
_MOST_STEPS = 8  # that one site adds to a coordinate
_ALIKE = 0.9  # the correlation between two coordinates' tables above which the second shows nothing new
_MINOR_SITE = 0.1  # of the greatest weight in a tilt, below which a site does not count in its coordinate
_MOST_VALUES = 2**22
_SPARE_VALUES = 8  # on either side of the occupation numbers that matter


@dataclass(frozen=True)
class Terrain:
    coordinates: tuple[Coordinate, ...] = ()
    phases: Sequence[Phase] = ()
    candidates: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), int))  # that only the tilt may hold up

    def origins(self, target: Target) -> list[np.ndarray]:
        """Configurations of each phase that a Gibbs start has, the usual one first; none if there is only that."""
        if not (self.phases and target.anneals and isinstance(target.process.start, Gibbs)):
            return []
        found = [self.phases[0].home[None]]
        for phase in self.phases:
            if not any(phase.overlaps(other[0]) > phase.border for other in found):
                found.append(phase.examples)
        return found[:_MOST_ORIGINS]


def terrain_of(target: Target, settings: Settings, everywhere: bool = False) -> Rounds[Terrain]:
    """On the pieces of the lattice that the weights depend on, or else `everywhere`."""
    if not (settings.learned and (target.tilted or target.events or target.seen)):
        return Terrain()
    process = target.process
    end = math.inf if target.endless else target.end
    weight = PathWeight(target.quantity, target.s, until=target.until, inserted=target.seen)
    probes = (Probe(target.a, of=target.final),) if target.final is not None and target.a else ()
    phases = yield from find_phases(process, end, settings.seed, weight, probes, () if everywhere else target.concerns)
    found = np.zeros((0, process.lattice.size), int)
    if target.tilted and not process.model.unbounded and (target.endless or not _of_tilt(target)):
        found = yield from candidates(process, end, weight, probes)
    return terrain_with(target, [phase for phase in phases if not _is_frequented(process, phase)], found)


def _is_frequented(process: Process, phase: Phase) -> bool:
    """Whether typical paths go in and out so often that any guide's paths and starts will too."""
    brief = phase.log_lifetime < math.log(_BRIEF_STAY * update_time(process)) and not phase.lifetime_is_bound
    return brief and phase.share > 0


def terrain_with(target: Target, phases: Sequence[Phase], found: np.ndarray | None = None) -> Terrain:
    process = target.process
    found = np.zeros((0, process.lattice.size), int) if found is None else found
    phases = [phase for phase in phases if not any(_is_droplet(phase, other) for other in phases)]
    wanted = [_of_event(process, event) for event in target.events] + _of_tilt(target)
    wanted += [_coordinate(process, phase.overlap, [phase.usual, phase.level]) for phase in phases]
    if not any(wanted) and len(found):
        wanted.append(_coordinate(process, overlap_with(found[0], process.model.d)))
    distinct: list[Coordinate] = []
    for coordinate in filter(None, wanted if target.tilted or target.events else ()):
        if not any(_alike(process, coordinate, other) for other in distinct):
            distinct.append(coordinate)
    return Terrain(tuple(distinct[:_MOST_COORDINATES]), phases, found)


def _is_droplet(phase: Phase, whole: Phase) -> bool:
    """Whether it is just a part of a larger and more lasting one, whose guides know of it."""
    inside = np.isin(phase.sites, whole.sites) & (phase.reference == whole.reference)[phase.sites]
    lesser = 2 * len(phase.sites) <= len(whole.sites) and phase.log_lifetime < whole.log_lifetime
    return bool(lesser and inside.mean() > _ALIKE)


def _of_event(process: Process, event: Event) -> Coordinate | None:
    threshold = as_threshold(event, process.lattice, process.model)
    counted = process.model.local_sum(threshold.of)
    return None if counted is None else _coordinate(process, counted, [threshold.level])


def _of_tilt(target: Target) -> list[Coordinate | None]:
    """From the terms of one site in what is weighted. Of a work, those are what the drives move."""
    process = target.process
    if process.model.unbounded:
        return []
    weighted = [target.final_sum] * bool(target.a) + [target.integrand] * bool(target.s)
    if target.s and isinstance(target.quantity, Work):
        weighted.append(process.model.energy.mapped(_moved))
    found = []
    for each in weighted:
        on_sites = LocalSum(tuple(term for term in each if term.places.width == 1))
        tables = on_sites.site_tables(process.lattice, process.model.d, target.time)
        heights = tables - tables.min(axis=1, keepdims=True)
        if heights.any():
            if _step(heights) is None:
                tallest = heights.max(axis=1, keepdims=True)
                heights = (heights > tallest / 2) * (tallest > _MINOR_SITE * heights.max()) * 1.0
            found.append(_coordinate(process, LocalSum.of_sites(heights)))
    return found


def _moved(strength: Parameter) -> Parameter:
    """By how much the drives move it."""
    reaches = (drive.amplitude * np.ptp(drive.curve.extremes()) for drive in strength.drives)
    return Parameter.constant(max(reaches, key=lambda reach: np.abs(reach).sum(), default=0.0))


def _step(heights: np.ndarray) -> float | None:
    """The greatest of which all are whole multiples, if there are few."""
    for steps in range(1, _MOST_STEPS + 1):
        multiples = heights * steps / heights.max()
        if np.allclose(multiples, multiples.round(), rtol=0, atol=1e-9):
            return float(heights.max() / steps)
    return None


def _coordinate(process: Process, counted: LocalSum, marks: Sequence[float] = ()) -> Coordinate | None:
    """A sum in whole steps. If it has no bounds, the range is that of the start and some `marks`, and more."""
    lattice = process.lattice
    model = process.model
    if counted.on_sites and not model.unbounded:
        tables = counted.site_tables(lattice, model.d)
        heights = tables - tables.min(axis=1, keepdims=True)
        if not heights.any():
            return None
        heights = (heights / (_step(heights) or heights.max() / _MOST_STEPS)).round()
        return Coordinate(LocalSum.of_sites(heights), 0.0, 1 + round(heights.max(axis=1).mean() * lattice.size))
    low, high = extremes_ever(process, counted)
    spacing = even_spacing(process, counted)
    step = max(spacing[1] if spacing else 0.0, site_scale(process, counted, 0.0) / _MOST_STEPS)
    if not step or (model.unbounded and not counted.on_sites):
        return None
    if model.unbounded:
        start = getattr(process.start, "origin", process.start)
        assert isinstance(start, Occupied)
        marks = [*marks, float(counted.values(lattice, np.broadcast_to(start.occupations, lattice.size)))]
        spare = np.ptp(marks) + _SPARE_VALUES * step
        low = max(low, step * math.floor((min(marks) - spare) / step))
        high = min(high, max(marks) + spare)
    count = 1 + math.ceil((high - low) / step - 1e-9)
    scaled = counted.mapped(lambda strength: strength.scaled(1 / step))
    return Coordinate(scaled, low / step, count) if 1 < count <= _MOST_VALUES else None


def _alike(process: Process, one: Coordinate, other: Coordinate) -> bool:
    if not (one.sum.on_sites and other.sum.on_sites):
        return one == other
    lattice = process.lattice
    shape = (lattice.size, process.model.d)
    tables = [np.broadcast_to(each.sum.site_tables(lattice, process.model.d), shape) for each in (one, other)]
    first, second = ((each - each.mean(axis=1, keepdims=True)).ravel() for each in tables)
    return bool(abs(first @ second) > _ALIKE * np.linalg.norm(first) * np.linalg.norm(second))
