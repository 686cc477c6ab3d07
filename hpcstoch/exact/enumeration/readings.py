"""Sums over a distribution that is known in every configuration."""

import numpy as np

from hpcstoch.exact.enumeration import series
from hpcstoch.exact.enumeration.weights import ROUNDING, Weights
from hpcstoch.exact.spaces.space import Space
from hpcstoch.observables.evolution import Probe
from hpcstoch.planning.protocol import Arrays

# The error of the logarithm of a sum that has underflowed. It is finite, so that a probability of 1e-400 comes out as
# next to 0 with a small absolute error.
_BELOW_THE_RANGE = 1e100


def log_probe(space: Space, probe: Probe, t: float) -> np.ndarray:
    """The logarithm of the size of the weight that a probe gives each configuration."""
    logs = probe.a.real * space.values(probe.of, t) if probe.a.real else np.zeros(space.size)
    for factor in (*probe.pins, *probe.factors):
        logs += space.log_factor(factor, t)
    return logs


def underflow_error(excess: float) -> float:
    """That of the logarithm of a sum, of which this share was added to keep entries from underflowing."""
    return -np.log1p(-2 * excess) if excess < 0.5 else _BELOW_THE_RANGE


def read(space: Space, probes: tuple[Probe, ...], q: Weights) -> Arrays:
    """The results of an `Evolution` at one time."""
    lattice = space.process.lattice
    d = space.process.model.d
    out = {name: np.zeros(len(probes)) for name in ("log_error", "mean", "variance")}
    out["log_sum"] = np.full(len(probes), -np.inf, complex)
    if q.order:
        out |= {name: np.zeros((len(probes), q.order)) for name in ("cumulants", "cumulant_error")}
    if any(probe.moments > 2 for probe in probes):
        out["higher"] = np.zeros((len(probes), 2))
    for number, probe in enumerate(probes):
        weights, out["log_sum"][number], out["log_error"][number] = shares_of(space, probe, q)
        if q.order and weights.any():
            out["cumulants"][number], out["cumulant_error"][number] = _cumulants(q, weights, out["log_error"][number])
        if probe.moments:
            values = space.values(probe.of, q.time)
            out["mean"][number] = (weights * values).sum()
            deviations = values - out["mean"][number]
            squares = weights * deviations**2
            out["variance"][number] = squares.sum()
            if probe.moments > 2:
                fourth = (squares * deviations**2).sum() - 3 * squares.sum() ** 2
                out["higher"][number] = (squares * deviations).sum(), fourth
        if probe.marginals:
            out[f"sites.{number}"] = np.array([space.marginal(weights, (site,)) for site in range(lattice.size)])
            pairs = [space.marginal(weights, tuple(edge)) for edge in lattice.edges.tolist()]
            out[f"edges.{number}"] = np.reshape(pairs, (-1, d, d))
    if not np.isfinite(q.error):
        out["log_sum"][:] = np.nan
        out["log_error"][:] = np.inf
    return out


def shares_of(space: Space, probe: Probe, q: Weights) -> tuple[np.ndarray, complex, float]:
    """Each configuration's share of the size of a probe's sum, the logarithm of the sum, and the error of that."""
    mantissa, logs = q.split(q.envelope)
    logs += log_probe(space, probe, q.time)
    peak = logs.max()
    if not peak > -np.inf:
        return np.zeros(space.size), -np.inf, 0.0
    weights = mantissa * np.exp(logs - peak)
    total = weights.sum()
    weights /= total
    turned = weights * np.exp(1j * probe.a.imag * space.values(probe.of, q.time)) if probe.a.imag else weights
    phase = (turned * q.relative(q.wave)).sum() if q.wave.size else turned.sum() if probe.a.imag else 1.0
    phase = phase or ROUNDING**2  # a sum that cancels exactly is still known only to its rounding
    excess = (weights * np.abs(q.relative(q.excess))).sum() if q.excess.size else 0.0
    exponent = abs(probe.a) * np.abs(space.values(probe.of, q.time)).max() if probe.a else 0.0
    rounding = ROUNDING * (8 + abs(peak) + abs(q.log_scale) + exponent)
    log_sum = q.log_scale + peak + np.log(total) + np.log(phase)
    return weights, log_sum, (q.error + rounding + underflow_error(excess)) / np.abs(phase)


def _cumulants(q: Weights, weights: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    """Those of X and their errors, where `error` is the relative error of the weights."""
    moments = q.relative(q.moments)
    factorials = series.factorials(1 + q.order)
    orders = np.arange(1 + q.order)
    cumulants = factorials * (q.logs + series.logarithm(moments @ weights))
    spread = max(q.spread, series.scale(np.abs(moments) @ weights))
    # A cumulant of order n is a sum of products of up to n moments.
    errors = orders * error * spread**orders + factorials * q.log_rounding + ROUNDING * np.abs(cumulants)
    return cumulants[1:], errors[1:]
