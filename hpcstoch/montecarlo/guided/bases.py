"""Fitting the base, from which guided starts are drawn, to a guide."""

import math

import numpy as np

from hpcstoch.model.process import Gibbs
from hpcstoch.montecarlo.guided import equations
from hpcstoch.montecarlo.guided.annealing import Chains, start_weights
from hpcstoch.montecarlo.guided.guide import Guide
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.montecarlo.streams import numpy_generator
from hpcstoch.planning.protocol import Arrays

_MOST_SWEEPS = 5000
# With less variance a site than this, more sweeps than these cost more time than they save paths.
_NEARLY_RIGHT = 1e-3
_ENOUGH_SWEEPS = 12
_STEEPEST_FIELD = 30.0  # every site is then in its best state
# By how much a base favours its own phase, in all and for each site. A guide knows nothing of the others.
_MARGIN = 1.0
_MARGIN_PER_SITE = 0.003
_BARRING_MARGIN = 16.0  # against a phase that the guide rates higher, of which one start would take over its population
_SURVEYED_SHARES = np.append(0.0, 2.0 ** np.arange(-8, 1))  # of the annealed factor, at which its spread is measured
_SURVEY_SWEEPS = 4  # at each
_EVEN_PACE = np.array([0.0, 1.0])
_PACE_KNOTS = 33


def fit_base(layout: Layout, guide: Guide, starts: np.ndarray, rivals: np.ndarray | None, stream: np.ndarray) -> Arrays:
    """The tables on `sites` and `edges` that turn P₀ into the base, and the annealing `sweeps` with them and without.

    `pace` has the shares that the annealing reaches after equal parts of its sweeps. `starts` are typical of P₀ψ.
    """
    features = layout.features
    theta, phi = guide.of_start
    if not layout.target.anneals or not (theta.any() or phi.any()):
        d = layout.model.d
        tables = {"sites": np.zeros((1, d)), "edges": np.zeros((1, d, d))}
        return tables | {"sweeps": np.zeros(2, np.int64), "pace": _EVEN_PACE}
    logs, odds = start_weights(layout, layout.process)
    moves = equations.flips(layout, starts, 4 * equations.count(layout), numpy_generator(stream))
    changes = equations.table_changes(layout, starts, moves)
    wanted = changes @ theta
    if layout.coordinate is not None:
        n = Chains(layout, starts.copy(), odds, stream).sweep(0, theta, phi, theta)[1]
        phi = layout.on_all_values(phi)
        moved = (n[moves.path] + np.rint(changes @ layout.coordinate_vector).astype(int)).clip(0, len(phi) - 1)
        wanted += phi[moved] - phi[n[moves.path]]
    site = moves.sites[:, 0]
    old = starts[moves.path, site]
    odds = np.broadcast_to(odds, (layout.size, layout.model.d))
    with np.errstate(divide="ignore"):
        gain = wanted + changes @ logs + np.log(odds[site, old + moves.steps[:, 0]] / odds[site, old])
    weights = 0.25 / np.cosh(gain.clip(-300, 300) / 2) ** 2  # p(1 − p) of the site between its two states

    gibbs = isinstance(layout.process.start, Gibbs)
    if layout.coordinate is not None:
        slope = np.polyfit(n, phi[n], 1)[0] if np.ptp(n) else np.gradient(phi)[n[0]]
        sites = features.pair_tables(theta + slope.clip(-_STEEPEST_FIELD, _STEEPEST_FIELD) * layout.coordinate_vector)[
            0
        ]
        vector = features.of_pair_tables(sites, np.zeros(1))
    else:
        # On a lattice of several dimensions, the partition function is far cheaper if all places are alike.
        uniform = layout.process.lattice.axes > 1 and not features.individual
        sites, edges = features.pair_tables(theta)
        if uniform:
            sites = sites.mean(axis=0)
            edges = (edges + edges.swapaxes(1, 2)).mean(axis=0) / 2
        vector = features.of_pair_tables(sites, edges * gibbs)
        free = (features.freedom.width <= 1 + gibbs) & (features.freedom.common | (not uniform))
        solve = equations.least_squares(layout, changes, weights / max(weights.mean(), 1e-300), free)
        vector += solve(wanted - changes @ vector)
        if rivals is not None:
            vector += _favouring(layout, logs + vector, logs + theta, commonest_states(starts), rivals, stream)
    sites, edges = features.pair_tables(vector)
    known = features.of_pair_tables(sites, edges)
    left = wanted - changes @ known
    variances = [layout.size * np.mean(weights * each**2) for each in (left, wanted)]
    pace = _EVEN_PACE
    if not gibbs and layout.process.start.numbers is None:
        length, pace = _surveyed_pace(layout, guide, starts, known, stream)
        variances[0] = max(variances[0], length**2)
    sweeps = np.array([_sweeps(each, layout.size) for each in variances])
    return {"sites": sites, "edges": edges, "sweeps": sweeps, "pace": pace}


def _surveyed_pace(
    layout: Layout, guide: Guide, starts: np.ndarray, known: np.ndarray, stream: np.ndarray
) -> tuple[float, np.ndarray]:
    """The thermodynamic length of the way from a product base to P₀ψ, and the shares that cut it into equal parts.

    ψ may all but bar configurations that the base allows, such as those that cannot explain an observation. Its own
    starts never show that, and most of the length then lies at the smallest shares.
    """
    from scipy.integrate import cumulative_trapezoid

    logs, odds = start_weights(layout, layout.process)
    chains = Chains(layout, np.array(starts, np.int32, order="C"), odds, stream)
    spreads: list[float] = []
    for share in _SURVEYED_SHARES[::-1]:
        factors = [chains.sweep_at(share, logs + known, guide, known) for _ in range(_SURVEY_SWEEPS)]
        spreads.insert(0, math.sqrt(np.var(factors, axis=1, ddof=1).mean()))
    lengths = cumulative_trapezoid(spreads, _SURVEYED_SHARES, initial=0.0)
    if not lengths[-1] > 0:
        return 0.0, _EVEN_PACE
    # A part of the steps stays even, for whatever so few chains have not met.
    progress = 0.75 * lengths / lengths[-1] + 0.25 * _SURVEYED_SHARES
    return float(lengths[-1]), np.interp(np.linspace(0, 1, _PACE_KNOTS), progress, _SURVEYED_SHARES)


def commonest_states(configurations: np.ndarray) -> np.ndarray:
    """Of each site."""
    return np.argmax([(configurations == state).sum(axis=0) for state in range(configurations.max() + 1)], axis=0)


def _favouring(
    layout: Layout, logs: np.ndarray, guided: np.ndarray, own: np.ndarray, rivals: np.ndarray, stream: np.ndarray
) -> np.ndarray:
    """A field on the sites that puts one configuration ahead of all others that no symmetry relates it to.

    `logs` are those of the base so far, and `guided` those of P₀ψ.
    """
    features = layout.features
    chains = Chains(layout, np.vstack([own, rivals]).astype(np.int32), np.ones((1, layout.model.d)), stream)
    field = np.zeros(features.size)
    differing = np.count_nonzero(rivals != own, axis=1)
    for number in 1 + np.argsort(differing)[1:]:  # the nearest is its own phase
        rival = rivals[number - 1]
        direction = features.symmetrised(features.site_shares(own) - features.site_shares(rival))
        if not features.individual:
            direction = features.of_pair_tables(features.pair_tables(direction)[0].mean(axis=0), np.zeros(1))
        apart = -np.diff(chains.read(direction, np.zeros(1))[[0, number]])[0]
        behind = np.diff(chains.read(logs + field, np.zeros(1))[[0, number]])[0]
        overrated = np.diff(chains.read(guided, np.zeros(1))[[0, number]])[0] > _MARGIN
        margin = (_BARRING_MARGIN if overrated else _MARGIN) + _MARGIN_PER_SITE * differing[number - 1]
        if apart > differing[number - 1] / layout.model.d:
            field += direction * max(behind + margin, 0.0) / apart
    return field


def _sweeps(variance: float, size: int) -> int:
    """Annealing steps for a start whose weights would have this variance without any. Their number divides it."""
    sweeps = max(10 * math.sqrt(variance), 2 * variance)
    if variance < _NEARLY_RIGHT * size:
        sweeps = min(sweeps, max(_ENOUGH_SWEEPS, 3 * math.sqrt(variance)))
    return int(np.clip(math.ceil(sweeps), 1, _MOST_SWEEPS))
