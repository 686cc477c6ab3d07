"""A target laid out for the kernels, for one kind of guide."""

from functools import cached_property, lru_cache

import numpy as np

from hpcstoch.model.quantities import Count, Integral, Quantity, Work
from hpcstoch.model.rule import ACTIVITY
from hpcstoch.montecarlo.guided.features import Features
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.kernels.memory import fill_keys, fill_tallies
from hpcstoch.montecarlo.guided.kernels.tables import Engine, Keys, Memory, Paths, Steering
from hpcstoch.montecarlo.guided.overlaps import in_overlaps
from hpcstoch.montecarlo.guided.spots import Grouping, new_memory, site_keys
from hpcstoch.montecarlo.guided.target import Kind, Target
from hpcstoch.montecarlo.kernels.tables import NONE
from hpcstoch.montecarlo.pace import most_jumps
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.windows import swings_of
from hpcstoch.operators.jumps import fixed_increments

_SECONDS_PER_LOOKUP = 5e-9  # roughly; work is counted, never timed, so that results do not depend on the machine
# Unbounded numbers are taken to run away in a path that makes this many jumps, plus so many for each that the start's
# numbers suggest.
_RUNAWAY_JUMPS = 2e6
_RUNAWAY_FACTOR = 100.0
_STEEPEST = 60.0  # of a collective guide's step in a rate, as in the kernels


class Layout:
    """Everything here is in the names of `renaming`."""

    def __init__(self, target: Target, kind: Kind) -> None:
        self.renaming = in_overlaps(target)
        self.target = target = self.renaming.target
        self.process = target.process
        self.model = model = target.process.model
        self.size = target.process.lattice.size
        self.coordinate = target.coordinates[kind] if isinstance(kind, int) else None
        self.features = Features(target, kind == "local", self.coordinate)
        kept = [target.quantity or Count(ACTIVITY), *(each.sum for each in target.coordinates)]
        if self.coordinate is not None and target.a:
            kept.append(target.final_sum)
        self.dynamics = Dynamics(self.process.lattice, model, kept, target.events, most_classes=0)
        self.basis = self.dynamics.basis
        self.grouping = Grouping(self.dynamics, target.quantity)
        self.spots = self.grouping.spots
        self.memory = new_memory(len(self.spots.sites), self.spots.slots, self.spots.sites.shape[1])
        self._keys = self.grouping.keys(self.features)
        computed = self.dynamics.tables.computed
        no_leaves = computed._replace(counter_leaf=np.full_like(computed.counter_leaf, NONE))
        self._tables = self.dynamics.tables._replace(computed=no_leaves)
        self._walker = self.dynamics.new_walker()._replace(is_stale=np.zeros(0, bool), fields=np.zeros((0, 0, 0)))
        self.coordinate_vector = self.features.vector(self.coordinate.sum) if self.coordinate else np.zeros(1)
        self.most_jumps = np.inf
        if model.unbounded:
            self.most_jumps = _RUNAWAY_JUMPS + _RUNAWAY_FACTOR * most_jumps(self.process, target.end)

    @cached_property
    def site_keys(self) -> Keys:
        return site_keys(self.process.lattice, self.features)

    @cached_property
    def site_memory(self) -> Memory:
        return new_memory(self.size, self.model.d, 1)

    def lookups(self) -> np.ndarray:
        """The work so far: of walking, and of working out rates, which paths that run together share."""
        counts = self.memory.counts + (self.site_memory.counts if "site_memory" in vars(self) else 0)
        return counts[[t.WALKING, t.FILLING]]

    @staticmethod
    def seconds(lookups: np.ndarray) -> np.ndarray:
        return lookups * _SECONDS_PER_LOOKUP

    def engine(
        self,
        theta: np.ndarray,
        span: tuple[float, float],
        share: float = 1.0,
        phi: np.ndarray | None = None,
        added: np.ndarray | None = None,
    ) -> Engine:
        """For a slice, or an instant, under a `share` of the tilt. `added` is the rate that φ usually adds."""
        start, end = span
        target = self.target
        levels = self.basis.levels([start, (start + end) / 2])
        levels = np.vstack([levels, self.basis.levels(end, before=end > start)])
        levels = np.vstack([levels, levels.min(axis=0), levels.max(axis=0), levels[t.MIDDLE]])
        s = share * target.s if start < target.time or target.endless else 0.0
        phi = self.on_all_values(np.zeros(1) if phi is None else phi)
        steps = np.exp(np.diff(phi).clip(-_STEEPEST, _STEEPEST))
        added = self.on_all_values(np.zeros(1) if added is None else added)
        steering = Steering(
            start=float(start),
            end=float(end),
            driven=bool((levels[t.LOW] != levels[t.HIGH]).any()),
            levels=levels,
            guide=self.features.terms._replace(tables=np.array(theta, float)),
            coordinate=self.features.terms._replace(tables=self.coordinate_vector),
            column=self.dynamics.column(self.coordinate.sum) if self.coordinate else NONE,
            low=float(self.coordinate.low) if self.coordinate else 0.0,
            phi=phi,
            boosts=np.column_stack([np.append(1, 1 / steps), np.append(steps, 1), added]),
            s=float(s),
            rule_tilt=np.exp((-s * self._increments).clip(-_STEEPEST, _STEEPEST)),
            varies=bool(s) and self._varies,
            stops=target.until is not None and start < target.time,
            most_jumps=float(self.most_jumps),
            values=np.array(() if self.model.unbounded else self.model.values, float),
            scratch=np.zeros(1),
        )
        return Engine(self._tables, self._walker, self.spots, self._keys, self.memory, steering)

    @cached_property
    def _varies(self) -> bool:
        """Whether what a jump adds to X depends on more than its rule."""
        quantity = self.target.quantity
        return isinstance(quantity, Count) and bool(quantity.sites or fixed_increments(self.model, quantity) is None)

    @cached_property
    def _increments(self) -> np.ndarray:
        return self._tables.quantities.fixed[:, 0] * (not self._varies)

    def paths(self, states: np.ndarray, sums: np.ndarray | None = None, ledger: np.ndarray | None = None) -> Paths:
        """New ones in these configurations, or else saved ones, whose arrays they go on changing."""
        count = len(states)
        if ledger is None:
            states = np.array(states, np.int32, order="C")
            ledger = np.zeros((count, t.JUMPS + 1))
            ledger[:, t.STOPPED] = np.inf
        found = Paths(
            states=states,
            keys=np.empty((count, len(self.spots.sites)), np.uint64),
            sums=np.zeros((count, len(self._walker.sums))) if sums is None else sums,
            counters=np.zeros((count, len(self._walker.counters)), np.int32),
            ledger=ledger,
            areas=np.zeros((count, 0)),
        )
        fill_keys(self._keys, states, found.keys)
        computed = self._tables.computed
        unknown = found.sums[: count * (sums is None)]  # the rounding of saved ones depends on their past
        fill_tallies(self._tables.quantities.terms, computed.counters, computed.states, states, unknown, found.counters)
        return found

    def on_all_values(self, some: np.ndarray) -> np.ndarray:
        """At every n, from values that are evenly spaced over its range."""
        count = self.coordinate.count if self.coordinate else 1
        return np.interp(np.arange(count) * ((len(some) - 1) / max(count - 1, 1)), np.arange(len(some)), some)

    def parts(self, quantity: Quantity, sums: np.ndarray) -> np.ndarray:
        """What each level multiplies in a quantity, (…, levels), from the walker's sums, (…, columns)."""
        columns = self._tables.quantities.columns[self.dynamics.number(quantity)]
        return np.concatenate([sums, np.zeros((*sums.shape[:-1], 1))], axis=-1)[..., columns]

    def coordinates(self, sums: np.ndarray) -> np.ndarray:
        """Each of the target's, from 0 to 1: (paths, coordinates)."""
        found = np.zeros((len(sums), len(self.target.coordinates)))
        for index, each in enumerate(self.target.coordinates):
            found[:, index] = (sums[:, self.dynamics.column(each.sum)] - each.low) / (each.count - 1)
        return found.clip(0, 1)

    # A work or an integral X is ∫ Σ part·du over its `parts`. The next three give u's changes.

    def growth(self, time: float) -> np.ndarray:
        """du/dt."""
        if isinstance(self.target.quantity, Integral):
            return self.basis.levels(time)
        return self.basis.work_slopes(self.target.quantity, time)

    def gain(self, start: float, end: float) -> np.ndarray:
        """Between two times with no break between them; roughly, for the integral of a driven energy."""
        quantity = self.target.quantity
        if isinstance(quantity, Integral):
            return (end - start) * self.growth((start + end) / 2)
        return self.basis.work_levels(quantity, end, before=True) - self.basis.work_levels(quantity, start)

    def sudden(self, time: float) -> np.ndarray:
        """At one time."""
        quantity = self.target.quantity
        if not isinstance(quantity, Work) or time not in self._breaks:
            return np.zeros(self.basis.size)
        return self.basis.work_levels(quantity, time) - self.basis.work_levels(quantity, time, before=True)

    @cached_property
    def _breaks(self) -> set[float]:
        return set(self.model.breaks().tolist())

    def drive_changes(self, times: np.ndarray) -> np.ndarray:
        """Between successive times, roughly the most that the drives change the logarithm of a typical rate."""
        steps = np.abs(self.basis.levels(times[1:], before=True) - self.basis.levels(times[:-1]))
        return (steps @ self._swings / 2).clip(max=2.0)

    @cached_property
    def _swings(self) -> np.ndarray:
        uphill = np.zeros(self.basis.size)
        in_amplitudes = np.zeros(self.basis.size, bool)
        for term in self.dynamics.energy:
            uphill[term.column] += (
                np.ptp(term.table) * np.abs(term.strength).max() * max(term.sites.size / self.size, 1)
            )
        placed = [each for group in self.dynamics.groups for each in group.placed]
        uphill += np.max([0 * uphill, *(np.abs(each.force).max(axis=0) for each in placed)], axis=0)
        for each in placed:
            in_amplitudes |= each.amplitude.any(axis=0)
        return swings_of(self.basis, uphill * any(each.rule.acceptance for each in placed), in_amplitudes)


@lru_cache(maxsize=3)
def layout_of(target: Target, kind: Kind) -> Layout:
    return Layout(target, kind)
