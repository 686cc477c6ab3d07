"""The collective guide φ(n, t): any function of the order parameter, which can know of a droplet or an extinction.

A survey walks over every value of n, barriers levelled, and finds the mean rates up and down at each. The backward
equation of that birth-and-death process is then solved whole, so no branch can be missed for want of samples. A range
of n that is κ times too long is shrunk, with its rates, by κ, and ln ψ is stretched again, as large deviations scale.
"""

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from hpcstoch.montecarlo.guided.guide import Guide, breaks_of, slices
from hpcstoch.montecarlo.guided.kernels import learning, paths
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.montecarlo.guided.walkers import Populations
from hpcstoch.planning.protocol import Arrays

_MOST_VALUES = 257  # of n in the model
_SURVEYS, _SURVEY_STEPS = 7, 30_000  # times at which a driven model is surveyed, and the least jumps in each
_CROSSINGS, _DRIFTS = 16, (0.05, 0.7)  # of the range of n in a survey, and the least and most drift that may give them
_MOST_STEPS = 10**8  # of the backward equation, times its values; a longer time is cut short, which costs only variance
_OUT_OF_BOUNDS = 50.0  # what ln ψ loses with each step into the wrong side of an event
_SPARE_PACE = 1.1  # single configurations may outrun the mean pace at their n by this factor
_SLICES_PER_FOLD = 3.0  # ψ changes as a power of the time that is left


def survey(layout: Layout, starts: np.ndarray, stream: np.ndarray) -> np.ndarray:
    """(times, values of n, columns): ln of the mean rates down and up; the rate at which weight grows, and
    the part of it from tilted jumps; the diagonal columns."""
    target, orders, found = layout.target, len(layout.system.ended), []
    count = min(orders, _MOST_VALUES)
    steps = max(_SURVEY_STEPS * (1 if layout.basis.curves else 4), 4 * orders)
    drift = float(np.clip(_CROSSINGS * orders / steps, *_DRIFTS))
    for time in _survey_times(layout):
        crowd = Populations.single(layout, Guide.none(layout), starts, stream)
        slate, means = layout.slate(np.zeros(layout.terms.size), time=time), np.zeros((orders, 7 + layout.basis.size))
        paths.read(layout.system, slate, crowd.walkers, True)
        learning.survey(layout.system, slate, crowd.walkers, drift, steps, means, stream)
        seen = np.flatnonzero(means[:, 0])
        down, level, up, escape, *diagonal = (means[seen, 1:] / means[seen, :1]).T
        excess = down + level + up - escape
        columns = [*np.log(np.maximum([down, up], 1e-200)), excess - target.s * diagonal[-2], excess, *diagonal]
        table = np.array([np.interp(np.arange(orders), seen, column) for column in columns])
        bins = np.linspace(0, count - 1, orders).round().astype(int)
        # A rate that vanishes at an end is no barrier.
        inner = (np.arange(orders) % (orders - 1) > 0) | (count == orders)
        members = np.bincount(bins[inner], minlength=count)
        binned = np.array([np.bincount(bins[inner], column[inner], count) for column in table]) / members.clip(min=1)
        found.append(np.where(members, binned, table[:, np.searchsorted(bins, np.arange(count))]))
    return np.array(found).swapaxes(1, 2)


def solve(layout: Layout, means: np.ndarray, variance: float) -> Guide:
    target, basis, end, count = layout.target, layout.basis, layout.target.time, means.shape[1]
    kappa, surveyed, breaks = (len(target.ended) - 1) / (count - 1), _survey_times(layout), breaks_of(layout)
    ended = target.ended[np.linspace(0, len(target.ended) - 1, count).round().astype(int)]
    quickest = max(np.exp(means[..., :2]).max() / layout.size, 1e-300)
    left = np.append(np.geomspace(end, min(0.02 / quickest, end / 8), 32), 0) if end else np.zeros(1)
    folds = np.full(len(left) - 1, _SLICES_PER_FOLD * np.log(left[0] / left[1]) if end else 0.0)
    grid = slices(layout, variance + 4, end - left, folds * max(1, np.sqrt(layout.size) / 4))

    def at(time: float) -> np.ndarray:
        return np.tensordot([np.interp(time, surveyed, row) for row in np.eye(len(surveyed))], means, 1)

    def work(early: tuple[float, bool], late: tuple[float, bool]) -> np.ndarray:
        change = basis.work_levels(target.quantity, *late) - basis.work_levels(target.quantity, *early)
        return -target.s * at((early[0] + late[0]) / 2)[:, 4:-2] @ change

    inside = np.flatnonzero(ended == target.met)
    distance = np.abs(np.arange(count)[:, None] - inside).min(axis=1) if len(inside) else np.zeros(count)
    phi, knots, phis, paces = target.a * at(end)[:, -1] / kappa - _OUT_OF_BOUNDS * distance, [], [], []
    for start, stop in zip(grid[-2::-1], grid[:0:-1], strict=True):
        phi = phi + (work((stop, True), (stop, False)) / kappa if stop in breaks else 0.0)
        table = at((start + stop) / 2)
        down, up = np.exp(table[:, :2].T) / kappa * ~ended
        down[0] = up[-1] = 0.0
        growth = (table[:, 2] + work((start, False), (stop, True)) / (stop - start)) / kappa * ~ended
        leaving = down + up + growth.max() - growth
        steps = int(np.clip(1.5 * (stop - start) * leaving.max(), 8, _MOST_STEPS / count / len(grid) + 8))
        step = min((stop - start) / 2 / steps, 0.9 / max(leaving.max(), 1e-300))
        for half in range(2):
            ratios = np.exp(np.diff(phi).clip(-200, 200))
            learning.birth_and_death(ratios, step * down, 1 - step * leaving, step * up, steps)
            phi = np.append(0, np.cumsum(np.log(ratios)))
            if not target.met and len(inside):
                phi = phi[np.arange(count).clip(inside[0], inside[-1])] - _OUT_OF_BOUNDS * distance
            if half == 0:
                ratios = np.exp(np.diff(phi).clip(-60, 60))
                excess = up * (np.append(ratios, 1) - 1) + down * (np.append(1, 1 / ratios) - 1)
                knots.append((start + stop) / 2)
                phis.append(phi)
                paces.append(_SPARE_PACE * (kappa * excess + table[:, 3]).clip(min=0))
    knots.append(0.0)
    phis.append(phi + work((0.0, True), (0.0, False)) / kappa)
    paces.append(paces[-1] if paces else 0 * phi)
    theta = np.zeros((1, layout.terms.size))
    return Guide(np.array(knots[::-1]), theta, kappa * np.array(phis[::-1]), np.array(paces[::-1]), grid)


def settling(layout: Layout, means: np.ndarray, guide: Guide, starts: np.ndarray) -> Arrays:
    """How far an undriven model is from its limit of long times.

    `lag` is its leading eigenvalue less the rate at which the sum grows from these starts; `gap` is to the next one.
    `log_longest` is ln of the greatest mean time to an event.
    """
    table, most = means[-1], len(layout.target.ended) - 1
    kappa = most / (len(table) - 1)
    down, up = np.exp(table[:, :2].T)
    down[0] = up[-1] = 0.0
    ratios = np.exp((np.diff(guide.at(-1.0)[1]) / kappa).clip(-200, 200))
    rates = table[:, 2] + up * (np.append(ratios, 1) - 1) + down * (np.append(1, 1 / ratios) - 1)
    at = (layout.orders(starts) / kappa).round().astype(int)
    low = np.flatnonzero(down[: at.min() + 1] < 1e-150).max()  # the values that the start can reach
    high = at.max() + np.flatnonzero(up[at.max() :] < 1e-150).min()
    ended = layout.target.ended[np.linspace(0, most, len(table)).round().astype(int)]
    alive = low + np.flatnonzero(~ended[low : high + 1])
    low, high = alive[[0, -1]] if len(alive) else (low, high)
    towards, away = (up[alive], down[alive]) if ended[-1] else (down[alive][::-1], up[alive][::-1])
    values = eigvalsh_tridiagonal(
        (table[:, 2] - down - up)[low : high + 1], np.sqrt(up[low:high] * down[low + 1 : high + 1])
    )
    return {
        "lag": np.array(values[-1] - rates[at].mean()),
        "gap": np.array((values[-1] - values[-2]) / kappa if high > low else 1e300),
        "log_longest": np.array(_log_longest_passage(towards, away, kappa)),
    }


def _log_longest_passage(towards: np.ndarray, away: np.ndarray, kappa: float) -> float:
    """ln of the mean time to pass all these values of n, from the rates at each. Barriers are stretched by κ."""
    step, total = -np.inf, -np.inf
    for forth, back in zip(*np.log(np.maximum([towards, away], 1e-300)), strict=True):
        step = np.logaddexp(np.log(kappa) - forth, kappa * (back - forth) + step)
        total = np.logaddexp(total, step)
    return float(total)


def _survey_times(layout: Layout) -> np.ndarray:
    count = _SURVEYS if layout.basis.curves and layout.target.time else 1
    return np.linspace(0, layout.target.time * (1 - 1e-9), count)
