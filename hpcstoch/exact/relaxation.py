"""The slowest modes of the untilted generator: the spectral gap, and the quasi-stationary state with its decay rate.

An eigensolver finds a rate only to within the rounding of the fastest rates. A slower one is found from the inverse
of the generator, where it is the greatest eigenvalue, and which elimination gives without that loss.
"""

import numpy as np
from scipy.linalg import eigvals, eigvalsh, norm
from scipy.sparse import csr_matrix, diags
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

from hpcstoch.exact import perron
from hpcstoch.exact.balance import symmetrizing
from hpcstoch.exact.enumeration.classes import CommunicatingClasses, Steady, within
from hpcstoch.exact.enumeration.jumps import Jumps
from hpcstoch.exact.enumeration.resolvent import Resolvent, column_sums
from hpcstoch.exact.enumeration.start import start_logs
from hpcstoch.exact.enumeration.weights import ROUNDING
from hpcstoch.exact.spaces.space import Space

MARGIN = 30.0  # on the difference of two runs that round differently, which samples the rounding only roughly
ACCURATE = 1e-8  # the relative error beyond which the inverse is tried as well
_SHAKE = 1e-14  # of a rate; a smaller change could be rounded away in what is made of it
_DENSE = 600  # configurations, up to which all eigenvalues are found
_RIVALS = 6  # eigenvalues found of a matrix that is not symmetric, so that ARPACK does not pass over the slowest
_ARNOLDI_STEPS = 30  # at most; they are used where the slowest rate is far below the next
_INVERSE_ITERATIONS = 60  # likewise
_CONVERGED = 1e-13  # the relative residual at which Arnoldi's method ends
_LEAST_ERROR = 1e-11  # of a profile, relative to the range of z; two runs may agree by chance
_SHIFTED_ITERATIONS = 6  # enough for a chain of several classes with the same rate
_APPROACH = 1e-9  # a shift stays this share of the decay rate below it; each iteration then gains that factor


def final_classes(
    jumps: Jumps, of_channels: np.ndarray | None = None
) -> tuple[CommunicatingClasses, np.ndarray, float]:
    """The classes that the start reaches under the final rates or these, the start, and its relative error."""
    logs, error = start_logs(jumps.space)
    start = np.exp(logs - logs.max())
    rates = jumps.rates(jumps.generator.model.breaks()[-1]) if of_channels is None else jumps.rates_from(of_channels)
    return CommunicatingClasses(rates[0], np.isfinite(logs)), start / start.sum(), error


def site_values(space: Space, members: np.ndarray) -> np.ndarray:
    """z at each site of some configurations, (members, sites)."""
    return np.array(space.process.model.values)[space.configurations(members)]


def profile(space: Space, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weights·z at each site, over some configurations."""
    if len(members) * space.process.lattice.size <= space.size:
        return weights @ site_values(space, members)
    everywhere = np.zeros(space.size)
    everywhere[members] = weights
    marginals = [space.marginal(everywhere, (site,)) for site in range(space.process.lattice.size)]
    return np.array(marginals) @ space.process.model.values


def shaken(rates: csr_matrix, seed: int) -> csr_matrix:
    """The rates changed at random by somewhat more than their rounding, unless the seed is 0."""
    changed = rates.copy()
    changed.data *= 1 + np.random.default_rng(seed).uniform(-_SHAKE, _SHAKE, rates.nnz) * bool(seed)
    return changed


def spectral_gap(space: Space) -> tuple[float, float] | None:
    """With its error; None if nothing can move. Each closed class has one mode that never decays, which is left out."""
    classes = final_classes(Jumps(space))[0]
    found = _decay_rates(space, classes)[0].tolist()
    for number in np.flatnonzero(classes.closed & (classes.sizes > 1)):
        found.append(_gap(within(classes.rates, classes.members(number))[0]))
    return _least(np.array(found)) if found else None


def quasi_stationary(space: Space) -> tuple[np.ndarray, np.ndarray] | None:
    """(decay rate, profile…) and their errors; None if no configuration is ever left for good."""
    classes, start, start_error = final_classes(Jumps(space))
    found, numbers = _decay_rates(space, classes)
    if not len(found):
        return None
    rate, error = _least(found)
    if len(found) == 1:
        return np.append(rate, numbers[0]), np.append(error, numbers[1])
    # The slowest class feeds those after it, and the start decides between equally slow ones.
    rates, exits = within(classes.rates, classes.transient)
    resolvent = Resolvent(rates, exits - (rate - error) * (1 - _APPROACH))
    weights = start[classes.transient]
    profiles = []
    for _ in range(_SHIFTED_ITERATIONS):
        weights = np.abs(resolvent.solve(weights)[0])
        weights /= weights.sum()
        profiles.append(profile(space, classes.transient, weights))
    unsettled = MARGIN * np.abs(profiles[-1] - profiles[-2])
    least = (_APPROACH + start_error) * np.abs(space.process.model.values).max()
    return np.append(rate, profiles[-1]), np.append(error, unsettled + least)


def _least(found: np.ndarray) -> tuple[float, float]:
    """Of some rows (rate, error)."""
    rate, error = found[found[:, 0].argmin()]
    return rate, np.maximum(error, rate - (found[:, 0] - found[:, 1]).min())


def _decay_rates(space: Space, classes: CommunicatingClasses) -> tuple[np.ndarray, np.ndarray]:
    """(rate, error) for each class that paths leave; and the profile with its errors in one of them."""
    escapes = column_sums(classes.rates)
    alone = classes.first[~classes.closed & (classes.sizes == 1)]
    found = np.outer(escapes[alone], [1.0, ROUNDING * space.process.lattice.size]).tolist()
    numbers = np.outer([1.0, 0.0], profile(space, alone[:1], np.ones(len(alone[:1]))))
    for number in np.flatnonzero(~classes.closed & (classes.sizes > 1)):
        members = classes.members(number)
        rate, error, runs = _decay(*within(classes.rates, members))
        found.append([rate, error])
        last, other = (profile(space, members, weights) for weights in runs)
        least = (min(error / abs(rate), ACCURATE) + _LEAST_ERROR) * np.abs(space.process.model.values).max()
        numbers = np.array([last, MARGIN * np.abs(last - other) + least])
    return np.reshape(found, (-1, 2)), numbers


def _decay(rates: csr_matrix, exits: np.ndarray) -> tuple[float, float, list[np.ndarray]]:
    """One class's decay rate, its error, and two estimates of the distribution that decays at that rate."""
    matrix = (rates - diags(exits + column_sums(rates))).tocsr()
    pairs = [perron.leading(matrix, False, seed) for seed in range(2)]
    rate = -pairs[0].theta
    error = pairs[0].error + 2 * abs(pairs[0].theta - pairs[1].theta)
    runs = [np.abs(pair.right / pair.frame) / np.abs(pair.right / pair.frame).sum() for pair in pairs]
    if error < ACCURATE / 100 * rate:
        return rate, error, runs
    # Inverse iteration. The least and the greatest ratio of the entries before and after enclose the rate.
    resolvent = Resolvent(rates, exits)
    weights = np.nan_to_num(runs[0], nan=1.0) + 1e-300
    width = np.inf
    for _ in range(_INVERSE_ITERATIONS):
        times, rounding = resolvent.solve(weights)
        ratios = (weights / times)[weights > 1e-290]
        middle = 1 / times.sum()
        width = np.ptp(ratios)
        earlier = weights
        weights = times / times.sum()
        if not width > 4 * rounding * middle:
            break
    width += rounding * middle
    return (middle, width, [weights, earlier]) if width < np.nan_to_num(error, nan=np.inf) else (rate, error, runs)


def _gap(rates: csr_matrix) -> tuple[float, float]:
    """That of one closed class."""
    if (gauge := symmetrizing(rates)) is None:
        root = np.sqrt(np.maximum(Steady(rates).weights, 1e-300))
        moves = perron.in_frame(rates, 1 / root)
    else:
        root = np.exp(gauge.logs.min() - gauge.logs)
        moves = gauge(rates)
    escapes = diags(column_sums(rates))
    # In this frame the mode that never decays is `root` on both sides.
    matrix = (escapes - moves).tocsr()
    null = root / np.linalg.norm(root)
    runs = [_slowest(shaken(matrix, seed), null, gauge is not None, seed) for seed in range(2)]
    gap = runs[0]
    error = MARGIN * (abs(runs[0] - runs[1]) + ROUNDING * escapes.data.max())
    if error < ACCURATE * gap:
        return gap, error
    (slow, noise), (other, _) = (_from_inverse(Steady(shaken(rates, seed)), seed) for seed in range(2))
    noise += MARGIN * abs(slow - other)
    agrees = not abs(slow - gap) > error + noise  # or else the slowest mode oscillates, and is not the nearest to 0
    return (slow, noise) if agrees and noise < np.nan_to_num(error, nan=np.inf) else (gap, error)


def _slowest(matrix: csr_matrix, null: np.ndarray, symmetric: bool, seed: int) -> float:
    """The least real part of the matrix's eigenvalues, but for that of the unit vector `null`."""
    size = len(null)
    top = 2 * matrix.diagonal().max()
    if size <= _DENSE:
        dense = matrix.toarray() + top * np.outer(null, null)
        return float((eigvalsh if symmetric else eigvals)(dense).real.min()) if np.isfinite(dense).all() else np.nan
    # ARPACK's tolerance is relative to the eigenvalue, so the spectrum is turned over.
    turned = LinearOperator(matrix.shape, lambda x: top * (x - null * (null @ x)) - matrix @ x, dtype=float)
    settings = {"v0": np.random.default_rng(seed).normal(size=size), "ncv": 40, "tol": 1e-14, "maxiter": 1000}
    try:
        found = eigsh(turned, 1, which="LA", **settings) if symmetric else eigs(turned, _RIVALS, which="LR", **settings)
    except ArpackError:
        return np.nan
    return float(top - found[0].real.max())


def _from_inverse(steady: Steady, seed: int) -> tuple[float, float]:
    """The slowest rate and its error, by Arnoldi's method on the inverse of the generator."""
    root = np.sqrt(np.maximum(steady.weights, 1e-300))
    steps = min(_ARNOLDI_STEPS, len(root) - 1)
    basis = [root, np.random.default_rng(seed).normal(size=len(root))]
    projected = np.zeros((steps + 2, steps + 2))
    for step in range(steps + 1):
        for _ in range(2):
            overlaps = np.array(basis[:-1]) @ basis[-1]
            basis[-1] = basis[-1] - overlaps @ np.array(basis[:-1])
            projected[: step + 1, step] += overlaps
        length = norm(basis[-1], check_finite=False)
        if not np.isfinite(length):
            return np.nan, np.nan
        if step:
            times, vectors = np.linalg.eig(projected[1 : step + 1, 1 : step + 1])
            longest = np.abs(times).argmax()
            residual = length * abs(vectors[-1, longest] / times[longest])
            if residual < _CONVERGED or step == steps:
                break
        projected[step + 1, step] = length
        basis[-1] /= length
        basis.append(steady.integrated(basis[-1] * root) / root)
    return (1 / times[longest]).real, (residual + MARGIN * steady.error) / abs(times[longest])
