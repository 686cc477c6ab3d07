"""Sums over a distribution that is known in every configuration."""

import numpy as np

from hpcstoch.exact.enumeration import series
from hpcstoch.exact.enumeration.configurations import local_sum, magnetizations, marginal
from hpcstoch.exact.enumeration.weights import ROUNDING, Weights
from hpcstoch.model.process import Process
from hpcstoch.observables.evolution import Probe
from hpcstoch.planning.protocol import Arrays

# The error of the logarithm of a sum that has underflowed. It is finite, so that a probability of 1e-400 comes out as
# next to 0 with a small absolute error.
_BELOW_THE_RANGE = 1e100


def log_probe(process: Process, probe: Probe, magnetization: np.ndarray) -> np.ndarray:
    """The logarithm of the size of the weight that a probe gives each configuration."""
    logs, d = probe.a.real * magnetization, process.model.d
    for pin in probe.pins:
        logs.reshape(d**pin.site, d, -1)[:, np.arange(d) != pin.state] = -np.inf
    return logs


def read(process: Process, probes: tuple[Probe, ...], q: Weights) -> Arrays:
    """The results of an `Evolution` at one time."""
    lattice, d = process.lattice, process.model.d
    out = {name: np.zeros(len(probes)) for name in ("log_error", "mean", "variance")}
    out["log_sum"] = np.full(len(probes), -np.inf, complex)
    if q.order:
        out |= {name: np.zeros((len(probes), q.order)) for name in ("cumulants", "cumulant_error")}
    magnetization = magnetizations(process)
    mantissa, log_q = q.split(q.envelope)
    divisor = np.where(q.envelope > 0, q.envelope, 1.0)
    for number, probe in enumerate(probes):
        logs = log_q + log_probe(process, probe, magnetization)
        peak = logs.max()
        weights = np.zeros_like(logs)
        if peak > -np.inf:
            weights = mantissa * np.exp(logs - peak)
            total = weights.sum()
            weights /= total
            turned = weights * np.exp(1j * probe.a.imag * magnetization) if probe.a.imag else weights
            phase = (turned * (q.wave / divisor)).sum() if q.wave.size else turned.sum() if probe.a.imag else 1.0
            excess = (weights * np.abs(q.excess / divisor)).sum() if q.excess.size else 0.0
            rounding = ROUNDING * (8 + abs(peak) + abs(q.log_scale) + abs(probe.a) * np.abs(magnetization).max())
            lost = -np.log1p(-2 * excess) if excess < 0.5 else _BELOW_THE_RANGE
            phase = phase or ROUNDING**2  # a sum that cancels exactly is still known only to its rounding
            with np.errstate(divide="ignore"):
                out["log_sum"][number] = q.log_scale + peak + np.log(total) + np.log(phase)
                out["log_error"][number] = (q.error + rounding + lost) / np.abs(phase)
            if q.order:
                found = _cumulants(q, q.moments / divisor, weights, out["log_error"][number])
                out["cumulants"][number], out["cumulant_error"][number] = found
        if probe.moments:
            x = local_sum(lattice, *process.model.energy_tables(q.time)) if probe.energy else magnetization
            out["mean"][number] = (weights * x).sum()
            out["variance"][number] = (weights * (x - out["mean"][number]) ** 2).sum()
        if probe.marginals:
            out[f"sites.{number}"] = np.array([marginal(weights, d, (site,)) for site in range(lattice.size)])
            out[f"edges.{number}"] = np.reshape([marginal(weights, d, tuple(e)) for e in lattice.edges], (-1, d, d))
    if not np.isfinite(q.error):
        out["log_sum"][:], out["log_error"][:] = np.nan, np.inf
    return out


def _cumulants(q: Weights, ratios: np.ndarray, weights: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray]:
    """`ratios` are the moments of X in each configuration, and `error` is the relative error of the weights."""
    factorials, orders = series.factorials(1 + q.order), np.arange(1 + q.order)
    cumulants = factorials * (q.logs + series.logarithm(ratios @ weights))
    spread = max(q.spread, series.scale(np.abs(ratios) @ weights))
    # A cumulant of order n is a sum of products of up to n moments.
    errors = orders * error * spread**orders + factorials * q.log_rounding + ROUNDING * np.abs(cumulants)
    return cumulants[1:], errors[1:]
