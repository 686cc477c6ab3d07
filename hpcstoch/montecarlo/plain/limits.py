"""What is known of a quantity without sampling it. This limits the harm that unseen paths can do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcstoch.model.lattice import Places
from hpcstoch.model.process import Occupied, Process, Product
from hpcstoch.model.quantities import AllIn, Count, Event, Integral, Pin, Quantity, Threshold, Work
from hpcstoch.observables.evolution import EACH_SITE
from hpcstoch.observables.ranges import extremes, site_scale
from hpcstoch.operators.basis import Basis

_HOLDING_TIMES = 257  # at which a drive is looked at


@dataclass(frozen=True)
class Variable:
    """A quantity X of a process. Arrays have shape (times, 1)."""

    process: Process
    times: tuple[float, ...]
    quantity: Quantity

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """No path has less than the first or more than the second."""
        low, high = np.array([extremes(self.process, self.quantity, t) for t in self.times]).T
        return low[:, None], high[:, None]

    def certain(self) -> np.ndarray:
        """Whether all paths have the same value."""
        return np.equal(*self.bounds()) | one_configuration(self.process, self.times) | self._conserved_molecules()

    def step(self) -> float:
        """About the most that one jump changes X."""
        if isinstance(self.quantity, Work | Integral):
            return float(np.ptp(self._holding[1], axis=0).sum())
        model = self.process.model
        moved = (sum(map(abs, rule.change)) if model.unbounded else len(rule.changed) for rule in model.rules)
        sites = 1 if isinstance(self.quantity, Count) else max(moved, default=1)
        return sites * site_scale(self.process, self.quantity, self.times[-1])

    def log_step(self, s: float) -> float:
        """About the most that one rare jump adds to ln e^{−sX}, beyond what it pays for being rare.

        Work and integrals build up only while the site stays as it is, and the chance of that decays at the rate
        with which sites relax. So a slow drive gains little from a single jump.
        """
        if not isinstance(self.quantity, Work | Integral):
            return abs(s) * self.step()
        rates = [rule.rate.bounds()[1].mean() / (2 if rule.acceptance else 1) for rule in self.process.model.rules]
        relaxation = min(filter(None, rates), default=0.0)
        t, gains = self._holding
        net = np.array([abs(s), -abs(s)])[:, None, None] * gains - relaxation * t[:, None]
        best = (net - np.minimum.accumulate(net, axis=1)).max(axis=(0, 1)).sum()
        return float(max(best, min(1.0, abs(s) * self.step())))

    def _conserved_molecules(self) -> bool:
        """Whether it is a weighted sum of occupation numbers that the start fixes and no rule changes."""
        lattice = self.process.lattice
        model = self.process.model
        local_sum = model.local_sum(self.quantity)
        if not isinstance(self.process.start, Occupied) or local_sum is None or not local_sum.on_sites:
            return False
        slopes = np.diff(local_sum.site_tables(lattice, max([2, *(len(term.table) for term in local_sum)])), axis=1)
        weights = np.broadcast_to(slopes[:, 0], lattice.size)
        changed = any((weights[rule.places.on(lattice)] @ rule.change).any() for rule in model.rules)
        return not changed and not np.ptp(slopes, axis=1).any()

    @cached_property
    def _holding(self) -> tuple[np.ndarray, np.ndarray]:
        """Times, and how much X can have gained by then from one site's being different; shape (times, terms)."""
        model = self.process.model
        end = self.times[-1]
        t = np.unique(np.concatenate([np.linspace(0, end, _HOLDING_TIMES), np.minimum(model.breaks(), end)]))
        if isinstance(self.quantity, Integral):
            terms = model.local_sum(self.quantity.of) or ()
            sizes = (np.abs(term.strength.bounds()).max(axis=0) * np.ptp(term.table) for term in terms)
            return t, t[:, None] * sum(map(self._on_one_site, (term.places for term in terms), sizes))
        basis = Basis(model)
        gains = [np.zeros(2 * len(t))]
        levels = np.stack([basis.work_levels(self.quantity, t, before) for before in (True, False)], axis=1)
        for term in model.energy:
            for strength, level in zip(basis.linear(term.strength).T, levels.reshape(-1, basis.size).T, strict=True):
                if strength.any() and np.ptp(level):
                    gains.append(self._on_one_site(term.places, np.abs(strength) * np.ptp(term.table)) * level)
        return np.repeat(t, 2), np.stack(gains, axis=1)

    def _on_one_site(self, places: Places, sizes: np.ndarray) -> float:
        """The greatest sum of the sizes of the places that hold a site."""
        sites = places.on(self.process.lattice)
        return float(np.bincount(sites.ravel(), np.broadcast_to(sizes[:, None], sites.shape).ravel()).max(initial=0.0))


def one_configuration(process: Process, times: tuple[float, ...]) -> np.ndarray:
    """Whether all paths are sure to be in the same configuration, shape (times, 1)."""
    fixed = isinstance(process.start, Occupied) or (_possible_at_start(process).sum(axis=1) == 1).all()
    return (np.array(times)[:, None] == 0) & fixed


def starts_within(process: Process, event: Event | None) -> bool:
    """Whether the event is sure to have happened at the start."""
    if isinstance(event, Threshold):
        if isinstance(process.start, Occupied) and (local_sum := process.model.local_sum(event.of)) is not None:
            start = np.broadcast_to(process.start.occupations, process.lattice.size).astype(np.int64)
            return bool(event.met(local_sum.values(process.lattice, start)))
        return bool(event.met(np.array(extremes(process, event.of, 0.0))).all())
    if not isinstance(event, AllIn | Pin):
        return False
    if isinstance(process.start, Occupied):
        sure = process.start.occupations == event.state
    else:
        possible = _possible_at_start(process)
        sure = ~(possible & (np.arange(possible.shape[1]) != event.state)).any(axis=1)
    return bool(
        sure[event.site] if isinstance(event, Pin) and event.site != EACH_SITE and len(sure) > 1 else sure.all()
    )


def _possible_at_start(process: Process) -> np.ndarray:
    """Shape (1 or sites, d)."""
    start = process.start
    return start.probabilities > 0 if isinstance(start, Product) else np.ones((1, process.model.d), bool)
