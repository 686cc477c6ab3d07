"""How long the process itself must run to reach its steady state, and the evidence that it then has.

Test paths run for a burn-in, and are watched for twice as long. They pass if their slow features, measured about the
mean of those with the same origin, lose their memory many times over. Under a periodic drive they are read at whole
periods. Whether a phase that they never visit has a share of the steady state is left to `hpcstoch.phases`.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpcstoch.errors.correlation import correlation_time
from hpcstoch.model.process import Process
from hpcstoch.montecarlo.pace import update_time
from hpcstoch.montecarlo.starts.equilibration import READINGS, RUN_IN_CORRELATION_TIMES, Steps
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.paths import run_paths

ORIGINS = 4  # configurations from which test paths begin
_COPIES = 4  # from each
_SHORTEST = RUN_IN_CORRELATION_TIMES // 2  # updates
# By default a test is given up after this many attempts, some tens of seconds, or after so many for each site.
_MOST_EFFORT = 2e8
_MOST_SITE_EFFORT = 3e4
_MOST_DOUBLINGS = 60  # of the burn-in, which cost nothing where paths are nearly at rest
_STEP_EFFORT = 5e6  # between pauses
_ABSORBING_MARGIN = 32  # times as long as the test paths took to be absorbed: no straggler is left, and rest is free
_WATCHED_STATES = 4


@dataclass(frozen=True)
class BurnIn:
    duration: float
    passed: bool
    jumps: float  # that a path makes in so long, once it has settled
    rates: np.ndarray  # roughly what each of the dynamics' quantities then gains per unit time


def find_burn_in(
    prelude: Process, dynamics: Dynamics, origins: np.ndarray, stream: np.ndarray, longest: int | None
) -> Steps[BurnIn]:
    """`origins` are drawn from the prelude's start. What the dynamics' quantities gain is watched too.

    The burn-in is doubled up to `longest` updates, in each of which a site makes one jump at most.
    """
    size = prelude.lattice.size
    states = np.repeat(origins, _COPIES, axis=0)
    update = update_time(prelude)
    stride = 2 * _SHORTEST * update / READINGS
    if period := prelude.model.period:
        stride = period * math.ceil(stride / period)
    left = max(_MOST_EFFORT, _MOST_SITE_EFFORT * size)
    effort = 3 * READINGS // 2 * states.size
    for _ in range(_MOST_DOUBLINGS):
        duration = stride * READINGS / 2
        features, gains, jumps, last = yield from _watch(prelude, dynamics, states, stride, 2 * effort, stream)
        effort = 3 * READINGS // 2 * (states.size + len(states) * _windows_in(dynamics, stride)) + jumps.sum()
        left -= effort
        in_time = _one_way_changes_end_early(features)
        features, gains, jumps = (each[:, READINGS // 2 :] for each in (features, gains, jumps))
        settled = float(jumps.sum(axis=1).mean()) / 2
        rates = gains.mean(axis=(0, 1)) / stride
        still = (features == features[:, :1]).all()
        if still and _is_at_rest(dynamics, last, stream):
            return BurnIn(_ABSORBING_MARGIN * duration, True, float(effort / len(states)), rates)
        trace = np.concatenate([features, gains], axis=2)
        groups = trace.reshape(ORIGINS, -1, trace.shape[2])  # what is conserved may differ from one origin to the next
        trace = (groups - groups.mean(axis=1, keepdims=True) + trace.mean(axis=(0, 1))).reshape(trace.shape)
        if in_time and not still and correlation_time(trace) * RUN_IN_CORRELATION_TIMES <= READINGS:
            return BurnIn(duration, True, settled, rates)
        if 2 * duration > longest * update if longest else 2 * effort > left:
            break
        stride *= 2
    # The rows will be flagged, so spend little on them.
    shorter = max(1.0, min(READINGS / 2, settled / (READINGS * size)))
    return BurnIn(duration / shorter, False, settled / shorter, rates)


def _one_way_changes_end_early(features: np.ndarray) -> bool:
    """A feature that stops changing, as the number of molecules that merge does, shows its pace only until it stops.

    The last of the test paths takes three or four of its times, and the burn-in must last four times as long.
    """
    final = features == features[:, -1:]
    stops = final[:, READINGS:].all(axis=(0, 1))
    return bool(final[:, : READINGS // 8, stops].any(axis=1).all())


def _is_at_rest(dynamics: Dynamics, states: np.ndarray, stream: np.ndarray) -> bool:
    attempts = len(dynamics.tables.windows.times)
    return not run_paths(dynamics, states, [np.inf], stream, most_attempts=attempts).jumps.any()


def _windows_in(dynamics: Dynamics, duration: float) -> float:
    """That a path crosses in so long, under a periodic drive."""
    times = dynamics.tables.windows.times
    return (len(times) - 1) * duration / times[-1]


def _watch(
    process: Process, dynamics: Dynamics, states: np.ndarray, stride: float, effort: float, stream: np.ndarray
) -> Steps[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """At each reading of each path, the slow features, and the gains and the jumps since the last; and the last states.

    `effort` is about that of the whole, which decides how often it pauses.
    """
    readings = 3 * READINGS // 2
    together = 2 ** int(np.log2(np.clip(readings * _STEP_EFFORT / effort, 1, READINGS / 2)))
    times = stride * np.arange(1, together + 1)
    origins = states[:, None]
    features, gains, jumps = [], [], []
    for _ in range(readings // together):
        paths = run_paths(dynamics, states, times, stream, with_states=True)
        states = paths.states[:, -1]
        overlap = np.count_nonzero(paths.states == origins, axis=2, keepdims=True)  # it sees order of any pattern
        features.append(np.concatenate([slow_features(process, paths.states), overlap], axis=2))
        gains.append(np.diff(paths.values, axis=1, prepend=0.0))
        jumps.append(np.repeat(paths.jumps[:, None] / together, together, axis=1))
        yield
    return np.concatenate(features, axis=1), np.concatenate(gains, axis=1), np.concatenate(jumps, axis=1), states


def slow_features(process: Process, states: np.ndarray) -> np.ndarray:
    """The longest waves of each state or species, and the like neighbours; from (…, sites) to (…, features).

    A wave that travels round a ring soon forgets its phase, so its intensity is watched too.
    """
    lattice = process.lattice
    model = process.model
    cells = lattice.coordinates[:, :-1] if lattice.cell else np.arange(lattice.size)[:, None]
    angles = 2 * np.pi * (cells / lattice.shape).T
    waves = np.vstack([np.ones(lattice.size), np.cos(angles / 2), np.cos(angles), np.sin(angles)]).T
    if model.unbounded:
        species = max(len(model.species), 1)
        sums = [states[..., each::species] @ waves[each::species] for each in range(species)]
    else:
        sums = [(states == state) @ waves for state in range(min(model.d, _WATCHED_STATES))]
    axes = len(angles)
    intensities = [each[..., -2 * axes : -axes] ** 2 + each[..., -axes:] ** 2 for each in sums]
    one, other = lattice.edges.T
    alike = (states[..., one] == states[..., other]).sum(axis=-1, keepdims=True)
    return np.concatenate([*sums, *intensities, alike], axis=-1).round(9)
