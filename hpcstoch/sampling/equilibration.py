"""Finding a Markov chain that reaches the start's equilibrium, and the evidence that it has.

Four chains begin far apart: two at random, and two with all sites alike. They have converged when their energies,
occupations and overlaps, measured about the mean of all four, lose their memory many times over during the run.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from hpcstoch.kernels.kmc.equilibrium import Chain, run_chain
from hpcstoch.kernels.kmc.tables import LocalSums
from hpcstoch.kernels.random import LANES
from hpcstoch.sampling.layout import totals
from hpcstoch.sampling.streams import branches, numpy_generator

T = TypeVar("T")
Steps = Generator[None, None, T]  # work that pauses now and then, so that a run can be stopped

_READINGS = 128  # of each chain, in a run
_RUN_IN_CORRELATION_TIMES = 16
_SITE_UPDATES = 10_000_000  # the default length of the last run, summed over sites and replicas
_STEP_SITE_UPDATES = 2_000_000
_MOST_REPLICAS = 128


@dataclass(frozen=True)
class Equilibration:
    chains: list[Chain]
    correlation_time: float  # 1 + 2 Σ autocorrelation, in updates; without convergence, only what can be afforded
    converged: bool


def run(log_weights: LocalSums, chain: Chain, draws: int, spacing: int, stream: np.ndarray) -> np.ndarray:
    """Move the chain on, and return its configuration after every `spacing` updates, shape (draws, sites)."""
    drawn = np.empty((draws, chain.replicas.shape[1]), np.uint8)
    run_chain(log_weights, chain, spacing, stream, branches(stream, LANES), drawn)
    return drawn


def equilibrate(log_weights: LocalSums, stream: np.ndarray, longest: int | None) -> Steps[Equilibration]:
    """Try ever stronger methods, doubling each one's run up to `longest` updates (None: a few seconds' worth)."""
    size, d = len(log_weights.first) - 1, log_weights.sites.shape[2]
    for scales, heat_bath, limit in _methods(log_weights, longest):
        shape, generator = (len(scales), size), numpy_generator(stream)
        beginnings = [*generator.integers(d, size=(2, *shape)), np.zeros(shape), np.full(shape, d - 1)]
        chains = [Chain(replicas.astype(np.uint8), scales, heat_bath) for replicas in beginnings]
        for chain in chains:
            yield from _trace(log_weights, chain, chain.replicas[0], _READINGS // 2, 1, stream)
        stride = 1
        while True:
            reference, traces = chains[0].replicas[0].copy(), []
            for chain in chains:
                traces.append((yield from _trace(log_weights, chain, reference, _READINGS, stride, stream)))
            time = correlation_time(np.array(traces))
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


def _methods(log_weights: LocalSums, longest: int | None) -> list[tuple[np.ndarray, bool, int]]:
    """Clusters alone; with single sites, for strong fields; and with parallel tempering, for frustration.

    Each is given by its replicas' scales, whether it updates single sites, and its longest run.
    """
    size, edges = len(log_weights.first) - 1, len(log_weights.ends)
    coupling = np.sqrt(np.mean(np.ptp(log_weights.edges, axis=(2, 3)) ** 2)) / 2
    hottest = 0.5 / max(coupling * max(2 * edges / size - 1, 1), 1)  # too hot for order, even on a tree
    replicas = max(4, int(0.6 * np.log(1 / hottest) * np.sqrt(size)))  # ln(ratio of temperatures)·√(heat capacity)
    plain = longest or max(4 * _READINGS, _SITE_UPDATES // size)
    tempered = longest or _SITE_UPDATES // (size * replicas)
    clusters = (np.ones(1), False, _READINGS)
    if replicas > _MOST_REPLICAS or tempered < _READINGS:
        return [clusters, (np.ones(1), True, plain)]
    single_sites = (np.ones(1), True, min(plain, 16 * _READINGS))
    return [clusters, single_sites, (np.geomspace(1, hottest, replicas), True, tempered)]


def _trace(
    log_weights: LocalSums, chain: Chain, reference: np.ndarray, readings: int, stride: int, stream: np.ndarray
) -> Steps[np.ndarray]:
    """Run the chain on, and return what might be slow in it, shape (readings, features)."""
    d, features, work = log_weights.sites.shape[2], [], stride * chain.replicas.size
    together = int(np.clip(_STEP_SITE_UPDATES // work, 1, readings))
    for done in range(0, readings, together):
        drawn = run(log_weights, chain, min(together, readings - done), stride, stream)
        occupation = np.array([np.count_nonzero(drawn == state, axis=1) for state in range(d)])
        overlap = np.count_nonzero(drawn == reference, axis=1) - len(reference) / d
        features.append([totals(log_weights, drawn)[:, 0], *occupation, occupation.max(axis=0), overlap, abs(overlap)])
        yield
    return np.concatenate(features, axis=1).T
