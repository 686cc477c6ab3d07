"""The tilted generator of any model, tabulated over the few sites that each of its terms sees.

Transitions that have the same rate and the same increment at all times share a channel. L(t) = Σ weight·coefficient(t),
where the weights are real and fixed, and time and the tilt enter through one vector of coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import COLDEST, Bath, Model
from hpcstoch.model.quantities import Integral, Quantity, Work
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.moves import Move, moves_of
from hpcstoch.operators.neighbourhoods import ROUNDING, Neighbourhoods, distinct_rows

_KINK_SAMPLES = 64  # pieces between two breaks in which a sum of several curves is taken to be monotonic
_MOST_KINK_TESTS = 5 * 10**7  # signs of ΔE that are found at once, which fit in half a gigabyte


@dataclass(frozen=True)
class Transitions:
    """The states z of a place become z + change through channel[pattern[place]][z], which is −1 if they cannot."""

    name: str
    sites: np.ndarray  # (places, k)
    change: tuple[int, ...]  # (k,)
    pattern: np.ndarray  # (places,)
    channel: np.ndarray  # (patterns, d, …, d)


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

    The coefficients are, in order: each channel's rate (escape); the same times e^{−s·increment} (arrival); −s, for an
    integral; and −s times each of `Basis.work_slopes`.
    """

    def __init__(self, lattice: Lattice, model: Model, quantity: Quantity | None) -> None:
        self.lattice, self.model, self.quantity = lattice, model, quantity
        self.basis = Basis(model)
        self._around = Neighbourhoods(lattice, self.basis)
        moves = [move for move in moves_of(lattice, self.basis, quantity) if len(move.sites)]
        self._heat, self._entropy = any(move.heat for move in moves), any(move.entropy for move in moves)
        size, kinds, first = self.basis.size, [np.empty((0, 3 * self.basis.size + 3))], 0
        found: list[_Found] = []
        for move in moves:
            described, kind = distinct_rows(self._described(move))
            found += self._thermal(move, kind + first) if move.jump is None else self._explicit(move, kind + first)
            kinds.append(described)
            first += len(described)
        # A channel is a kind of move and a change of energy, as multiples of the levels.
        kinds_used, merged = distinct_rows(np.concatenate(kinds))
        rows = np.concatenate([np.empty((0, 1 + size)), *(rows for _, rows in found)])
        rows[:, 0] = merged[rows[:, 0].astype(int)]
        channels, index = distinct_rows(rows)
        self.channels, self._energy_change = len(channels), channels[:, 1:]
        described = kinds_used[channels[:, 0].astype(int)]
        self._is_thermal, self._counted, self._fixed = described[:, 0] > 0, described[:, 1] > 0, described[:, 2]
        self._rate, self._forth, self._back = np.split(described[:, 3:], 3, axis=1)
        self.transitions: list[Transitions] = []
        for (some, _), part in zip(found, np.split(index, np.cumsum([len(rows) for _, rows in found])), strict=False):
            channel = np.full(some.channel.shape, -1)
            channel[some.channel] = part
            self.transitions.append(replace(some, channel=channel))

    def rates(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's rate, and what a jump through it adds to X, for levels (…, size); both (…, channels)."""
        linear, thermal = levels @ self._rate.T, self._is_thermal
        rates, increments = np.maximum(linear, 0.0), np.broadcast_to(self._fixed, linear.shape)
        if self.model.thermal is None and not (self._heat or self._entropy):
            return rates, increments * self._counted
        change, uphill = self.energy_changes(levels), 0.0
        if self.model.thermal is not None:
            uphill = self.basis.betas(linear) * change
            rates = np.where(thermal, self.model.thermal.rates(uphill), rates)
        if self._entropy:
            forth, back = levels @ self._forth.T, levels @ self._back.T
            both = (forth > 0) & (back > 0)
            increments = np.where(thermal, -uphill, np.log(np.where(both, forth, 1.0) / np.where(both, back, 1.0)))
        return rates, (change if self._heat else increments) * self._counted

    def energy_changes(self, levels: np.ndarray) -> np.ndarray:
        """Each channel's ΔE, (…, channels); 0 for a rule's jump unless the heat is counted."""
        change = levels @ self._energy_change.T
        if isinstance(self.model.beta, Bath):  # at zero temperature, the rounding of a ΔE of 0 would decide its rate
            change[np.abs(change) <= ROUNDING * (np.abs(levels) @ np.abs(self._energy_change.T))] = 0.0
        return change

    def rate_derivatives(self, levels: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `rates` by one of the levels. A sudden step of a rate at T = 0 is left out."""
        linear, thermal = levels @ self._rate.T, self.model.thermal
        rates, uphill = np.broadcast_to(self._rate[:, level], linear.shape), np.zeros_like(linear)
        if thermal is not None:
            beta, change = self.basis.betas(linear), self.energy_changes(levels)
            uphill = beta * self._energy_change[:, level] + self.basis.beta_derivatives(linear)[0] * rates * change
            glauber = thermal.dynamics == "glauber"
            falling = np.exp(-np.logaddexp(0.0, -beta * change)) if glauber else np.heaviside(change, 0.5)
            falling = thermal.rates(beta * change) * falling * (beta < COLDEST / 2)  # −∂rate/∂(βΔE)
            rates = np.where(self._is_thermal, -falling * uphill, rates)
        increments = np.broadcast_to(self._energy_change[:, level] * self._heat, linear.shape)
        if self._entropy:
            forth, back = levels @ self._forth.T, levels @ self._back.T
            with np.errstate(divide="ignore", invalid="ignore"):
                of_rules = np.where(forth * back > 0, self._forth[:, level] / forth - self._back[:, level] / back, 0.0)
            increments = np.where(self._is_thermal, -uphill, of_rules)
        return rates, increments * self._counted

    def coefficients(self, times: np.ndarray, s: complex, order: int = 0) -> np.ndarray:
        """Those of L, or of its derivative of this order by s; shape (times, coefficients), real if s is."""
        return self.coefficients_at(self.basis.levels(times), self.basis.work_slopes(self.quantity, times), s, order)

    def coefficients_at(self, levels: np.ndarray, work_slopes: np.ndarray, s: complex, order: int = 0) -> np.ndarray:
        """The same for any levels and slopes, each (times, size). Varying them gives the derivatives by a drive."""
        rates, increments = self.rates(levels)
        accumulating = np.hstack([np.ones((len(levels), 1)), work_slopes]) * (-s, -1.0, 0.0)[min(order, 2)]
        with np.errstate(over="ignore", invalid="ignore"):
            arrivals = np.where(rates == 0, 0.0, rates * np.exp(-s * increments) * (-increments) ** order)
        return np.hstack([rates * (order == 0), arrivals, accumulating])

    def kinks(self, end: float = np.inf, most: float = np.inf) -> np.ndarray | None:
        """The times before `end` at which a rate is not smooth, though the drive is; None if there are over `most`.

        That is where a thermal move turns from uphill to downhill, under Metropolis's rule or at zero temperature.
        """
        thermal, breaks = self.model.thermal, self.model.breaks()
        changes = self._energy_change[self._is_thermal & self._energy_change[:, 1:].any(axis=1)]
        if thermal is None or not len(changes) or not (thermal.dynamics == "metropolis" or self.model.freezes):
            return np.empty(0)
        leading = np.take_along_axis(changes, 1 + np.abs(changes[:, 1:]).argmax(axis=1, keepdims=True), axis=1)
        changes = changes[np.unique((changes / leading).round(12) + 0.0, axis=0, return_index=True)[1]]
        breaks = breaks[: np.searchsorted(breaks, end) + 1]
        pieces = 1 if self.basis.size == 2 else _KINK_SAMPLES
        if most < np.inf and len(changes) * len(breaks) * pieces > _MOST_KINK_TESTS:
            return None
        grid = np.linspace(breaks[:-1], np.nextafter(breaks[1:], 0), pieces + 1, axis=1)
        uphill = self.basis.levels(grid) @ changes.T > 0
        piece, sample, move = np.nonzero(uphill[:, 1:] != uphill[:, :-1])
        if len(piece) > most:
            return None
        low, high, at_low = grid[piece, sample], grid[piece, sample + 1], uphill[piece, sample, move]
        for _ in range(52):  # the bits of a double
            middle = (low + high) / 2
            same = ((self.basis.levels(middle) * changes[move]).sum(axis=1) > 0) == at_low
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return np.unique(high[high < end])

    @cached_property
    def terms(self) -> list[Term]:
        """L place by place: for each transition its arrival and its escape, and then −s·dX/dt."""
        terms = []
        for some in self.transitions:
            axes, still = tuple(range(1, some.channel.ndim)), (0,) * len(some.change)
            escape, possible = some.channel.clip(min=0), (some.channel >= 0).astype(float)
            arrival, arrives = np.roll(escape, some.change, axes) + self.channels, np.roll(possible, some.change, axes)
            for sites, pattern in zip(map(tuple, some.sites.tolist()), some.pattern.tolist(), strict=True):
                terms.append(Term(sites, some.change, arrival[pattern], arrives[pattern]))
                terms.append(Term(sites, still, escape[pattern], -possible[pattern]))
        return terms + list(self._accumulating_terms())

    def _accumulating_terms(self) -> Iterator[Term]:
        def diagonal(sites: list[int], slot: int, table: np.ndarray) -> Term:
            return Term(tuple(sites), (0,) * len(sites), np.full(table.shape, slot), np.asarray(table, dtype=float))

        first = 2 * self.channels
        if isinstance(self.quantity, Integral):
            for sites in self.quantity.places.on(self.lattice).tolist():
                yield diagonal(sites, first, self.quantity.table)
        if isinstance(self.quantity, Work):
            for width, tables in enumerate(self.basis.energy, 1):
                for level in range(not self.quantity.reduced, self.basis.size):
                    for place, sites in enumerate(self.lattice.runs(width).tolist()):
                        if (table := tables[level, place % tables.shape[1]]).any():
                            yield diagonal(sites, first + 1 + level, table)

    def _described(self, move: Move) -> np.ndarray:
        """All but ΔE that fixes the rate and the increment of a jump from each place, as a row."""
        nothing = np.zeros((1, self.basis.size))
        columns = [np.array([[move.jump is None]]), move.counted[:, None], np.array([[move.fixed]]), move.rate]
        columns += [nothing if rate is None else rate for rate in (move.forth, move.back)]
        return np.hstack([np.broadcast_to(part, (max(map(len, columns)), part.shape[1])) for part in columns])

    def _thermal(self, move: Move, kind: np.ndarray) -> Iterator["_Found"]:
        d = self.model.d
        for sites, pattern, kinds, energy in self._around.of_sites(np.broadcast_to(kind, len(move.sites))):
            own = np.arange(d).reshape(d, *[1] * (sites.shape[1] - 1))
            for step in (*range(1 - d, 0), *range(1, d)):
                possible = np.broadcast_to((own + step >= 0) & (own + step < d), energy.shape[:-1])
                change = (step,) + (0,) * (sites.shape[1] - 1)
                yield _found(Transitions(move.name, sites, change, pattern, possible), kinds, energy)

    def _explicit(self, move: Move, kind: np.ndarray) -> Iterator["_Found"]:
        assert move.jump is not None
        before, change = move.jump.before, tuple(np.subtract(move.jump.after, move.jump.before).tolist())
        active = np.broadcast_to(move.rate.any(axis=1), len(move.sites))
        places, kind = move.sites[active], np.broadcast_to(kind, len(active))[active]
        if move.heat:
            groups = self._around.of_places(places, np.array(change) != 0, kind)
        else:
            kinds, pattern = np.unique(kind, return_inverse=True)
            no_energy = np.zeros((len(kinds), *[self.model.d] * len(before), self.basis.size))
            groups = iter([(places, pattern, kinds, no_energy)] if len(places) else [])
        for sites, pattern, kinds, energy in groups:
            possible = np.zeros(energy.shape[:-1], bool)
            np.moveaxis(possible, 0, -1)[before] = True
            widened = change + (0,) * (sites.shape[1] - len(change))
            yield _found(Transitions(move.name, sites, widened, pattern, possible), kinds, energy)


# Transitions whose `channel` only says yet which are possible, and for each of those a row: its kind, then its ΔE.
_Found = tuple[Transitions, np.ndarray]


def _found(some: Transitions, kinds: np.ndarray, energy: np.ndarray) -> _Found:
    """`kinds` is (patterns,), and `energy` (patterns, d, …, d, levels)."""
    axes = tuple(range(1, 1 + len(some.change)))
    change = np.roll(energy, np.negative(some.change), axes) - energy
    change[np.abs(change) <= ROUNDING * np.abs(energy).max(axis=axes, keepdims=True)] = 0.0
    kind = np.broadcast_to(kinds.reshape(-1, *[1] * len(axes)), some.channel.shape)
    return some, np.column_stack([kind[some.channel], change[some.channel]])
