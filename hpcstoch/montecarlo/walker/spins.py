"""Recognising the models that the branch-free kernel for two states can take, and running it."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.model.lattice import SITES
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.model import Model
from hpcstoch.model.quantities import Count, Work
from hpcstoch.model.rule import ACTIVITY, Rule, accepted
from hpcstoch.montecarlo.kernels.tables import NONE
from hpcstoch.montecarlo.streams import branches
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.kernels.attempts import GROUPS
from hpcstoch.montecarlo.walker.kernels.paths import sum_columns
from hpcstoch.montecarlo.walker.kernels.spins import (
    CODES,
    FLIPS,
    SLOPE,
    TIMED_SLOPE,
    UP,
    Schedule,
    Spins,
    sample_spin_paths,
)
from hpcstoch.montecarlo.walker.layout import grouped, indices
from hpcstoch.montecarlo.walker.windows import cut_time, level_ranges, power_series
from hpcstoch.operators.distinct import distinct_rows

_MOST_NEIGHBOURS = 8  # every attempt reads as many as the busiest site has
_MOST_TABLES = 4096  # one for each window, of 4 kB
_HOT = 0.04  # if even the hardest flip has this chance, over a fifth of attempts flip, and a table saves no work


@dataclass(frozen=True)
class SpinPaths:
    dynamics: Dynamics
    spins: Spins
    schedule: Schedule
    levels: np.ndarray  # (times, levels)
    # (columns, 2): each sum of the quantities when no site is up, and what each adds; NaN if there is more to it
    lines: np.ndarray

    @property
    def attempts(self) -> float:
        """In one path."""
        return self.spins.rate * self.dynamics.lattice.size * float(self.schedule.times[-1])

    def run(
        self, starts: np.ndarray, stream: np.ndarray, with_states: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The states, the values and the jumps of `Paths`."""
        quantities = self.dynamics.tables.quantities
        by_states = bool(np.isnan(self.lines).any())
        shape = (len(starts), len(self.levels))
        states = np.empty((len(starts) * (with_states or by_states), shape[1], starts.shape[1]), np.uint8)
        sums = np.empty((*shape, 4))
        sample_spin_paths(self.spins, self.schedule, starts, branches(stream, GROUPS), states, sums)
        columns = self.lines[:, 0] + sums[..., UP, None] * self.lines[:, 1]
        if by_states:
            sum_columns(quantities.terms, states.reshape(-1, starts.shape[1]), columns.reshape(-1, len(self.lines)))
        values = np.zeros((*shape, len(self.dynamics.quantities)))
        for number, quantity in enumerate(self.dynamics.quantities):
            if isinstance(quantity, Count):
                values[..., number] = sums[..., FLIPS]
            for level, column in enumerate(quantities.columns[number]):
                if column == NONE:
                    continue
                if isinstance(quantity, Work):  # by parts, with the driven part of the energy at the start
                    initial = columns[..., column] - sums[..., SLOPE] / self.spins.beta
                    rise = self.levels[:, level] - self.dynamics.tables.windows.before[level]
                    of_flips = sums[..., SLOPE] * self.levels[:, level] - sums[..., TIMED_SLOPE]
                    values[..., number] = initial * rise + of_flips / self.spins.beta
                else:
                    values[..., number] += self.levels[:, level] * columns[..., column]
        return states[: len(starts) * with_states], values, sums[:, -1, FLIPS].astype(np.int64)


def spin_paths(dynamics: Dynamics, times: np.ndarray) -> SpinPaths | None:
    """None if the kernel cannot take this model, or these quantities."""
    model = dynamics.model
    basis = dynamics.basis
    flip = _flip(model)
    if flip is None or dynamics.events or dynamics.tables.guided or not model.energy.on_sites_and_edges:
        return None
    if any(model.local_sum(each) is None for each in set(dynamics.quantities) - {Work(), Count(ACTIVITY)}):
        return None
    beta = basis.betas(basis.bath[:, 0])
    if (
        basis.size > 2
        or basis.bath[:, 1:].any()
        or model.freezes
        or not beta.all()
        or (len(beta) > 1 and basis.size > 1)
    ):
        return None  # the kernel knows only βΔE, from which it must get the work
    degrees = np.bincount(dynamics.lattice.edges.ravel(), minlength=dynamics.lattice.size)
    if degrees.max() > _MOST_NEIGHBOURS or not times[-1] <= (model.breaks()[-1] if model.period else 1e300):
        return None
    neighbours, fields, couplings = _fields_and_couplings(dynamics, degrees)
    fields *= beta
    couplings *= beta[:, None]
    metropolis = flip.acceptance == "metropolis"
    spins = Spins(
        slots=(0,) * neighbours.shape[1],
        neighbours=indices(neighbours.ravel()),
        ghosts=np.zeros(1, np.int64),
        terms=np.dstack([fields + couplings.sum(axis=2) / 2, couplings / 2]).swapaxes(0, 1).ravel(),  # from z to σ
        driven_couplings=bool(couplings[1].any()),
        heat_bath=not (metropolis or couplings[1].any() or np.ptp(fields[1])),
        tabulated=False,
        uphill=np.zeros((2, 0)),
        chances=np.zeros((0, 0), np.uint64),
        rate=float(flip.rate.base[0]),
        beta=float(beta[0]),
        metropolis=metropolis,
        with_work=Work() in dynamics.quantities and basis.size > 1,
    )
    swing = np.maximum(np.abs(fields[1]), np.abs(fields[1] + couplings[1].sum(axis=1))).max()
    ends = cut_time(model, times, np.full(basis.size - 1, swing), spins.rate * len(degrees))
    alike = (couplings == couplings[..., :1]) | (neighbours == len(degrees))
    if len(ends) <= _MOST_TABLES and alike.all():
        described = np.vstack([fields, couplings[:, :, 0]]).T
        spins = _with_table(spins, flip, described, degrees, level_ranges(basis, ends)[..., -1])
    schedule = Schedule(ends, np.searchsorted(ends, times), np.ascontiguousarray(power_series(basis, ends)[:, -1]))
    return SpinPaths(dynamics, spins, schedule, basis.levels(times), _lines(dynamics))


def _flip(model: Model) -> Rule | None:
    """One of the two rules, if they flip every site up and down alike, by its acceptance alone."""
    if model.d != 2 or [rule.before for rule in model.rules] not in ([(0,), (1,)], [(1,), (0,)]) or not model.balanced:
        return None
    rule = model.rules[0]
    steady = rule.rate.uniform and not rule.rate.drives and rule.rate.base[0] > 0
    return rule if rule.places == SITES and steady and not rule.neighbours else None


def _fields_and_couplings(dynamics: Dynamics, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each site's neighbours, (sites, slots), and two arrays for the steady and the driven part of the energy.

    They hold what leaving state 1 costs among neighbours in state 0, (2, sites), and what each neighbour in state 1
    adds to that, (2, sites, slots).
    """
    size = len(degrees)
    edges = dynamics.lattice.edges
    slots = 2 * max(1, (int(degrees.max()) + 1) // 2)  # even, for each number is compiled anew
    order, first = grouped(edges.ravel(), size)
    owner = edges.ravel()[order]
    slot = np.arange(len(owner)) - first[owner]
    neighbours = np.full((size, slots), size)
    neighbours[owner, slot] = edges[:, ::-1].ravel()[order]
    fields = np.zeros((2, size))
    couplings = np.zeros((2, size, slots))
    for level, (of_sites, of_edges) in enumerate(zip(*dynamics.basis.energy, strict=True)):
        both_ways = np.broadcast_to(np.stack([of_edges, of_edges.swapaxes(1, 2)], axis=1), (len(edges), 2, 2, 2))
        tables = both_ways.reshape(-1, 2, 2)[order]  # by the site's own state, and then its neighbour's
        leaving = tables[:, 0] - tables[:, 1]
        couplings[level, owner, slot] = leaving[:, 1] - leaving[:, 0]
        fields[level] = of_sites[:, 0] - of_sites[:, 1] + np.bincount(owner, leaving[:, 0], size)
    return neighbours, fields, couplings


def _lines(dynamics: Dynamics) -> np.ndarray:
    columns = dynamics.tables.quantities.columns
    lines = np.zeros((columns.max(initial=NONE) + 1, 2))
    for quantity, own in zip(dynamics.quantities, columns, strict=True):
        local_sum = dynamics.model.energy if isinstance(quantity, Work) else dynamics.model.local_sum(quantity)
        for level in np.flatnonzero(own != NONE).tolist():
            lines[own[level]] = _line(dynamics, local_sum or LocalSum(), level)
    return lines


def _line(dynamics: Dynamics, local_sum: LocalSum, level: int) -> np.ndarray:
    line = np.zeros(2)
    for term in local_sum:
        strength = dynamics.basis.linear(term.strength)[:, level]
        if strength.any():
            if term.places != SITES or np.ptp(strength):
                return np.full(2, np.nan)
            line += strength[0] * np.array([dynamics.lattice.size * term.table[0], term.table[1] - term.table[0]])
    return line


def _with_table(spins: Spins, flip: Rule, described: np.ndarray, degrees: np.ndarray, ranges: np.ndarray) -> Spins:
    """If one pays. Each site is `described` by its two fields and two couplings; `ranges` are λ's in each window."""
    assert flip.acceptance is not None
    kinds, kind = distinct_rows(described)
    size = len(degrees)
    slots = len(spins.slots)
    if len(kinds) * 2 * (slots + 1) > CODES:
        return spins
    first = kind[degrees.argmax()]  # this kind gets the ghost of state 0, for which it needs no slot
    kinds = np.roll(kinds, -first, axis=0)[:, None, None]
    kind = (kind - first) % len(kinds)
    uphill = ((kinds[..., :2] + np.arange(slots + 1)[:, None, None] * kinds[..., 2:]) * [[-1], [1]]).reshape(-1, 2)
    chances = np.sort(accepted(flip.acceptance, uphill[:, :1] + uphill[:, 1:] * ranges[:, None]))
    if spins.with_work and chances.size and chances.min(axis=1).mean() > _HOT:
        return spins
    bits = np.zeros((len(ranges), 2, CODES), np.uint64)
    bits[:, :, : len(uphill)] = np.diff(chances.view(np.uint64), prepend=np.uint64(0)).swapaxes(1, 2)
    neighbours = np.full((size, slots + kind[degrees == slots].any()), size)
    neighbours[:, :slots] = spins.neighbours.reshape(size, slots)
    neighbours[kind > 0, -1] = size + kind[kind > 0]
    return spins._replace(
        slots=(0,) * neighbours.shape[1],
        neighbours=indices(neighbours.ravel()),
        ghosts=np.arange(len(kinds)) * (slots + 1),
        tabulated=True,
        uphill=np.ascontiguousarray(uphill.T),
        chances=bits.reshape(-1, 2 * CODES),
    )
