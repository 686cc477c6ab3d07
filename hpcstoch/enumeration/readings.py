"""Sums over a distribution that is known in every configuration."""

import numpy as np

from hpcstoch.enumeration.configurations import local_sum, marginal
from hpcstoch.enumeration.distribution import Distribution
from hpcstoch.measure.evolution import Probe
from hpcstoch.planning.protocol import Arrays
from hpcstoch.problem.process import Process


def magnetizations(process: Process) -> np.ndarray:
    return local_sum(process.lattice, np.array([process.model.values]))


def log_probe(process: Process, probe: Probe, magnetization: np.ndarray) -> np.ndarray:
    """The logarithm of the weight that a probe gives each configuration."""
    logs, d = probe.a * magnetization, process.model.d
    for pin in probe.pins:
        logs.reshape(d**pin.site, d, -1)[:, np.arange(d) != pin.state] = -np.inf
    return logs


def read(process: Process, probes: tuple[Probe, ...], q: Distribution) -> Arrays:
    """The results of an `Evolution` at one time."""
    lattice, d = process.lattice, process.model.d
    out = {name: np.zeros(len(probes)) for name in ("log_error", "mean", "variance")}
    out["log_sum"] = np.full(len(probes), -np.inf, complex)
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
            phase = (weights * (q.wave / divisor)).sum() if q.wave.size else 1.0
            excess = (weights * np.abs(q.excess / divisor)).sum() if q.excess.size else 0.0
            rounding = 4e-16 * (8 + abs(peak) + abs(q.log_scale) + abs(probe.a) * np.abs(magnetization).max())
            with np.errstate(divide="ignore"):
                out["log_sum"][number] = q.log_scale + peak + np.log(total) + np.log(phase)
                out["log_error"][number] = (q.error + rounding - np.log1p(-min(2 * excess, 1.0))) / np.abs(phase)
        if probe.moments:
            out["mean"][number] = (weights * magnetization).sum()
            out["variance"][number] = (weights * (magnetization - out["mean"][number]) ** 2).sum()
        if probe.marginals:
            out[f"sites.{number}"] = np.array([marginal(weights, d, (site,)) for site in range(lattice.size)])
            out[f"edges.{number}"] = np.reshape([marginal(weights, d, tuple(e)) for e in lattice.edges], (-1, d, d))
    if not np.isfinite(q.error):
        out["log_sum"][:], out["log_error"][:] = np.nan, np.inf
    return out
