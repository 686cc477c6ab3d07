"""How long a run must be to reach the start's distribution, and the evidence that it then has.

Test runs begin far apart. They pass if their slow features, measured about a mean that they share, lose their memory
many times over. A Gibbs start runs four Markov chains, two from random and two from uniform configurations. A
stationary one runs paths for a burn-in, and watches them for twice as long; they need not share the mean if the rules
conserve something that keeps them apart.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from hpcstoch.kernels.random import LANES
from hpcstoch.model.process import Process
from hpcstoch.montecarlo.plain.dynamics import FOREVER, Dynamics
from hpcstoch.montecarlo.plain.kernels.equilibrium import Chain, run_chain
from hpcstoch.montecarlo.plain.kernels.tables import LocalSums
from hpcstoch.montecarlo.plain.layout import totals
from hpcstoch.montecarlo.plain.sizing import update_time
from hpcstoch.montecarlo.streams import branches, numpy_generator

T = TypeVar("T")
Steps = Generator[None, None, T]  # work that pauses now and then, so that a run can be stopped

_READINGS = 128  # of each chain, in a run
_RUN_IN_CORRELATION_TIMES = 16  # so a burn-in is 8 of them, over which a single mode decays by e^−16
_SITE_UPDATES = 10_000_000  # the default length of the last run, summed over sites and replicas
_BURN_IN_SITE_UPDATES = 20_000_000  # and of the longest burn-in
_STEP_SITE_UPDATES, _BURN_IN_STEP_SITE_UPDATES = 2_000_000, 10_000_000  # between pauses
_MOST_REPLICAS = 128  # with more, tempering takes too long to cross them
ORIGINS, _COPIES = 4, 4  # test paths: this many from each of that many configurations
_ABSORBING_MARGIN = 32  # times as long as the test paths took to be absorbed: no straggler is left, and rest is free
_PROBING_ATTEMPTS = 1000  # that find a jump if any is possible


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


def find_burn_in(
    prelude: Process, origins: np.ndarray, stream: np.ndarray, longest: int | None
) -> Steps[tuple[int, bool]]:
    """A burn-in in updates of the lattice, and whether it passed. `origins` are drawn from the prelude's start."""
    lattice, model, update = prelude.lattice, prelude.model, update_time(prelude)
    uniform = [np.full(lattice.size, state, np.uint8) for state in _uniform_states(prelude)]
    states = np.repeat([*origins, *uniform[:ORIGINS]], _COPIES, axis=0)
    last = Dynamics(lattice, model, (FOREVER,))
    updates = _RUN_IN_CORRELATION_TIMES // 2
    limit = longest or max(_READINGS, _BURN_IN_SITE_UPDATES // lattice.size)
    while True:
        stride = 2 * updates / _READINGS
        affordable = _BURN_IN_STEP_SITE_UPDATES / (max(stride, 1) * states.size)
        together = 2 ** int(np.log2(np.clip(affordable, 1, _READINGS / 2)))
        dynamics, now, traces = Dynamics(lattice, model, update * stride * np.arange(1, together + 1)), states, []
        for _ in range(3 * _READINGS // 2 // together):
            sample = dynamics.run(now, stream, with_states=True)
            now = np.ascontiguousarray(sample.states[:, -1])
            traces.append(_slow_features(prelude, sample.states))
            yield
        trace, own = np.concatenate(traces, axis=1)[:, _READINGS // 2 :], slice(ORIGINS * _COPIES)
        still = (trace[own] == trace[own, :1]).all()
        if still and not last.run(now[own], stream, most_attempts=_PROBING_ATTEMPTS).jumps:
            return _ABSORBING_MARGIN * updates, True
        if not uniform:  # what is conserved may differ from one origin to the next
            groups = trace.reshape(ORIGINS, -1, trace.shape[2])
            trace = (groups - groups.mean(axis=1, keepdims=True) + trace.mean(axis=(0, 1))).reshape(trace.shape)
        if not still and correlation_time(trace) * _RUN_IN_CORRELATION_TIMES <= _READINGS:
            return updates, True
        if 2 * updates > limit:
            return min(updates, longest or _READINGS), False  # the rows will be flagged, so spend little on them
        updates *= 2


def _uniform_states(process: Process) -> list[int]:
    """Those that some rule spreads or leaves behind, so that the configuration of that state alone can be entered."""
    model = process.model
    active = [jump for jump in model.jumps if jump.rate.bounds()[1].any()]
    thermal = model.thermal is not None and model.thermal.rate > 0
    return [state for state in range(model.d) if thermal or any(set(jump.after) == {state} for jump in active)]


def _slow_features(process: Process, states: np.ndarray) -> np.ndarray:
    """From (paths, readings, sites) to (paths, readings, features)."""
    lattice, (one, other) = process.lattice, process.lattice.edges.T
    position = np.indices(lattice.shape).reshape(len(lattice.shape), -1) / np.array(lattice.shape)[:, None]
    waves = np.vstack([np.ones(lattice.size), np.cos(np.pi * position), np.sin(2 * np.pi * position)]).T
    features = [(states == state) @ waves for state in range(min(process.model.d, ORIGINS))]
    return np.concatenate([*features, (states[..., one] == states[..., other]).sum(axis=2, keepdims=True)], axis=2)
