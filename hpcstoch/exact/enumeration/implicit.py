"""Implicit steps for a slow drive under fast rates: Radau IIA collocation, whose steps can span millions of jumps.

What is evolved is Q divided by its own sum, dq/dt = (L − g)·q, where g is the rate at which that sum grows. So neither
the growth of Q nor that of the cumulants has to be resolved. Each step is made with six stages and with eight, and
their difference is its error.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial.legendre import legint, legroots, legval, legvander
from scipy.linalg import lu_factor, lu_solve

from hpcstoch.exact.enumeration import series
from hpcstoch.exact.enumeration.jumps import Entries, Matrix
from hpcstoch.exact.enumeration.stepper import LEAST_SPREAD, TINY, Stepper, stage_times, step_error, step_factor
from hpcstoch.exact.enumeration.weights import ROUNDING, Weights

_STAGES = (6, 8)  # even, so that the method's eigenvalues come in complex pairs
_TOLERANCE = 2e-11  # of the step with fewer stages; the one that is kept is far better
_ITERATIONS = 40  # the Jacobian is frozen, so each gains about the factor by which the rates change within the step
_SOLVED = 2e-13  # a relative correction below this ends them
_EXTENDED = float(np.finfo(np.longdouble).eps)
_FADED = 1e-30  # beside its envelope, a wave is 0 from here on


class _Unsolved(Exception):
    """The iteration for the stages does not converge: the step is too long."""


@cache
def _radau(stages: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, the matrix A that integrates up to each, and the eigenvalues and both eigenvectors of A⁻¹."""
    x = np.sort(legroots([0] * (stages - 1) + [-1, 1]).real)
    x[-1] = 1.0
    integrals = legval(x, legint(np.linalg.inv(legvander(x, stages - 1)), lbnd=-1)).T / 2
    values, vectors = np.linalg.eig(np.linalg.inv(integrals))
    return (x + 1) / 2, integrals, values, vectors, np.linalg.inv(vectors)


def implicit_step(stepper: Stepper, matrix: Matrix, q: Weights, end: float, step: float) -> float:
    """Try one step towards `end`, and return the length for the next. The matrix is on the support of q."""
    left = end - q.time
    members = matrix.members
    taken = left if left <= step else min(step, left / 2)
    q.spread = max(q.spread, stepper.least_spread if q.order else 0.0)
    try:
        rough, (moments, wave, excess, logs, noise) = (_advance(stepper, matrix, q, taken, end, n) for n in _STAGES)
    except _Unsolved:
        return taken / 3
    scale = np.maximum(np.maximum(moments[0], q.envelope[members] * 1e-3), TINY)
    apart = rough[3] - logs
    wrong = series.product([1.0, *apart[1:]], rough[0]) * math.exp(min(apart[0], 1.0)) - moments
    error = float(step_error(q, moments, wrong, scale, 0.0))
    if wave.size:
        error = max(error, (np.abs(rough[1] * math.exp(min(apart[0], 1.0)) - wave) / scale).max())
    allowed = _TOLERANCE + 4 * noise
    following = taken * step_factor(error, allowed)
    if not error <= 2 * allowed:
        return following if np.isfinite(error) else taken / 3
    q.moments[:, members] = moments
    np.abs(q.envelope, out=q.envelope)  # entries at the floor may have any sign
    for vector, new in ((q.wave, wave), (q.excess, excess)):
        if vector.size:
            vector[members] = new
    q.log_scale += logs[0]
    q.logs[1:] += logs[1:]
    q.error += error + noise + ROUNDING * abs(q.log_scale) / 2
    q.time = end if taken == left else q.time + taken
    q.normalise()
    return max(following, step) if taken < step and following > taken else following


def _advance(
    stepper: Stepper, matrix: Matrix, q: Weights, step: float, end: float, stages: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """The moments, the wave and the excess after the step, the series of ln(growth) left out of them, and its noise."""
    members = matrix.members
    s = stepper.s
    times = stage_times(q.time, step, end, _radau(stages)[0], stepper.freezes)
    scale = np.maximum(q.envelope[members], TINY)
    wave = np.empty(0, complex)
    excess = np.empty(0)
    spreads = series.exponential(np.array([max(q.spread, LEAST_SPREAD)]), q.order)
    moments, logs, noise = _collocate(
        matrix, matrix.entries(times, s.real, q.order), q.moments[:, members], step, scale, spreads
    )
    if q.wave.size:
        wave = np.zeros(len(members), complex)
        if (np.abs(q.wave[members]) > _FADED * scale).any():
            (wave,), log, more = _collocate(matrix, matrix.entries(times, s, 0), q.wave[None, members], step, scale)
            wave = wave * np.exp(log[0] - logs[0])
            noise = noise + more
    if q.excess.size:  # it evolves as a small change of the envelope does
        pair = np.array([q.envelope[members], q.excess[members]])
        pair, log, _ = _collocate(matrix, matrix.entries(times, s.real, 0), pair, step, scale)
        excess = pair[1] + log[1] * pair[0]
    return moments, wave, excess, logs, noise


def _collocate(
    matrix: Matrix, entries: Entries, q: np.ndarray, step: float, scale: np.ndarray, spreads: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray, float]:
    """A series q after the step, the series of ∫g dt, and the relative noise of both."""
    stages = len(entries.rates)
    is_real = not np.iscomplexobj(q)
    _, integrals, values, vectors, inverse = _radau(stages)
    # The sum that is held fixed is the plain one, unless a wave nearly cancels in it.
    weights = np.ones(matrix.size) if abs(q[0].sum()) > 0.1 * np.abs(q[0]).sum() else q[0].conj() / scale
    weights = weights / (weights @ q[0])
    frozen = matrix.matrices(entries, stages // 2)[0].toarray()
    gains = weights @ frozen if np.iscomplexobj(weights) and np.ptp(weights.real) else None
    gains = matrix.column_sums(entries, stages // 2) * weights[0] if gains is None else gains
    noise = step * (ROUNDING * np.abs(gains) + _EXTENDED * np.abs(weights * frozen.diagonal())) @ np.abs(q[0])
    jacobian = frozen - gains @ q[0] * (np.eye(matrix.size) - np.outer(q[0], weights)) - np.outer(q[0], gains)
    jacobian = jacobian * scale / scale[:, None]
    # Of two conjugate eigenvalues only one is needed, if all is real.
    used = np.flatnonzero(values.imag > 0) if is_real else np.arange(stages)
    factors = [lu_factor(np.eye(matrix.size) * values[n] / step - jacobian, check_finite=False) for n in used]
    differentiate = np.linalg.inv(integrals) / step
    moved = np.zeros((len(q), stages, matrix.size), q.dtype)
    previous = math.inf
    for iteration in range(_ITERATIONS):
        now = q[:, None] + moved
        slopes = matrix.apply(entries, now)
        growth = series.quotient(slopes @ weights, now @ weights)
        residual = inverse[used] @ ((slopes - series.product(growth[..., None], now) - differentiate @ moved) / scale)
        solved = [lu_solve(factor, residual[:, n].T, check_finite=False).T for n, factor in enumerate(factors)]
        change = vectors[:, used] @ np.stack(solved, axis=1)
        change = 2 * change.real if is_real else change
        moved = now - q[:, None] + change * scale
        sizes = np.maximum(np.abs(now / scale).max(axis=1), spreads)
        size = (np.abs(change).max(axis=1) / sizes).max()
        if size < _SOLVED + noise:
            return q + moved[:, -1], step * growth @ integrals[-1], float(noise + size)
        if not size < previous and iteration > 2 * len(q):
            break
        previous = size
    raise _Unsolved
