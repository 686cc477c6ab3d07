"""The tilted generator of any model as a sum of local terms.

L(t) = Σ weight·coefficient(t). The weights are real and fixed; time and s enter through a short vector of coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcstoch.problem.drive import Parameter
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.model import ACTIVITY, Model
from hpcstoch.problem.observables import Count, Integral, Quantity, Work


@dataclass(frozen=True)
class Term:
    """L[z, z − change] gains weight[z]·coefficient[slot[z]], where z are the states of `sites`.

    `weight` is 0 wherever z − change is not a configuration. A term with no change is diagonal.
    """

    sites: tuple[int, ...]
    change: tuple[int, ...]
    slot: np.ndarray  # (d,) * sites
    weight: np.ndarray  # (d,) * sites


class Generator:
    """The generator of Q(z, t) = ⟨e^{−sX}; z at t⟩ for a quantity X, between sudden jumps of the parameters.

    The coefficients are, in order: each distinct rate (escape); the same times e^{−s·increment} (arrival); −s; and −s
    times the slope of each curve. Jumps and thermal moves each have their distinct rates, in that order.
    """

    def __init__(self, lattice: Lattice, model: Model, quantity: Quantity | None) -> None:
        self.lattice, self.model, self.quantity = lattice, model, quantity
        self._curves = model.curves
        jumps, thermal = list(self._jump_moves()), list(self._thermal_moves())
        # Each row is linear in (1, level of each curve): a rate followed by its increment, or an energy change.
        self._jump_rates, jump_slots = _distinct([move[3] for move in jumps], len(self._curves) + 2)
        self._energy_changes, thermal_slots = _distinct([move[3] for move in thermal], len(self._curves) + 1)
        thermal_increments = np.full(len(self._energy_changes), float(quantity == Count(ACTIVITY)))
        self.increments = np.concatenate([self._jump_rates[:, -1], thermal_increments])
        self.terms: list[Term] = []
        slots = jump_slots + [slot + len(self._jump_rates) for slot in thermal_slots]
        for (sites, change, possible, _), slot in zip(jumps + thermal, slots, strict=True):
            axes = tuple(range(len(sites)))
            arrival = np.roll(slot, change, axes) + len(self.increments)
            self.terms.append(Term(sites, change, arrival, np.roll(possible, change, axes)))
            self.terms.append(Term(sites, (0,) * len(sites), slot, -possible))
        self.terms.extend(self._accumulating_terms())

    def coefficients(self, times: np.ndarray, s: complex) -> np.ndarray:
        """Shape (times, coefficients); real if s is a float."""
        levels = self._levels(times)
        rates = np.maximum(levels @ self._jump_rates[:, :-1].T, 0.0)
        if self.model.thermal is not None:
            rates = np.hstack([rates, self.model.thermal.rates(self.model.beta * levels @ self._energy_changes.T)])
        slopes = np.stack([np.ones(len(times)), *(curve.slope(times) for curve in self._curves)], axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.hstack([rates, rates * np.exp(-s * self.increments), -s * slopes])

    def final_coefficients(self, s: float, derivative: bool = False) -> np.ndarray:
        """The coefficients once every drive has ended, or their derivatives by s."""
        values = self.coefficients(self.model.breaks()[-1:], s)[0]
        if not derivative:
            return values
        rates = len(self.increments)
        arrivals = -self.increments * values[rates : 2 * rates]
        return np.concatenate([np.zeros(rates), arrivals, [-1.0], np.zeros(len(self._curves))])

    def is_constant(self, start: float, end: float) -> bool:
        """Whether nothing is driven between two times with no break of the model between them."""
        return not any(curve.slope((start + end) / 2) for curve in self._curves)

    def kinks(self) -> np.ndarray:
        """The times at which a Metropolis move turns from uphill to downhill or back."""
        changes = self._energy_changes[self._energy_changes[:, 1:].any(axis=1)]
        if self.model.thermal is None or self.model.thermal.dynamics != "metropolis" or not len(changes):
            return np.empty(0)
        breaks = self.model.breaks()
        samples = 2 if len(self._curves) == 1 else 65  # one curve is monotonic between breaks; a sum need not be
        grid = np.linspace(breaks[:-1], np.nextafter(breaks[1:], 0), samples, axis=1)
        uphill = self._levels(grid) @ changes.T > 0
        piece, sample, move = np.nonzero(uphill[:, 1:] != uphill[:, :-1])
        low, high, at_low = grid[piece, sample], grid[piece, sample + 1], uphill[piece, sample, move]
        for _ in range(52):
            middle = (low + high) / 2
            same = ((self._levels(middle) * changes[move]).sum(axis=1) > 0) == at_low
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return np.unique(high)

    def _levels(self, times: np.ndarray) -> np.ndarray:
        return np.stack([np.ones(times.shape), *(curve(times) for curve in self._curves)], axis=-1)

    def _linear(self, parameter: Parameter, places: int) -> np.ndarray:
        """A parameter as multiples of (1, level of each curve), shape (places, 1 + curves)."""
        parts = np.zeros((places, 1 + len(self._curves)))
        parts[:, 0] = parameter.base
        if parameter.curve is not None:
            parts[:, 1 + self._curves.index(parameter.curve)] = parameter.amplitude
        return parts

    def _jump_moves(self) -> Iterator["_Move"]:
        for jump in self.model.jumps:
            places = jump.places.on(self.lattice)
            increment = jump.increment(self.quantity.name) if isinstance(self.quantity, Count) else 0.0
            possible = np.zeros((self.model.d,) * jump.places.width)
            possible[jump.before] = 1.0
            change = tuple(new - old for old, new in zip(jump.before, jump.after, strict=True))
            for sites, rate in zip(places.tolist(), self._linear(jump.rate, len(places)), strict=True):
                if rate.any():
                    row = np.append(rate, increment)
                    yield tuple(sites), change, possible, np.broadcast_to(row, (*possible.shape, len(row)))

    def _thermal_moves(self) -> Iterator["_Move"]:
        if self.model.thermal is None:
            return
        d = self.model.d
        touching: list[list[tuple[list[int], np.ndarray]]] = [[] for _ in range(self.lattice.size)]
        for term in self.model.energy:
            places = term.places.on(self.lattice)
            for place, strength in zip(places.tolist(), self._linear(term.strength, len(places)), strict=True):
                for site in set(place) if strength.any() else ():
                    touching[site].append((place, np.multiply.outer(term.table, strength)))
        for site, parts in enumerate(touching):
            sites = tuple(dict.fromkeys([site, *(other for place, _ in parts for other in place)]))
            states = np.indices((d,) * len(sites), sparse=True)
            energy = np.zeros((d,) * len(sites) + (1 + len(self._curves),))
            for place, table in parts:
                energy += table[tuple(states[sites.index(other)] for other in place)]
            for step in (*range(1 - d, 0), *range(1, d)):
                possible = np.broadcast_to((states[0] + step >= 0) & (states[0] + step < d), energy.shape[:-1])
                change = (np.roll(energy, -step, axis=0) - energy) * possible[..., None]
                yield sites, (step,) + (0,) * (len(sites) - 1), possible.astype(float), change

    def _accumulating_terms(self) -> Iterator[Term]:
        """−s·dX/dt, for a quantity that adds up between jumps."""
        first = 2 * len(self.increments)
        if isinstance(self.quantity, Integral):
            for sites in self.quantity.places.on(self.lattice).tolist():
                yield _diagonal(sites, first, self.quantity.table)
        if isinstance(self.quantity, Work):
            for term in self.model.energy:
                if term.strength.curve is not None:
                    column = 1 + self._curves.index(term.strength.curve)
                    places = term.places.on(self.lattice)
                    for sites, parts in zip(places.tolist(), self._linear(term.strength, len(places)), strict=True):
                        yield _diagonal(sites, first + column, parts[column] * term.table)


# The sites, their change, 1 for the states from which it can happen, and for each state the row that fixes its rate.
_Move = tuple[tuple[int, ...], tuple[int, ...], np.ndarray, np.ndarray]


def _diagonal(sites: list[int], slot: int, table: np.ndarray) -> Term:
    return Term(tuple(sites), (0,) * len(sites), np.full(table.shape, slot), np.asarray(table, dtype=float))


def _distinct(tables: list[np.ndarray], width: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The distinct rows along the tables' last axes, and each table as indices into them."""
    rows = np.concatenate([np.empty((0, width)), *(table.reshape(-1, width) for table in tables)])
    distinct, inverse = np.unique(rows + 0.0, axis=0, return_inverse=True)
    parts = np.split(inverse.ravel(), np.cumsum([table.size // width for table in tables]))
    return distinct, [part.reshape(table.shape[:-1]) for part, table in zip(parts, tables, strict=False)]
