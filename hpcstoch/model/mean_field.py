"""How many molecules a site can come to hold, by the conservation laws and the rate equations of its reactions."""

import copy
from functools import cached_property, lru_cache

import numpy as np

from hpcstoch.model.capping import species_of, starting_numbers
from hpcstoch.model.process import Process, Stationary

HUGE = 1e6  # molecules on a site: a start above any fixed point that a cap could hold
_RELAXATIONS = 100.0  # times of the slowest reaction, after which a flow counts as settled
_DECADES = 4  # over which numbers that start at HUGE are followed, to see whether they blow up
_QUICKENING = 3.0  # of one decade's growth over the last's: 1 if it is exponential, and at least 10 in a blow-up
_SUPERLINEAR = 3.0  # the growth at twice the numbers, over that at once: 2 if it is linear, and 4 if quadratic
_MOST_SAMPLES = 2**18  # sites times moments at which the rates are looked at
_MOST_STEPS = 2000  # of the integrator; a limit cycle has shown its size by then


class MeanField:
    """One well-mixed site whose rates are the lattice's mean, each at the height of its drive."""

    def __init__(self, process: Process) -> None:
        model, species = process.model, len(process.model.species)
        self._sites = max(process.lattice.size // species, 1)
        self._start = np.broadcast_to(starting_numbers(process), self._sites * species).reshape(-1, species)
        self._process = process
        self._parameters = []
        self._reactions = []
        changes = [np.zeros(species)]
        for rule in model.rules:
            involved = species_of(process.lattice, rule, species)
            change = np.bincount(involved, rule.change, species).astype(float)
            if change.any():  # a hop changes no total
                self._parameters.append(rule.rate)
                self._reactions.append((rule.propensities, involved))
                changes.append(change)
        self._changes = np.array(changes)[1:].T  # (species, reactions)
        self._constants = np.array([rate.bounds()[1].mean() for rate in self._parameters])

    @property
    def at_start(self) -> np.ndarray:
        """The most of each species that a site starts with."""
        return self._start.max(axis=0)

    @cached_property
    def limits(self) -> np.ndarray:
        """The most of each species that the conservation laws allow on the whole lattice; inf if they set none."""
        totals = self._start.sum(axis=0)
        most = np.array([self._most_of(one, totals, None)[one] for one in range(len(totals))])
        return np.where(self._process.lattice.infinite & (most > 0), np.inf, np.floor(most + 1e-6))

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

    def exploding(self, end: float) -> np.ndarray:
        """The species that a fluctuation, however rare, can take to infinity on some site by this time."""
        found = np.zeros(len(self._changes), bool)
        for constants in self._regimes(end):
            there = copy.copy(self)
            there._constants = constants
            # The conservation laws cost a linear program, so they are asked only once there is a suspect.
            if any(map(there._is_superlinear, there._huge_starts(np.inf))):
                for start in filter(there._is_superlinear, there._huge_starts(self.limits)):
                    found |= there._blowing_up(start)
        return found

    def _regimes(self, end: float) -> list[np.ndarray]:
        """The mean rate constants of each set of sites and times at which the same reactions are on."""
        breaks = self._process.model.breaks()
        edges = np.append(breaks[breaks < end], min(end, breaks[-1] + 1))
        times = (edges[1:] + edges[:-1]) / 2
        places = max((len(rate.base) for rate in self._parameters), default=1)
        times = times[:: 1 + len(times) * places // _MOST_SAMPLES]
        columns = []
        for rate in self._parameters:
            values = rate(times)
            if isinstance(self._process.start, Stationary):
                values = np.vstack([rate(0.0, before=True), values])
            columns.append(values if values.shape[1] == self._sites else values.mean(axis=1, keepdims=True))
        if not columns:
            return []
        constants = np.stack(np.broadcast_arrays(*columns), axis=2).reshape(-1, len(columns))
        regime = np.unique(constants > 0, axis=0, return_inverse=True)[1].ravel()
        return [constants[regime == each].mean(axis=0) for each in np.unique(regime)]

    def _huge_starts(self, limits: np.ndarray | float) -> list[np.ndarray]:
        """With each species that can be made at its most, and with all of them. Those with a limit always are."""
        most = np.broadcast_to(np.minimum(limits, HUGE), len(self._changes))
        growing = self._can_grow(most)
        unbounded = growing & (most == HUGE)
        usual = np.where(growing & ~unbounded, most, self._start.mean(axis=0))
        directions = [*np.eye(len(most))[unbounded], unbounded] if unbounded.any() else []
        return [usual + HUGE * direction for direction in directions]

    def _can_grow(self, most: np.ndarray) -> np.ndarray:
        """The species that some reaction makes, whose reactants are there or can be made."""
        growing = np.zeros(len(most), bool)
        for _ in range(len(most)):  # each round finds a further species, or the last has found them all
            available = np.where(growing, most, self._start.sum(axis=0))
            growing |= (self._changes[:, self._rates(available) > 0] > 0).any(axis=1)
        return growing

    def _is_superlinear(self, numbers: np.ndarray) -> bool:
        once, twice = (self._slopes(factor * numbers) for factor in (1, 2))
        return bool(((once > 0) & (twice > _SUPERLINEAR * once)).any())

    def _blowing_up(self, start: np.ndarray) -> np.ndarray:
        """The species that are huge in the end, if the flow from there quickens from decade to decade."""
        levels = HUGE * np.logspace(_DECADES - 2, _DECADES, 3)
        times, numbers = self._flow(start, None, levels[-1])
        most = np.maximum.accumulate(numbers.max(axis=1))
        if most[-1] <= levels[-1]:
            return np.zeros(len(start), bool)
        earlier, later = np.diff(np.interp(np.log(levels), np.log(most), times))
        return np.asarray((numbers[-1] > levels[0]) & (earlier > _QUICKENING * later))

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

        slowest = min(self._constants[self._constants > 0], default=0.0)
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
        for rate, (propensities, involved) in zip(self._constants.tolist(), self._reactions, strict=True):
            for propensity, one in zip(propensities, involved, strict=True):
                below, above = propensity(whole[one] + np.arange(2))
                rate *= below + (above - below) * (numbers[one] - whole[one])
            rates.append(rate)
        return np.array(rates)


@lru_cache(maxsize=64)
def mean_field_of(process: Process) -> MeanField:
    return MeanField(process)
