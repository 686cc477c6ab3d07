"""Where time steps begin and end."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.identity import Content
from hpcstoch.model.lattice import Places
from hpcstoch.model.local_sum import Term
from hpcstoch.model.model import COLDEST, Bath, Model
from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import Count, Integral, Quantity
from hpcstoch.model.rule import ENTROPY, Rule
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.operators.terms import Generator
from hpcstoch.tensor.tebd.circuit import work_tilt
from hpcstoch.tensor.tebd.kept import kept

MOST_KINKS = 2000  # with more, even the coarsest grid would have too many steps
MOST_EXPONENT = 300.0  # e to this is beyond any length or rate, and its products stay finite
# The coarsest step. Longer ones are outside the range in which the error is a series in dt².
_JUMPS_A_STEP = 2.0  # of one site, at its fastest
_EXPONENT_A_STEP = 2.0  # the change of βΔE, or of sΔE, of one move
_STEPS_A_BEND = 3  # for each monotonic piece of a curved drive
_FROZEN_OUT = 16.0  # beyond this βΔE, further cooling changes no rate that matters
_SCALE = 4.0  # the factor by which β may change on the way from one edge to the next, where it matters
_HALVINGS = 36  # of the distance from a segment's end, within which no change of scale is looked for


@dataclass(frozen=True, eq=False)
class Grid(Content):
    """Segment i runs from edges[i] to edges[i + 1] in counts[i] equal steps. Within it the drive is smooth."""

    edges: np.ndarray
    counts: np.ndarray
    prelude_step: float = 0.0  # of the evolution that leads to a stationary start

    @property
    def steps(self) -> int:
        return int(self.counts.sum())

    def refined(self, factor: int) -> "Grid":
        return Grid(self.edges, self.counts * factor, self.prelude_step / factor)

    def until(self, time: float) -> "Grid":
        """The same steps, up to one of the edges."""
        segments = int(np.searchsorted(self.edges, time))
        return Grid(self.edges[: segments + 1], self.counts[:segments], self.prelude_step)


def horizon(tilt: PathWeight, times: tuple[float, ...]) -> float:
    """The last time that matters: with foresight, that of the last factor may lie beyond all record times."""
    return max(times[-1], tilt.inserted[-1][0]) if tilt.foresight and tilt.inserted else times[-1]


def fixed_grid(process: Process, times: tuple[float, ...], dt: float, tilt: PathWeight | None = None) -> Grid:
    """Steps of at most dt."""
    edges = _edges(process, _stops(tilt or PathWeight(), times))
    return Grid(edges, _at_least_one(np.diff(edges) / dt), dt * isinstance(process.start, Stationary))


def coarse_grid(process: Process, tilt: PathWeight, times: tuple[float, ...], to_refine: bool) -> Grid:
    """The longest steps that still follow the relaxation and the drive.

    If they are `to_refine`, they also end wherever the rates have a feature that refined steps would not resolve.
    """
    edges, of_drive, of_work = _segments(process, tilt.quantity, _stops(tilt, times), to_refine)
    of_rates = np.diff(edges) * _pace(process, tilt) / _JUMPS_A_STEP
    demand = np.max([of_rates, of_drive, abs(work_tilt(tilt)) * of_work], axis=0)
    return Grid(edges, _at_least_one(demand), longest_step(process) if isinstance(process.start, Stationary) else 0.0)


@kept
def _segments(
    process: Process, quantity: Quantity | None, times: tuple[float, ...], to_refine: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their edges, the steps that the drive demands in each, and those that a unit of the work's tilt does."""
    model, edges = process.model, _edges(process, times)
    if to_refine:
        kinks = kink_times(process, times)
        edges = np.union1d(edges, _scale_changes(process, quantity, edges))
        edges = edges if kinks is None else np.union1d(edges, kinks)
    of_drive, of_work = _exponent_changes(model, quantity, edges) / _EXPONENT_A_STEP
    for curve in model.curves:
        if curve.shape != "linear":
            pieces = np.diff(np.interp(edges, curve.times, np.arange(len(curve.times))))
            of_drive = np.maximum(of_drive, pieces * _STEPS_A_BEND)
    return edges, of_drive, of_work


def longest_step(process: Process) -> float:
    """The coarsest step where nothing is driven or tilted."""
    return _JUMPS_A_STEP / (_pace(process, PathWeight()) or 1.0)


@lru_cache(maxsize=16)
def kink_times(process: Process, times: tuple[float, ...]) -> np.ndarray | None:
    """When some rate has a kink or a step of its own, or None if that happens too often for steps to end on each."""
    model, edges = process.model, _edges(process, times)
    sharp = any(rule.acceptance == "metropolis" or (rule.acceptance and model.freezes) for rule in model.rules)
    if not sharp or not model.curves or len(edges) < 2:
        return np.empty(0)
    kinks = Generator(process.lattice, model, None).kinks(edges[-1], MOST_KINKS)
    if kinks is None:
        return None
    found = np.unique((kinks / edges[-1]).round(10)) * edges[-1]  # those that only rounding keeps apart are one
    return found[np.abs(found[:, None] - edges).min(axis=1) > 1e-9 * edges[-1]]


def _stops(tilt: PathWeight, times: tuple[float, ...]) -> tuple[float, ...]:
    """The record times, and up to the horizon those of the inserted factors."""
    last = horizon(tilt, times)
    return tuple(sorted({*times, *(time for time, _ in tilt.inserted if time <= last)}))


def _edges(process: Process, times: tuple[float, ...]) -> np.ndarray:
    """These times, and before the last of them the drives' breaks."""
    breaks = process.model.breaks()
    return np.union1d(breaks[breaks <= times[-1]], times)


def _scale_changes(process: Process, quantity: Quantity | None, edges: np.ndarray) -> np.ndarray:
    """The times at which β, or a rate whose logarithm is counted, has changed by another factor `_SCALE`.

    Under a ramp from β = 0 to 1,000, or down to T = 0, all that the rates do happens in a sliver of the time. Even
    steps of every practical length pass over it alike, and so agree on a wrong number.
    """
    model, bath = process.model, process.model.beta
    scales = []
    shares = 0.5 ** np.arange(1, _HALVINGS)
    times = edges[:-1, None] + np.diff(edges)[:, None] * np.concatenate([shares[::-1], 1 - shares[1:]])

    def most_driven(parameter: Parameter) -> np.ndarray:
        place = np.argmax(sum(np.abs(drive.amplitude) for drive in parameter.drives))
        return parameter.at(np.array([place]))(times)[..., 0]

    if isinstance(bath, Bath) and bath.parameter.drives and (largest := _largest_change(model)):
        betas = bath.betas(most_driven(bath.parameter))
        coldest = np.inf
        if model.freezes:  # the last move to freeze out is that of the least ΔE
            generator = Generator(process.lattice, model, None)
            levels = np.vstack([generator.basis.levels(edges, before) for before in (False, True)])
            changes = np.abs(generator.barriers(levels))
            coldest = _FROZEN_OUT / changes[changes > 0].min(initial=largest)
        hottest = 0.0 if bath.is_temperature else 1 / largest  # hot rates are smooth in β, but not in T
        scales.append(betas.clip(hottest, coldest))
    if isinstance(quantity, Count) and quantity.name == ENTROPY:
        scales += [most_driven(rule.rate).clip(min=1e-300) for rule in model.rules if rule.rate.drives]
    logs = np.log(np.reshape(scales, (len(scales), *times.shape))) / np.log(_SCALE)
    passed = np.diff(np.trunc(logs - logs[..., [_HALVINGS - 2]])).any(axis=0)  # counted from the segment's middle
    return times[:, 1:][passed]


def _largest_change(model: Model) -> float:
    """Roughly the largest ΔE − force of a move."""
    sizes = [_effect(term) * np.abs(term.strength.bounds()).max() for term in model.energy]
    sizes += [np.abs(rule.force.bounds()).max() for rule in model.rules if rule.force]
    return max(sizes, default=0.0)


def _effect(term: Term) -> float:
    """Roughly by how much one site can change a term of unit strength."""
    return np.ptp(term.table) * term.table.ndim


def _exponent_changes(model: Model, quantity: Quantity | None, edges: np.ndarray) -> np.ndarray:
    """Roughly by how much the βΔE of a move changes in each segment, and the work that it saves; (2, segments)."""
    basis = Basis(model)
    starts, ends = edges[:-1], edges[1:]
    changes = np.zeros((2, len(starts)))
    if not model.curves:
        return changes
    betas = model.betas((starts + ends) / 2)
    beta = np.where(betas < COLDEST / 2, betas, 0.0).max(axis=1)  # at T = 0 the rates change only at kinks
    moved = basis.levels(ends, before=True) - basis.levels(starts)
    worked = basis.work_levels(quantity, ends, before=True) - basis.work_levels(quantity, starts)
    for term in model.energy:
        parts = _effect(term) * np.abs(basis.linear(term.strength)).max(axis=0)
        changes = np.maximum(changes, [beta * (np.abs(moved) @ parts), np.abs(worked) @ parts])
    for force in {rule.force for rule in model.rules if rule.force}:
        changes[0] = np.maximum(changes[0], beta * (np.abs(moved) @ np.abs(basis.linear(force)).max(axis=0)))
    if isinstance(model.beta, Bath):
        exponents = _largest_change(model) * np.array([model.betas(starts), model.betas(ends, before=True)])
        changes[0] = np.maximum(changes[0], np.ptp(exponents.clip(max=_FROZEN_OUT), axis=0).max(axis=1))
    return changes


@lru_cache(maxsize=64)
def _pace(process: Process, tilt: PathWeight) -> float:
    """Roughly the fastest rate at which one site's weight changes."""
    paces = [rate * places.width for (places, _), rate in escape_rates(process.model, tilt).items()]
    if isinstance(tilt.quantity, Integral):
        for term in process.model.local_sum(tilt.quantity.of) or ():
            largest = np.abs(term.tabulated(process.model.d)).max() * np.abs(term.strength.bounds()).max()
            paces.append(abs(tilt.s) * largest * term.places.width)
    return max(paces, default=0.0)


def escape_rates(model: Model, tilt: PathWeight) -> dict[tuple[Places, tuple[int, ...]], float]:
    """The greatest rate at which tilted paths leave each state of each kind of place."""
    rates: dict[tuple[Places, tuple[int, ...]], float] = defaultdict(float)
    for rule in model.rules:
        constraint = math.prod(max(each.factors) for each in rule.neighbours)
        constraint *= rule.site_factors(model.d).max(axis=1).prod()
        rates[rule.places, rule.before] += rule.rate.bounds()[1].max() * constraint * _speed_up(tilt, rule)
    return rates


def _speed_up(tilt: PathWeight, rule: Rule) -> float:
    """The factor by which a tilt speeds up one jump, if it does. Heat and entropy slow the way back as much: 1."""
    exponent = -tilt.s.real * rule.increment(tilt.quantity.name) if isinstance(tilt.quantity, Count) else 0.0
    return math.exp(min(max(exponent, 0.0), MOST_EXPONENT))


def _at_least_one(demand: np.ndarray) -> np.ndarray:
    return np.ceil(np.minimum(demand, 1e15) * (1 - 1e-9)).astype(np.int64).clip(min=1)
