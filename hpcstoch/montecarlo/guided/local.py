"""Fitting the local guide θ(t), backwards in time.

The perfect guide obeys −∂ ln ψ/∂t = (guided rate − true rate − s·dX/dt) of the configuration. The right side is fitted
by the terms, in the differences that single jumps make to it, weighted by their guided rates. That is the norm in which
a guide's error becomes variance, and each configuration gives as many equations as it has jumps.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import cg

from hpcstoch.montecarlo.guided.guide import Guide, breaks_of, slices
from hpcstoch.montecarlo.guided.kernels import learning, paths
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.layout import Layout

_EQUATIONS, _EQUATIONS_PER_UNKNOWN, _MOST_EQUATIONS = 500, 6, 100_000
_FEWEST_CONFIGURATIONS, _SITES_PER_EQUATION = 6, 10  # of a station; each step passes over them all
_MOST_DENSE = 400  # unknowns; more are found by conjugate gradients
# Each table is drawn towards zero as by this many equations, so the simplest terms explain what the data leave open.
_RIDGE_COMMON, _RIDGE_SHORT, _RIDGE_OTHER = 1e-4, 1e-2, 0.3
_MOST_STEPS = 3000  # in a pass; a stiffer problem gets a rougher guide
_SHORT_STEPS, _FAR_SHORTER = 100, 1e-6  # of a station, which may be far shorter still, as after a strong final tilt
_MOST_KNOT_NUMBERS = 2**24
_STEADY_STEPS = 24  # an undriven guide that has not moved in this many steps is taken to stay
# The error of a log rate in one step: summed at random over the jumps of a path, and at least and at most.
_PATH_ERROR, _TOLERANCES = 0.3, (0.004, 0.02)
_MOST_CHANGE = 0.5  # of a log rate in one step
_STAIRS_VARIANCE, _STAIRS_SHARE = 0.06, 0.15  # what holding the guide still may add: a floor, and a share of the rest

Span = tuple[float, float]
Random = np.random.Generator


def walkers_of(layout: Layout, states: np.ndarray) -> t.Walkers:
    walkers = t.Walkers(states, np.empty((len(states), len(layout.system.cells)), np.uint32), np.empty((0, 0)))
    paths.encode(layout.system, walkers)
    return walkers


def table_changes(layout: Layout, walkers: t.Walkers, jumps: np.ndarray) -> sparse.csr_matrix:
    """Row by row, what each (walker, cell, slot) adds to Σ vector[index of each term]."""
    cells = layout.system.cells[jumps[:, 1]].astype(np.int64)
    ends = np.append(0, np.cumsum(cells[:, t.END_TERM] - cells[:, t.FIRST_TERM]))
    found = np.empty((ends[-1], 2), np.int64)
    learning.table_changes(layout.system, walkers, jumps, found)
    return sparse.csr_matrix(
        (np.tile([-1.0, 1.0], len(found)), found.ravel(), 2 * ends), (len(jumps), layout.terms.size)
    )


def equation_count(layout: Layout) -> int:
    return min(_EQUATIONS + _EQUATIONS_PER_UNKNOWN * len(layout.terms.freedom[1]), _MOST_EQUATIONS)


def least_squares(
    layout: Layout, changes: sparse.csr_matrix, weights: np.ndarray, allowed: tuple[int, ...] | None = None
) -> Callable[[np.ndarray], np.ndarray]:
    """From wanted changes to the vector that best makes them, with only the tables of the `allowed` widths."""
    freedom, widths = layout.terms.freedom
    if allowed is not None:
        freedom, widths = freedom[:, np.isin(widths, allowed)], widths[np.isin(widths, allowed)]
    ridge = np.where(
        widths < 0, _RIDGE_COMMON, np.where((widths > 2) | layout.terms.individual, _RIDGE_OTHER, _RIDGE_SHORT)
    )
    design = changes @ freedom
    if len(widths) <= _MOST_DENSE:
        design = design.toarray()
        weighted = design.T * weights
        factor = linalg.cho_factor(weighted @ design + np.diag(ridge), check_finite=False)
        return lambda wanted: freedom @ linalg.cho_solve(factor, weighted @ wanted, check_finite=False)
    weighted = design.T.multiply(weights).tocsr()
    normal = (weighted @ design + sparse.diags(ridge)).tocsr()
    scales = sparse.diags(1 / normal.diagonal())
    return lambda wanted: freedom @ cg(normal, weighted @ wanted, rtol=2e-3, maxiter=60, M=scales)[0]


class Station:
    """The fit's equations between two times, from configurations that the tilted paths have there."""

    def __init__(
        self, layout: Layout, system: t.System, states: np.ndarray, theta: np.ndarray, span: Span, random: Random
    ) -> None:
        self.layout, self.system, self.walkers, self.span = layout, system, walkers_of(layout, states), span
        rates = np.zeros((len(states), len(system.cells), layout.slots))
        learning.all_rates(system, layout.slate(theta, time=span[1]), self.walkers, rates)
        self.rate = float(np.median(rates.sum(axis=(1, 2))))
        # Picking by the root of the rate gives rare jumps a hearing.
        roots = np.sqrt(rates.ravel())
        chances = np.minimum(roots * (equation_count(layout) / max(roots.sum(), 1e-300)), 1.0)
        picked = np.flatnonzero(random.random(len(chances)) < chances)
        self.jumps = np.column_stack(np.unravel_index(picked, rates.shape))
        self.weights = rates.ravel()[picked] / chances[picked]
        self.weights *= len(picked) / max(self.weights.sum(), 1e-300)
        self.changes = table_changes(layout, self.walkers, self.jumps)
        self._solve = least_squares(layout, self.changes, self.weights)

    def slope(self, theta: np.ndarray, time: float) -> np.ndarray:
        """−dθ/dt."""
        layout, wanted, time = self.layout, np.empty(len(self.jumps)), min(max(time, self.span[0]), self.span[1])
        growth = np.append(layout.basis.work_slopes(layout.target.quantity, time), 1)
        source = -self.system.s * layout.terms.diagonal[:, :-1] @ growth  # −s·dX/dt
        learning.excess_changes(self.system, layout.slate(theta, time=time), self.walkers, self.jumps, wanted)
        return self._solve(wanted + self.changes @ source)

    def size(self, vector: np.ndarray) -> float:
        """The typical change that it makes to the logarithm of a rate."""
        return float(np.sqrt(self.weights @ (self.changes @ vector) ** 2 / max(len(self.weights), 1)))


def fit(
    layout: Layout, share: float, samples: list[tuple[float, np.ndarray]], variance: float, jumps: float, random: Random
) -> Guide:
    """The guide for this share of the tilt, from (time, states) along paths of this variance and so many jumps."""
    target, basis, diagonal = layout.target, layout.basis, layout.terms.diagonal
    system = layout.system._replace(s=share * target.s)
    tolerance = float(np.clip(_PATH_ERROR / np.sqrt(jumps + 1), *_TOLERANCES))
    times, breaks = np.array([time for time, _ in samples]), breaks_of(layout)
    edges, theta = np.union1d(times, breaks), share * target.a * diagonal[:, -1]
    knots, thetas, stairs, step = [target.time], [theta], [], target.time / 64
    enough = _FEWEST_CONFIGURATIONS + _SITES_PER_EQUATION * equation_count(layout) // layout.size

    def add_jump(time: float) -> None:
        change = basis.work_levels(target.quantity, time) - basis.work_levels(target.quantity, time, before=True)
        if np.abs(change).max() > 1e-12:
            knots.append(time)
            thetas.append(thetas[-1] - system.s * diagonal[:, :-2] @ change)
            stairs.append(0.0)

    for start, end in zip(edges[-2::-1], edges[:0:-1], strict=True):
        add_jump(end)
        first, margin, time = int(np.searchsorted(times, start, side="right")) - 1, 1e-9 * (end - start), end
        recent: list[np.ndarray] = []
        states = np.concatenate([states for _, states in samples[first : first + 2]])
        states = states[:: max(len(states) // enough, 1)].copy()
        station = Station(layout, system, states, thetas[-1], (start + margin, end - margin), random)
        entered = len(knots)
        while time > start:
            theta, shortest = thetas[-1], (end - start) * len(edges) / _MOST_STEPS
            shortest *= _FAR_SHORTER if len(recent) < _SHORT_STEPS else 1
            change, length, step = _heun(station, theta, time, min(step, time - start), shortest, tolerance)
            if change is None:  # the fit runs away, or is too stiff: the guide stands still through this station
                del knots[entered:], thetas[entered:], stairs[entered - 1 :]
                theta, change, length, step = thetas[-1], 0 * theta, np.inf, end - start
            recent.append(theta)
            steady = len(recent) > _STEADY_STEPS and station.size(theta - recent[-_STEADY_STEPS]) < tolerance
            through = length >= time - start - margin or (steady and basis.is_constant(start, end))
            time = start if through else time - length
            drive = layout.drive_changes(np.array([time, knots[-1]]))[0][0] / 3 if basis.curves else 0.0
            stairs.append((station.rate * (knots[-1] - time) * (station.size(change) ** 2 + drive**2) / 12) ** (1 / 3))
            knots.append(time)
            thetas.append(theta + change)
    add_jump(0.0)
    # m slices in a step add stairs³/m² to the variance, so the fewest slices in all are in proportion to `stairs`.
    wanted = np.array(stairs[::-1]) * np.sqrt(sum(stairs) / (_STAIRS_VARIANCE + _STAIRS_SHARE * variance))
    at = np.array(knots[::-1])
    kept = (np.arange(len(at)) % (1 + len(at) * len(theta) // _MOST_KNOT_NUMBERS) == 0) | np.isin(at, breaks)
    flat, grid = np.zeros((1, 2)), slices(layout, variance, at, wanted)
    return Guide(at[kept], np.array(thetas[::-1], np.float32)[kept], flat, flat, grid)


def _heun(
    station: Station, theta: np.ndarray, time: float, step: float, shortest: float, tolerance: float
) -> tuple[np.ndarray | None, float, float]:
    """One step back in time: the change of θ, or None if no step is short enough; its length; a length for the next."""
    first = station.slope(theta, time)
    step = min(step, max(_MOST_CHANGE / max(station.size(first), 1e-300), shortest))
    while True:
        second = station.slope(theta + step * first, time - step)
        error = np.nan_to_num(step / 2 * station.size(second - first), nan=1e300)
        better = max(step * min(max(0.9 * np.sqrt(tolerance / max(error, 1e-300)), 0.2), 3.0), shortest)
        if error <= tolerance:
            return step * (first + second) / 2, step, better
        if step <= shortest:
            return None, step, better
        step = better
