"""Fitting the local guide θ(t), backwards in time.

The perfect guide obeys −∂ ln ψ/∂t = (guided rate − true rate − s·dX/dt) of the configuration. The right side is fitted
by the tables, in the differences that single jumps make to it, weighted by their guided rates. That is the norm in
which a guide's error becomes variance, and each configuration gives as many equations as it has jumps.
"""

from dataclasses import dataclass

import numpy as np

from hpcstoch.model.quantities import Work
from hpcstoch.montecarlo.guided import equations
from hpcstoch.montecarlo.guided.guide import Guide, slices
from hpcstoch.montecarlo.guided.kernels.learning import examine
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.planning.protocol import Arrays

# All of these change only the variance.
_FEWEST_CONFIGURATIONS = 6  # of a station; each step passes over them all
_SITES_PER_EQUATION = 10
_STIRRED_SHARE = 0.25  # 0.2 and 0.5 do about as well
_MOST_STEPS = 3000  # of a pass; a stiffer problem gets a rougher guide
_SHORT_STEPS = 100  # after each break, which may be shorter by _FAR_SHORTER, as after a strong final tilt
_FAR_SHORTER = 1e-6
_MOST_KNOT_NUMBERS = 2**24
_STEADY_STEPS = 24  # an undriven guide that has not moved in this many steps is taken to stay
# The error of a log rate in one step: summed at random over the jumps of a path, and at least and at most.
_PATH_ERROR = 0.3
_TOLERANCES = (0.004, 0.02)
_MOST_MOVE = 1.0  # of a log rate in one station, whose equations are weighted by the rates at its entry
_MOST_CHANGE = 0.5  # of a log rate in one step
# The variance that holding the guide still in each slice may add: a floor, and a share of the rest.
_STAIRS_VARIANCE = 0.06
_STAIRS_SHARE = 0.15
_SECONDS_PER_SLOPE = 3e-4  # outside the kernels, and for each entry of the equations
_SECONDS_PER_ENTRY = 2e-8


@dataclass(frozen=True)
class Samples:
    """The configurations of paths at some times, from 0 to the end of the fit, and what those paths were like."""

    times: np.ndarray
    states: np.ndarray  # (times, paths, sites)
    variance: float
    jumps: float


class Station:
    """The fit's equations for a while, from configurations that the tilted paths have then."""

    def __init__(
        self,
        layout: Layout,
        share: float,
        states: np.ndarray,
        theta: np.ndarray,
        time: float,
        random: np.random.Generator,
    ) -> None:
        self._layout = layout
        self._share = share
        self._paths = layout.paths(states)
        states = self._paths.states
        rates = np.zeros((len(states), len(layout.spots.sites), layout.spots.slots))
        nothing = equations.flips(layout, states, 0, random)
        examine(layout.engine(theta, (time, time), share), self._paths, nothing, rates, np.zeros(0))
        self.rate = float(np.median(rates.sum(axis=(1, 2))))
        roots = np.sqrt(rates.ravel())  # picking by these gives rare jumps a hearing
        chances = np.minimum(roots * (equations.count(layout) / max(roots.sum(), 1e-300)), 1.0)
        picked = np.flatnonzero(random.random(len(chances)) < chances)
        self._moves = equations.jumps(layout, states, *np.unravel_index(picked, rates.shape))
        self._weights = rates.ravel()[picked] / chances[picked]
        self._weights *= len(picked) / max(self._weights.sum(), 1e-300)
        if _starts_in_many_classes(layout):
            crossings = equations.crossings(layout, states, equations.count(layout), random)
            weights = [self._weights, np.ones(len(crossings.path))]
            self._moves, self._weights = equations.merged([self._moves, crossings], weights)
        self._changes = equations.table_changes(layout, states, self._moves)
        self._solve = equations.least_squares(layout, self._changes, self._weights)
        self.latest: np.ndarray | None = None  # the slope at the end of the last step, which the next begins with
        self.seconds = 0.0  # spent outside the kernels, roughly

    def slope(self, theta: np.ndarray, time: float, source: np.ndarray) -> np.ndarray:
        """−dθ/dt, where `source` is the vector of −s·dX/dt."""
        wanted = np.empty(len(self._weights))
        engine = self._layout.engine(theta, (time, time), self._share)
        examine(engine, self._paths, self._moves, np.zeros((0, 0, 0)), wanted)
        self.seconds += _SECONDS_PER_SLOPE + _SECONDS_PER_ENTRY * self._changes.nnz
        return self._solve(wanted + self._changes @ source)

    def size(self, vector: np.ndarray) -> float:
        """The typical change that it makes to the logarithm of a rate."""
        return float(np.sqrt(self._weights @ (self._changes @ vector) ** 2 / max(len(self._weights), 1)))


def _stirred(states: np.ndarray, d: int, random: np.random.Generator) -> np.ndarray:
    """With some sites in random states.

    Resampled paths agree at most sites, and so do those at zero temperature. A steep pull would then be put down to
    any table nearby. A guide so misled can bar the likeliest explanation of what was seen, or the way out of a frozen
    configuration.
    """
    return np.where(random.random(states.shape) < _STIRRED_SHARE, random.integers(d, size=states.shape), states)


def _starts_in_many_classes(layout: Layout) -> bool:
    """Whether random starts may differ in ways that no jumps undo, as an epidemic's does in having any case at all.

    Jumps then do not tell what one start is worth beside another.
    """
    return layout.target.anneals and layout.process.start.numbers is None and not layout.model.mixes_freely


class Fit:
    """Of the guide for a share of the tilt. It goes from the end to 0, and can be saved between stations."""

    def __init__(self, layout: Layout, share: float, samples: Samples, state: Arrays) -> None:
        self._layout = layout
        self._target = target = layout.target
        self._share = share
        self._samples = samples
        self._tolerance = float(np.clip(_PATH_ERROR / np.sqrt(samples.jumps + 1), *_TOLERANCES))
        end = samples.times[-1]
        breaks = np.union1d(layout.model.breaks(), target.breaks)
        self._edges = np.union1d(samples.times, breaks[breaks <= end])
        of_quantity = layout.model.energy if isinstance(target.quantity, Work) else target.integrand
        self._parts = -share * target.s * layout.features.vectors(of_quantity)
        self.knots: list[float] = state["knots"].tolist()
        self.thetas = list(state["thetas"])
        self._stairs: list[float] = state["stairs"].tolist()
        self._step = float(state["step"])
        self._entered = int(state["entered"])  # the number of knots at the latest edge
        self.drift = float(
            state["drift"]
        )  # the variance that the latest station's change of θ would cause in unit time

    @classmethod
    def begin(cls, layout: Layout, share: float, samples: Samples, theta: np.ndarray) -> "Fit":
        end = samples.times[-1]
        state = {"knots": np.array([end]), "thetas": theta[None], "stairs": np.zeros(0), "step": np.array(end / 64)}
        fit = cls(layout, share, samples, state | {"entered": np.array(0), "drift": np.array(0.0)})
        fit._cross_edge()
        return fit

    def state(self) -> Arrays:
        lists = {"knots": self.knots, "thetas": self.thetas, "stairs": self._stairs}
        numbers = {"step": self._step, "entered": self._entered, "drift": self.drift}
        return {name: np.array(value) for name, value in (lists | numbers).items()}

    @property
    def done(self) -> bool:
        return self.knots[-1] == 0

    def station(self, random: np.random.Generator, seconds: float) -> float:
        """Go back to the previous samples, unless θ moves much or that is too much work. Returns the work done."""
        layout = self._layout
        samples = self._samples
        begun = layout.lookups()
        later = int(np.searchsorted(samples.times, self.knots[-1]))
        pooled = (
            samples.states
            if self._target.endless and not layout.basis.curves
            else samples.states[later - 1 : later + 1]
        )
        states = pooled.reshape(-1, layout.size)
        enough = _FEWEST_CONFIGURATIONS + _SITES_PER_EQUATION * equations.count(layout) // layout.size
        states = states[:: max(len(states) // enough, 1)]
        if (self._target.seen or layout.model.freezes) and not layout.model.unbounded:
            states = _stirred(np.resize(states, (max(enough, len(states)), layout.size)), layout.model.d, random)
        entry = self.knots[-1], self.thetas[-1]
        station = Station(layout, self._share, states, entry[1], self._inside(entry[0]), random)
        spent = 0.0
        while self.knots[-1] > samples.times[later - 1] and spent < seconds:
            self._take_step(station)
            spent = float(layout.seconds(layout.lookups() - begun).sum()) + station.seconds
            if not self._target.endless and station.size(self.thetas[-1] - entry[1]) > _MOST_MOVE:
                break
        self.drift = station.rate * station.size(self.thetas[-1] - entry[1]) ** 2
        return spent

    @property
    def _span(self) -> tuple[float, float]:
        """The edges between which the next step lies."""
        later = int(np.searchsorted(self._edges, self.knots[-1]))
        return self._edges[later - 1], self._edges[later]

    def _inside(self, time: float) -> float:
        start, end = self._span
        margin = 1e-9 * (end - start)
        return min(max(time, start + margin), end - margin)

    def _slope(self, station: Station, theta: np.ndarray, time: float) -> np.ndarray:
        time = self._inside(time)
        tilted = self._target.endless or time < self._target.time
        return station.slope(theta, time, tilted * self._parts @ self._layout.growth(time))

    def _take_step(self, station: Station) -> None:
        layout = self._layout
        start, end = self._span
        time = self.knots[-1]
        taken = len(self.knots) - self._entered
        shortest = (end - start) * len(self._edges) / max(_MOST_STEPS, 2 * len(self._edges))
        change, length = self._heun(
            station, min(self._step, time - start), shortest * (_FAR_SHORTER if taken < _SHORT_STEPS else 1)
        )
        if change is None:
            # The fit runs away or is too stiff, and the guide stands still up to the next edge. With unbounded numbers
            # it keeps what it has, so that the paths run away too if the sum is infinite.
            if not layout.model.unbounded:
                del self.knots[self._entered :], self.thetas[self._entered :], self._stairs[self._entered - 1 :]
            change = 0 * self.thetas[-1]
            taken = 0
            length = np.inf
            self._step = end - start
        steady = taken > _STEADY_STEPS and station.size(self.thetas[-1] - self.thetas[-_STEADY_STEPS]) < self._tolerance
        through = time - length <= start + 1e-9 * (end - start) or (steady and layout.basis.is_constant(start, end))
        time = start if through else time - length
        drive = layout.drive_changes(np.array([time, self.knots[-1]]))[0] / 3 if layout.basis.curves else 0.0
        variance = station.rate * (self.knots[-1] - time) * (station.size(change) ** 2 + drive**2) / 12
        self._add_knot(time, change, variance)
        if through:
            station.latest = None
            self._cross_edge()

    def _heun(self, station: Station, step: float, shortest: float) -> tuple[np.ndarray | None, float]:
        """One step back in time: the change of θ, or None if no step is short enough, and its length."""
        theta = self.thetas[-1]
        time = self.knots[-1]
        first = self._slope(station, theta, time) if station.latest is None else station.latest
        station.latest = None
        step = min(step, max(_MOST_CHANGE / max(station.size(first), 1e-300), shortest))
        while True:
            second = self._slope(station, theta + step * first, time - step)
            error = np.nan_to_num(step / 2 * station.size(second - first), nan=1e300)
            self._step = max(step * min(max(0.9 * np.sqrt(self._tolerance / max(error, 1e-300)), 0.2), 3.0), shortest)
            if error <= self._tolerance:
                station.latest = second
                return step * (first + second) / 2, step
            if step <= shortest:
                return None, step
            step = self._step

    def _add_knot(self, time: float, change: np.ndarray, variance: float) -> None:
        """`variance` is what one slice from there to the last knot would add; m slices add that over m²."""
        self.knots.append(time)
        self.thetas.append(self.thetas[-1] + change)
        self._stairs.append(variance ** (1 / 3))

    def _cross_edge(self) -> None:
        """The guide jumps by whatever weights the paths at this time."""
        layout = self._layout
        target = self._target
        time = self.knots[-1]
        jump = np.zeros(layout.features.size)
        if time <= target.time:
            jump += self._parts @ layout.sudden(time)
        if time == target.time and target.a:
            jump += self._share * target.a * layout.features.vectors(target.final_sum) @ layout.basis.levels(time)
        if time in target.observed:
            jump += self._share * layout.features.vector(target.observed[time])
        if np.abs(jump).max() > 1e-12:
            self._add_knot(time, jump, 0.0)
        self._entered = len(self.knots)

    def guide(self) -> Guide:
        layout = self._layout
        target = self._target
        knots = np.array(self.knots[::-1])
        thetas = np.array(self.thetas[::-1], np.float32)
        stairs = np.array(self._stairs[::-1])
        cycles = knots[-1] / target.end if target.endless else 1.0
        variance = self._samples.variance / cycles
        if target.endless and not layout.basis.curves:
            return Guide.local(knots[:1], thetas[:1], slices(layout, variance))
        # The fewest slices in all are in proportion to the cube roots of the variances.
        wanted = stairs * np.sqrt(stairs.sum() / (_STAIRS_VARIANCE + _STAIRS_SHARE * self._samples.variance))
        kept = (np.arange(len(knots)) % (1 + thetas.size // _MOST_KNOT_NUMBERS) == 0) | np.isin(knots, target.breaks)
        kept &= knots <= target.end
        return Guide.local(knots[kept], thetas[kept], slices(layout, variance, knots, wanted))
