"""How many molecules a site can come to hold, by the conservation laws and the rate equations of its reactions."""

from functools import cached_property, lru_cache

import numpy as np

from hpcstoch.model.capping import species_of, starting_numbers
from hpcstoch.model.process import Process

HUGE = 1e6  # molecules on a site: a start above any fixed point that a cap could hold
_RELAXATIONS = 100.0  # times of the slowest reaction, after which a flow counts as settled
_DECADES = 4  # over which numbers that start at HUGE are followed, to see whether they blow up
_QUICKENING = 3.0  # of one decade's growth over the last's: 1 if it is exponential, and at least 10 in a blow-up
_MOST_STEPS = 2000  # of the integrator; a limit cycle has shown its size by then


class MeanField:
    """One well-mixed site whose rates are the lattice's mean, each at the height of its drive."""

    def __init__(self, process: Process) -> None:
        model, species = process.model, len(process.model.species)
        self._sites = max(process.lattice.size // species, 1)
        self._infinite = process.lattice.infinite
        self._start = np.broadcast_to(starting_numbers(process), self._sites * species).reshape(-1, species)
        self._reactions = []
        changes = [np.zeros(species)]
        for rule in model.rules:
            involved = species_of(process.lattice, rule, species)
            change = np.bincount(involved, rule.change, species).astype(float)
            if change.any():  # a hop changes no total
                self._reactions.append((float(rule.rate.bounds()[1].mean()), rule.propensities, involved))
                changes.append(change)
        self._changes = np.array(changes)[1:].T  # (species, reactions)

    @property
    def at_start(self) -> np.ndarray:
        """The most of each species that a site starts with."""
        return self._start.max(axis=0)

    @cached_property
    def limits(self) -> np.ndarray:
        """The most of each species that the conservation laws allow on the whole lattice; inf if they set none."""
        totals = self._start.sum(axis=0)
        most = np.array([self._most_of(one, totals, None)[one] for one in range(len(totals))])
        return np.where(self._infinite & (most > 0), np.inf, np.floor(most + 1e-6))

    def peak(self, duration: float | None) -> np.ndarray:
        """The most of each species on the way from the start, for so long or for good. Past HUGE it has exploded."""
        return self._flow(self._start.mean(axis=0), duration)[1].max(axis=0)

    @cached_property
    def highest_phase(self) -> np.ndarray:
        """The most of each species where the flow ends up from huge numbers. A rare path can get there, and stay."""
        mean = self._start.mean(axis=0)
        starts = (self._most_of(one, mean, HUGE / 2) for one in np.flatnonzero(np.isinf(self.limits)).tolist())
        flows = [self._flow(start, None)[1] for start in starts]
        return np.max([0 * mean, *(flow[-1] for flow in flows)], axis=0)

    @cached_property
    def blows_up(self) -> bool:
        """Whether numbers that a fluctuation, however rare, has made huge can then become infinite in a finite time."""
        growing = self._can_grow
        directions = [*np.eye(len(growing))[growing], growing] if growing.any() else []
        starts = (self._start.mean(axis=0) + HUGE * direction for direction in directions)
        return any(self._is_superlinear(start) and self._quickens(start) for start in starts)

    @property
    def _can_grow(self) -> np.ndarray:
        """The species that some reaction makes, whose reactants are there or can be made."""
        growing = np.zeros(len(self._changes), bool)
        for _ in growing:
            available = np.where(growing, HUGE, self._start.sum(axis=0))
            growing = (self._changes[:, self._rates(available) > 0] > 0).any(axis=1) | growing
        return growing

    def _is_superlinear(self, numbers: np.ndarray) -> bool:
        once, twice = (self._slopes(factor * numbers).sum() for factor in (1, 2))
        return bool(0 < _QUICKENING * once < twice)

    def _quickens(self, start: np.ndarray) -> bool:
        levels = HUGE * np.logspace(_DECADES - 2, _DECADES, 3)
        times, numbers = self._flow(start, None, levels[-1])
        most = np.maximum.accumulate(numbers.max(axis=1))
        if most[-1] <= levels[-1]:
            return False
        earlier, later = np.diff(np.interp(np.log(levels), np.log(most), times))
        return bool(earlier > _QUICKENING * later)

    def _most_of(self, species: int, start: np.ndarray, ceiling: float | None) -> np.ndarray:
        """The numbers with the most of one species to which any extents of the reactions lead."""
        from scipy.optimize import linprog

        if not self._changes[species].clip(min=0).any():
            return start.astype(float)
        rows = np.vstack([-self._changes, *([self._changes] if ceiling else [])])
        room = np.concatenate([start, *([np.maximum(ceiling - start, 0)] if ceiling else [])])
        best = linprog(-self._changes[species], rows, room)
        return start + self._changes @ best.x if best.success else np.full(len(start), np.inf)

    def _flow(self, start: np.ndarray, duration: float | None, ceiling: float = HUGE) -> tuple[np.ndarray, np.ndarray]:
        """The time of each step and the numbers then, (steps, species). It ends early if one passes the ceiling."""
        from scipy.integrate import LSODA

        slowest = min((rate for rate, _, _ in self._reactions if rate > 0), default=0.0)
        if not slowest or duration == 0:
            return np.zeros(1), start[None]
        solver = LSODA(
            lambda t, numbers: self._slopes(numbers.clip(0, 2 * ceiling)),
            0.0,
            start.astype(float),
            duration or _RELAXATIONS / slowest,
            rtol=1e-4,
            atol=1e-3,
        )
        times = [0.0]
        steps = [solver.y]
        while solver.status == "running" and len(steps) < _MOST_STEPS and steps[-1].max() <= ceiling:
            solver.step()
            times.append(solver.t)
            steps.append(solver.y.copy())
        return np.array(times), np.nan_to_num(np.array(steps), nan=np.inf).clip(min=0)

    def _slopes(self, numbers: np.ndarray) -> np.ndarray:
        return self._changes @ self._rates(numbers)

    def _rates(self, numbers: np.ndarray) -> np.ndarray:
        """A propensity is read between whole numbers along a straight line."""
        whole = numbers.astype(np.int64)
        rates = []
        for rate, propensities, involved in self._reactions:
            for propensity, one in zip(propensities, involved, strict=True):
                below, above = propensity(whole[one] + np.arange(2))
                rate *= below + (above - below) * (numbers[one] - whole[one])
            rates.append(rate)
        return np.array(rates)


@lru_cache(maxsize=64)
def mean_field_of(process: Process) -> MeanField:
    return MeanField(process)
