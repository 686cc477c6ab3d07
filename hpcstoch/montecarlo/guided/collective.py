"""The collective guide φ(n, t): any function of one coordinate, which can know of a droplet or an extinction.

A survey walks over every value of n, barriers levelled, and finds the mean rates up and down at each. The backward
equation of that birth-and-death process is then solved whole, so no branch can be missed for want of samples. A range
of n that is κ times too long is shrunk, with its rates, by κ, and ln ψ is stretched again, as large deviations scale.
"""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.quantities import Count, Pin
from hpcstoch.model.rule import HEAT
from hpcstoch.montecarlo.guided.guide import Guide, slices
from hpcstoch.montecarlo.guided.kernels import learning
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.montecarlo.walker.quantities import as_threshold
from hpcstoch.operators.jumps import fixed_increments

_MOST_VALUES = 257  # of n in the model
_SURVEYS = 7  # times at which a driven model is surveyed
_SURVEY_STEPS = 30_000  # the least in each of those; a model that is not driven gets four times as many
_CROSSINGS = 16  # of the range of n in a survey, if a drift within the next range gives them
_DRIFTS = (0.05, 0.7)
_MOST_STEPS = (
    5 * 10**7
)  # of the backward equation, times its values; a longer time is cut short, which costs only variance
_OUT_OF_BOUNDS = 50.0  # what ln ψ loses with each step into the wrong side of an event
_BARRED = 20.0  # and with the one state of one site that ends a path, whatever n is
_SPARE_RATE = 1.1  # single configurations may outrun the mean rate at their n by this factor
_SLICES_PER_FOLD = 3.0  # ψ changes as a power of the time that is left
_ENDLESS_CYCLES = 16  # of a drive, which stand for all that are to come
_ENDLESS_STRETCH = 1000.0  # likewise, without a drive
_NO_RATE = 1e-200

# The columns of a survey's table: ln of the mean rates down and up; the rate at which the tilted jumps add weight;
# whether all paths stop there; whether the ending holds; and the means of the walker's sums.
_DOWN, _UP, _EXCESS, _STOPS, _HOLDS, _SUMS = range(6)


def survey_times(layout: Layout) -> np.ndarray:
    count = _SURVEYS if layout.basis.curves and layout.target.time else 1
    return np.linspace(0, layout.target.time * (1 - 1e-9), count)


def _energy_levels(layout: Layout) -> np.ndarray:
    """What a guide multiplies each part of the energy by, so as to undo a tilt of the heat or the entropy.

    Along a path those add up to a change of the energy, which depends on the way only through the drives. Tilting each
    jump by them would favour the cheapest way over a barrier far too much.
    """
    target = layout.target
    model = layout.model
    quantity = target.quantity
    middle = target.time / 2
    varies = isinstance(quantity, Count) and fixed_increments(model, quantity) is None
    if not isinstance(quantity, Count) or not varies or quantity.sites or (model.freezes and quantity.name != HEAT):
        return np.zeros(layout.basis.size)
    return target.s * (1.0 if quantity.name == HEAT else -model.betas(middle).mean()) * layout.basis.levels(middle)


def _fixed_tables(layout: Layout) -> np.ndarray:
    """The local part of a collective guide. It also keeps survivors from an event of one site, whatever n is."""
    target = layout.target
    tables = layout.features.vectors(layout.model.energy) @ _energy_levels(layout)
    if isinstance(target.until, Pin) and not target.met:
        indicator = layout.model.local_sum(as_threshold(target.until, layout.process.lattice, layout.model).of)
        tables -= _BARRED * layout.features.vector(indicator or LocalSum())
    return tables


def survey(layout: Layout, time: float, starts: np.ndarray, stream: np.ndarray) -> np.ndarray:
    """(values of n in the model, columns)."""
    assert layout.coordinate is not None
    values = layout.coordinate.count
    steps = max(_SURVEY_STEPS * (1 if layout.basis.curves else 4), 4 * values)
    drift = float(np.clip(_CROSSINGS * values / steps, *_DRIFTS))
    paths = layout.paths(starts)
    found = np.zeros((2, values, learning.SUMS + paths.sums.shape[1]))
    learning.survey(layout.engine(_fixed_tables(layout), (time, time)), paths, drift, steps, found, stream)
    stops = found[0, :, learning.TIME] == 0
    found = np.where(stops[:, None], found[1], found[0])
    seen = np.flatnonzero(found[:, learning.TIME])
    down, level, up, escape, holds, *sums = (found[seen, learning.DOWN :] / found[seen, : learning.DOWN]).T
    columns = [*np.log(np.maximum([down, up], _NO_RATE)), down + level + up - escape, stops[seen], holds, *sums]
    return _shrunk(np.array([np.interp(np.arange(values), seen, column) for column in columns])).T


def _shrunk(table: np.ndarray) -> np.ndarray:
    values = table.shape[1]
    if values <= _MOST_VALUES:
        return table
    centres = np.linspace(0, values - 1, _MOST_VALUES).round().astype(int)
    bins = (
        np.linspace(0, _MOST_VALUES - 1, values).round().astype(int)[1:-1]
    )  # a rate that vanishes at an end is no barrier
    members = np.bincount(bins, minlength=_MOST_VALUES)
    means = np.array([np.bincount(bins, column[1:-1], _MOST_VALUES) for column in table]) / members.clip(min=1)
    shrunk = np.where(members, means, table[:, centres])
    shrunk[[_STOPS, _HOLDS]] = table[[_STOPS, _HOLDS]][:, centres]
    return shrunk


def _distance(inside: np.ndarray) -> np.ndarray:
    """From each value of n to the nearest that is inside; 0 if none is."""
    values = np.arange(len(inside))
    return np.abs(values[:, None] - values[inside]).min(axis=1) if inside.any() else np.zeros(len(inside))


class BirthAndDeath:
    """The model of n, from the tables of all surveys."""

    def __init__(self, layout: Layout, tables: np.ndarray) -> None:
        assert layout.coordinate is not None
        self._layout = layout
        self._target = layout.target
        self._tables = tables
        self._times = survey_times(layout)
        self._count = tables.shape[1]
        self._kappa = (layout.coordinate.count - 1) / (self._count - 1)
        self._stops = tables[..., _STOPS].min(axis=0) > 0.5

    def _at(self, time: float) -> np.ndarray:
        return np.tensordot([np.interp(time, self._times, row) for row in np.eye(len(self._times))], self._tables, 1)

    def _tilt(self, time: float, change: np.ndarray) -> np.ndarray:
        """−s·X/κ at each n, for a change of what multiplies X's parts."""
        target = self._target
        if target.quantity is None:
            return np.zeros(self._count)
        return -target.s * self._layout.parts(target.quantity, self._at(time)[:, _SUMS:]) @ change / self._kappa

    def _rates(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Down, up, and of the weight's growth, in the shrunk model."""
        middle = (start + end) / 2
        table = self._at(middle)
        down, up = np.exp(table[:, [_DOWN, _UP]].T) / self._kappa * ~self._stops
        down[0] = up[-1] = 0.0
        growth = table[:, _EXCESS] / self._kappa + self._tilt(middle, self._layout.gain(start, end)) / (end - start)
        return down, up, growth * ~self._stops

    def _final(self) -> np.ndarray:
        target = self._target
        table = self._at(target.time)
        phi = -_OUT_OF_BOUNDS * _distance(self._stops == target.met)
        if target.quantity is not None:
            phi -= self._layout.parts(target.quantity, table[:, _SUMS:]) @ _energy_levels(self._layout) / self._kappa
        if target.ending is not None:
            phi -= _OUT_OF_BOUNDS * _distance((table[:, _HOLDS] > 0.5) & ~self._stops)
        if target.a:
            parts = self._layout.parts(target.final_sum, table[:, _SUMS:])
            phi += target.a * parts @ self._layout.basis.levels(target.time) / self._kappa
        return phi

    def _grid(self, variance: float) -> np.ndarray:
        layout = self._layout
        end = self._target.time
        if self._target.endless or not end:
            return slices(layout, variance)
        quickest = max(np.exp(self._tables[..., [_DOWN, _UP]]).max() / (self._count - 1) / self._kappa, 1e-300)
        left = np.append(np.geomspace(end, min(0.02 / quickest, end / 8), 32), 0)
        width = max(1, np.sqrt(self._kappa * self._count) / 4)
        return slices(
            layout, variance + 4, end - left, np.full(32, _SLICES_PER_FOLD * np.log(left[0] / left[1]) * width)
        )

    def _back(self, phi: np.ndarray, rates: tuple[np.ndarray, ...], length: float, most_steps: float) -> np.ndarray:
        """φ that much earlier."""
        down, up, growth = rates
        leaving = down + up + growth.max() - growth
        steps = int(np.clip(3 * length * leaving.max(), 8, most_steps / self._count + 8))
        step = min(length / steps, 0.9 / max(leaving.max(), 1e-300))
        ratios = np.exp(np.diff(phi).clip(-200, 200))
        learning.birth_and_death(ratios, step * down, 1 - step * leaving, step * up, steps)
        phi = np.append(0, np.cumsum(np.log(ratios)))
        if not self._target.met and self._stops.any() and not self._stops.all():
            alive = np.flatnonzero(~self._stops)
            phi = phi[np.arange(self._count).clip(alive[0], alive[-1])] - _OUT_OF_BOUNDS * _distance(~self._stops)
        return phi

    def _added(self, phi: np.ndarray, down: np.ndarray, up: np.ndarray) -> np.ndarray:
        ratios = np.exp(np.diff(phi).clip(-60, 60))
        excess = up * (np.append(ratios, 1) - 1) + down * (np.append(1, 1 / ratios) - 1)
        return _SPARE_RATE * self._kappa * excess.clip(min=0)

    def guide(self, variance: float) -> Guide:
        """In slices that suit paths of this variance."""
        layout = self._layout
        target = self._target
        grid = self._grid(variance)
        theta = _fixed_tables(layout)[None]
        phi = self._final()
        if target.endless and not layout.basis.curves:
            rates = self._rates(0.0, target.time)
            phi = self._back(phi, rates, _ENDLESS_STRETCH * target.time, _MOST_STEPS)
            return Guide(np.zeros(1), theta, self._kappa * phi[None], self._added(phi, *rates[:2])[None], grid)
        cycles = _ENDLESS_CYCLES if target.endless else 1
        ends = grid[grid <= target.time]
        most_steps = _MOST_STEPS / cycles / len(ends) / 2
        for _ in range(cycles):
            knots = [(target.time, 0 * phi, 0 * phi)] * (target.time < target.end)
            for start, end in zip(ends[-2::-1], ends[:0:-1], strict=True):
                rates = self._rates(start, end)
                phi = self._back(phi + self._tilt(end, layout.sudden(end)), rates, (end - start) / 2, most_steps)
                knots.append(((start + end) / 2, phi, self._added(phi, *rates[:2])))
                phi = self._back(phi, rates, (end - start) / 2, most_steps)
        knots.append((0.0, phi + self._tilt(0.0, layout.sudden(0.0)), 0 * phi))
        times, phis, added = (np.array(column[::-1]) for column in zip(*knots, strict=True))
        return Guide(times, theta, self._kappa * phis, added, grid)

    def gap(self, coordinates: np.ndarray) -> float:
        """Between the two leading eigenvalues, at the mean of the drives, among the n that these can reach."""
        ends = np.linspace(0, self._target.time, len(self._times) + 1)
        down, up, growth = np.mean([self._rates(*ends[index : index + 2]) for index in range(len(self._times))], axis=0)
        at = np.rint(coordinates * (self._count - 1)).astype(int)
        low = np.flatnonzero(down[: at.min() + 1] < _NO_RATE**0.75).max()
        high = at.max() + np.flatnonzero(up[at.max() :] < _NO_RATE**0.75).min()
        if high == low:
            return np.inf
        beside = np.sqrt(up[low:high] * down[low + 1 : high + 1])
        return float(np.diff(eigvalsh_tridiagonal((growth - down - up)[low : high + 1], beside)[-2:])[0])
