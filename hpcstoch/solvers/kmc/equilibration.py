"""Finding a Markov chain that reaches the start's equilibrium, and the evidence that it has.

Four chains begin far apart: two at random, and two with all sites alike. They have converged when their energies,
occupations and overlaps, measured about the mean of all four, lose their memory many times over during the run.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcstoch.kernels.kmc.equilibrium import Chain, run_chain
from hpcstoch.kernels.kmc.random import LANES
from hpcstoch.kernels.kmc.tables import Energy
from hpcstoch.solvers.kmc.layout import totals
from hpcstoch.solvers.kmc.streams import branches, numpy_generator

_READINGS = 128  # of each chain, in a run
_RUN_IN_CORRELATION_TIMES = 16
_SITE_UPDATES = 10_000_000  # the default length of the last run, summed over sites and replicas


@dataclass(frozen=True)
class Equilibration:
    chains: list[Chain]
    correlation_time: float  # 1 + 2 Σ autocorrelation, in updates; without convergence, only what can be afforded
    converged: bool


def run(log_weights: Energy, chain: Chain, draws: int, spacing: int, stream: np.ndarray) -> np.ndarray:
    """Move the chain on, and return its configuration after every `spacing` updates, shape (draws, sites)."""
    drawn = np.empty((draws, chain.replicas.shape[1]), np.uint8)
    run_chain(log_weights, chain, spacing, stream, branches(stream, LANES), drawn)
    return drawn


def equilibrate(log_weights: Energy, stream: np.ndarray, longest: int | None) -> Equilibration:
    """Try ever stronger methods, doubling each one's run up to `longest` updates (None: a few seconds' worth)."""
    size, d = len(log_weights.first) - 1, log_weights.sites.shape[2]
    for scales, heat_bath in _methods(log_weights):
        shape, generator = (len(scales), size), numpy_generator(stream)
        beginnings = [*generator.integers(d, size=(2, *shape)), np.zeros(shape), np.full(shape, d - 1)]
        chains = [Chain(replicas.astype(np.uint8), scales, heat_bath) for replicas in beginnings]
        limit = longest or max(2 * _READINGS, _SITE_UPDATES // (size * len(scales)))
        if len(scales) == 1:  # what is this slow does better with tempering
            limit = min(limit, _READINGS * (16 if heat_bath else 1))
        for chain in chains:
            run(log_weights, chain, 1, _READINGS // 2, stream)
        stride = 1
        while True:
            reference = chains[0].replicas[0].copy()
            traces = np.array([_trace(log_weights, chain, reference, stride, stream) for chain in chains])
            time = correlation_time(traces)
            if time * _RUN_IN_CORRELATION_TIMES <= _READINGS:
                return Equilibration(chains, time * stride, True)
            if 2 * stride * _READINGS > limit:
                break
            stride *= 2
    return Equilibration(chains, float(stride), False)


def correlation_time(traces: np.ndarray) -> float:
    """The greatest among the features of traces (chains, readings, features), in readings.

    Chains that stay apart have an autocorrelation that never decays. The sum ends at the first pair of lags that is
    not positive (Geyer's rule).
    """
    deviations = traces - traces.mean(axis=(0, 1))
    deviations = deviations[..., np.abs(deviations).max(axis=(0, 1)) > 1e-10 * np.abs(traces).max(axis=(0, 1))]
    length = traces.shape[1]
    power = np.abs(np.fft.rfft(deviations, 2 * length, axis=1)) ** 2
    covariance = np.fft.irfft(power.sum(axis=0), axis=0)[: length // 2] / (length - np.arange(length // 2))[:, None]
    pairs = (covariance[0::2] + covariance[1::2]) / covariance[0]
    return float((2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1).max(initial=1.0))


def _methods(log_weights: Energy) -> Iterator[tuple[np.ndarray, bool]]:
    """Clusters alone; with single sites, for strong fields; and with parallel tempering, for frustration."""
    yield np.ones(1), False
    yield np.ones(1), True
    size, edges = len(log_weights.first) - 1, len(log_weights.ends)
    coupling = np.sqrt(np.mean(np.ptp(log_weights.edges, axis=(2, 3)) ** 2)) / 2
    hottest = min(0.5, 0.5 / (coupling * max(2 * edges / size - 1, 1)))  # too hot for order, even on a tree
    rungs = np.log(1 / hottest) * np.sqrt(size) * 0.6  # ln of the ratio of temperatures × √(heat capacity)
    yield np.geomspace(1, hottest, int(np.clip(rungs, 4, 48))), True


def _trace(log_weights: Energy, chain: Chain, reference: np.ndarray, stride: int, stream: np.ndarray) -> np.ndarray:
    """Run the chain on, and return what might be slow in it, shape (readings, features)."""
    d, features = log_weights.sites.shape[2], []
    for _ in range(8):
        drawn = run(log_weights, chain, _READINGS // 8, stride, stream)
        occupation = np.array([np.count_nonzero(drawn == state, axis=1) for state in range(d)])
        overlap = np.count_nonzero(drawn == reference, axis=1) - len(reference) / d
        features.append([totals(log_weights, drawn)[:, 0], *occupation, occupation.max(axis=0), overlap, abs(overlap)])
    return np.concatenate(features, axis=1).T
