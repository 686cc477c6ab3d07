"""What is known of a sum over a path without sampling it. This limits the harm that unseen paths can do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcstoch.model.lattice import Places
from hpcstoch.model.process import Process, Product
from hpcstoch.model.quantities import MAGNETIZATION, AllIn, Count, Event, Integral, Pin, Quantity, Threshold, Work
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
        return np.equal(*self.bounds()) | one_configuration(self.process, self.times)

    def step(self) -> float:
        """About the most that one jump changes X."""
        model = self.process.model
        if self.quantity == MAGNETIZATION:
            return float(np.ptp(model.values)) * max([1, *(jump.places.width for jump in model.jumps)])
        if isinstance(self.quantity, Count):
            return site_scale(self.process, self.quantity, self.times[-1])
        return float(np.ptp(self._holding[1], axis=0).sum())

    def log_step(self, s: float) -> float:
        """About the most that one rare jump adds to ln e^{−sX}, beyond what it pays for being rare.

        Work and integrals build up only while the site stays as it is, and the chance of that decays at the rate
        with which sites relax. So a slow drive gains little from a single jump.
        """
        if not isinstance(self.quantity, Work | Integral):
            return abs(s) * self.step()
        model = self.process.model
        rates = [float(jump.rate.bounds()[1].mean()) for jump in model.jumps]
        relaxation = model.thermal.rate / 2 if model.thermal else min(filter(None, rates), default=0.0)
        t, gains = self._holding
        net = np.array([abs(s), -abs(s)])[:, None, None] * gains - relaxation * t[:, None]
        best = (net - np.minimum.accumulate(net, axis=1)).max(axis=(0, 1)).sum()
        return float(max(best, min(1.0, abs(s) * self.step())))

    @cached_property
    def _holding(self) -> tuple[np.ndarray, np.ndarray]:
        """Times, and how much X can have gained by then from one site's being different; shape (times, terms)."""
        lattice, model, end = self.process.lattice, self.process.model, self.times[-1]
        t = np.unique(np.concatenate([np.linspace(0, end, _HOLDING_TIMES), np.minimum(model.breaks(), end)]))

        def site_effect(places: Places, strength: np.ndarray, table: np.ndarray) -> float:
            sites = places.on(lattice)
            strengths = np.broadcast_to(np.abs(strength)[:, None], sites.shape)
            return float(np.bincount(sites.ravel(), strengths.ravel()).max(initial=0.0) * np.ptp(table))

        if isinstance(self.quantity, Integral):
            return t, t[:, None] * site_effect(self.quantity.places, np.ones(1), self.quantity.table)
        basis, gains = Basis(model), [np.zeros(2 * len(t))]
        levels = np.stack([basis.work_levels(self.quantity, t, before) for before in (True, False)], axis=1)
        for term in model.energy:
            for strength, level in zip(basis.linear(term.strength).T, levels.reshape(-1, basis.size).T, strict=True):
                gains.append(site_effect(term.places, strength, term.table) * level)
        return np.repeat(t, 2), np.stack(gains, axis=1)


def one_configuration(process: Process, times: tuple[float, ...]) -> np.ndarray:
    """Whether all paths are sure to be in the same configuration, shape (times, 1)."""
    return (np.array(times)[:, None] == 0) & (_possible_at_start(process).sum(axis=1) == 1).all()


def starts_within(process: Process, event: Event | None) -> bool:
    """Whether the event is sure to have happened at the start."""
    possible = _possible_at_start(process)
    if isinstance(event, Threshold):
        return bool(event.met(np.array(extremes(process, event.of, 0.0))).all())
    if not isinstance(event, AllIn | Pin):
        return False
    sites = [event.site] if isinstance(event, Pin) and event.site != EACH_SITE and len(possible) > 1 else slice(None)
    return not np.delete(possible[sites], event.state, axis=1).any()


def _possible_at_start(process: Process) -> np.ndarray:
    """Shape (1 or sites, d)."""
    return (
        process.start.probabilities > 0 if isinstance(process.start, Product) else np.ones((1, process.model.d), bool)
    )
