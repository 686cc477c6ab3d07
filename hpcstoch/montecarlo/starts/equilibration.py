"""How long a Markov chain must run to reach a Gibbs start, and the evidence that it then has.

Four test chains begin far apart, two in random and two in ordered configurations. They pass if their slow features,
measured about a mean that they share, lose their memory many times over.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from hpcstoch.errors.correlation import correlation_time
from hpcstoch.kernels.random import LANES
from hpcstoch.montecarlo.starts.kernels.chains import Chain, run_chain
from hpcstoch.montecarlo.starts.weights import LogWeights
from hpcstoch.montecarlo.streams import branches, numpy_generator

T = TypeVar("T")
Steps = Generator[None, None, T]  # work that pauses now and then, so that a run can be stopped

READINGS = 128  # of each chain, in a run
RUN_IN_CORRELATION_TIMES = 16  # so a burn-in is 8 of them, over which a single mode decays by e^−16
_SITE_UPDATES = 10_000_000  # the default length of the last run, summed over sites and replicas
_STEP_SITE_UPDATES = 2_000_000  # between pauses
_MOST_REPLICAS = 128  # with more, tempering takes too long to cross them


@dataclass(frozen=True)
class Equilibration:
    chains: list[Chain]
    correlation_time: float  # 1 + 2 Σ autocorrelation, in updates; without convergence, only what can be afforded
    converged: bool


def run(log_weights: LogWeights, chain: Chain, draws: int, spacing: int, stream: np.ndarray) -> np.ndarray:
    """Move the chain on, and return its configuration after every `spacing` updates, shape (draws, sites)."""
    drawn = np.empty((draws, chain.replicas.shape[1]), np.uint8)
    run_chain(log_weights.terms, log_weights.pairs, chain, spacing, stream, branches(stream, LANES), drawn)
    return drawn


def equilibrate(log_weights: LogWeights, stream: np.ndarray, longest: int | None) -> Steps[Equilibration]:
    """Try ever stronger methods, doubling each one's run up to `longest` updates (None: a few seconds' worth)."""
    conserved = log_weights.numbers is not None
    for scales, local, limit in _methods(log_weights, longest):
        chains = [
            Chain(replicas, scales, log_weights.has_clusters, local and not conserved, conserved)
            for replicas in _beginnings(log_weights, len(scales), numpy_generator(stream))
        ]
        for chain in chains:
            yield from _trace(log_weights, chain, chain.replicas[0], READINGS // 2, 1, stream)
        stride = 1
        while True:
            reference = chains[0].replicas[0].copy()
            traces = []
            for chain in chains:
                traces.append((yield from _trace(log_weights, chain, reference, READINGS, stride, stream)))
            time = correlation_time(np.array(traces))
            if time * RUN_IN_CORRELATION_TIMES <= READINGS:
                return Equilibration(chains, time * stride, True)
            if 2 * stride * READINGS > limit:
                break
            stride *= 2
    return Equilibration(chains, float(stride), False)


def _beginnings(log_weights: LogWeights, replicas: int, generator: np.random.Generator) -> list[np.ndarray]:
    shape = (replicas, log_weights.lattice.size)
    d = log_weights.d
    if log_weights.numbers is None:
        found = [*generator.integers(d, size=(2, *shape)), np.zeros(shape), np.full(shape, d - 1)]
    else:
        separated = np.broadcast_to(np.repeat(np.arange(d), log_weights.numbers), shape)
        found = [*generator.permuted(np.array([separated] * 2), axis=2), separated, separated[:, ::-1]]
    return [np.array(each, np.uint8, order="C") for each in found]


def _methods(log_weights: LogWeights, longest: int | None) -> list[tuple[np.ndarray, bool, int]]:
    """Clusters alone; with local updates, for strong fields; and with parallel tempering, for frustration.

    Each is given by its replicas' scales, whether it makes local updates, and its longest run.
    """
    size = log_weights.lattice.size
    coupled = [term for term in log_weights.placed if term.table.ndim > 1]
    degree = sum(term.sites.size * (term.table.ndim - 1) for term in coupled) / size
    squares = [np.mean((np.ptp(term.table) * term.strength / 2) ** 2) for term in coupled]
    coupling = np.sqrt(max(squares, default=0.0))
    hottest = 0.5 / max(coupling * max(degree - 1, 1), 1)  # too hot for order, even on a tree
    replicas = max(4, int(0.6 * np.log(1 / hottest) * np.sqrt(size)))  # ln(ratio of temperatures)·√(heat capacity)
    plain = longest or max(4 * READINGS, _SITE_UPDATES // size)
    tempered = longest or _SITE_UPDATES // (size * replicas)
    clusters = [(np.ones(1), False, READINGS)] * log_weights.has_clusters
    if replicas > _MOST_REPLICAS or tempered < READINGS:
        return [*clusters, (np.ones(1), True, plain)]
    local = (np.ones(1), True, min(plain, 16 * READINGS))
    return [*clusters, local, (np.geomspace(1, hottest, replicas), True, tempered)]


def _trace(
    log_weights: LogWeights, chain: Chain, reference: np.ndarray, readings: int, stride: int, stream: np.ndarray
) -> Steps[np.ndarray]:
    """Run the chain on, and return what might be slow in it, shape (readings, features)."""
    d = log_weights.d
    together = int(np.clip(_STEP_SITE_UPDATES // (stride * chain.replicas.size), 1, readings))
    features = []
    for done in range(0, readings, together):
        drawn = run(log_weights, chain, min(together, readings - done), stride, stream)
        occupation = np.array([np.count_nonzero(drawn == state, axis=1) for state in range(d)])
        overlap = np.count_nonzero(drawn == reference, axis=1) - len(reference) / d
        features.append([log_weights(drawn), *occupation, occupation.max(axis=0), overlap, abs(overlap)])
        yield
    return np.concatenate(features, axis=1).T
