"""How long the process itself must run to reach its steady state, and the evidence that it then has.

Test paths run for a burn-in, and are watched for twice as long. They pass if their slow features, measured about a mean
that they share, lose their memory many times over. They need not share the mean if the rules conserve something that
keeps them apart.
"""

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
_SITE_UPDATES = 20_000_000  # of the longest burn-in
_STEP_SITE_UPDATES = 10_000_000  # between pauses
_MOST_JUMPS = 4e8  # of all test paths in one round, where the rules put no bound on them
_ABSORBING_MARGIN = 32  # times as long as the test paths took to be absorbed: no straggler is left, and rest is free
_WATCHED_STATES = 4


@dataclass(frozen=True)
class BurnIn:
    updates: int  # of the lattice, each of which lasts `update_time`
    passed: bool


def find_burn_in(
    prelude: Process, dynamics: Dynamics, origins: np.ndarray, stream: np.ndarray, longest: int | None
) -> Steps[BurnIn]:
    """`origins` are drawn from the prelude's start."""
    size = prelude.lattice.size
    update = update_time(prelude)
    uniform = [np.full(size, state, origins.dtype) for state in _uniform_states(prelude)]
    states = np.repeat([*origins, *uniform[:ORIGINS]], _COPIES, axis=0)
    own = slice(ORIGINS * _COPIES)
    updates = RUN_IN_CORRELATION_TIMES // 2
    limit = longest or max(READINGS, _SITE_UPDATES // size)
    most_attempts = _STEP_SITE_UPDATES // _COPIES if prelude.model.unbounded else 0
    while True:
        stride = 2 * updates / READINGS
        affordable = _STEP_SITE_UPDATES / (max(stride, 1) * states.size)
        together = 2 ** int(np.log2(np.clip(affordable, 1, READINGS / 2)))
        times = update * stride * np.arange(1, together + 1)
        now = states
        traces = []
        jumps = 0
        for _ in range(3 * READINGS // 2 // together):
            paths = run_paths(dynamics, now, times, stream, with_states=True, most_attempts=most_attempts)
            jumps += paths.jumps.sum()
            if most_attempts and ((paths.ended < times[-1]).any() or jumps > _MOST_JUMPS):
                return BurnIn(updates // 2, False)
            now = paths.states[:, -1]
            traces.append(slow_features(prelude, paths.states))
            yield
        trace = np.concatenate(traces, axis=1)[:, READINGS // 2 :]
        still = (trace[own] == trace[own, :1]).all()
        if still and not run_paths(dynamics, now[own], [np.inf], stream, most_attempts=2).jumps.any():
            return BurnIn(_ABSORBING_MARGIN * updates, True)
        if not uniform:  # what is conserved may differ from one origin to the next
            groups = trace.reshape(ORIGINS, -1, trace.shape[2])
            trace = (groups - groups.mean(axis=1, keepdims=True) + trace.mean(axis=(0, 1))).reshape(trace.shape)
        if not still and correlation_time(trace) * RUN_IN_CORRELATION_TIMES <= READINGS:
            return BurnIn(updates, True)
        if 2 * updates > limit:
            return BurnIn(min(updates, longest or READINGS), False)  # the rows will be flagged, so spend little on them
        updates *= 2


def _uniform_states(process: Process) -> list[int]:
    """Those that some rule spreads or leaves behind, so that the configuration of that state alone can be entered."""
    model = process.model
    active = [rule for rule in model.rules if rule.rate.bounds()[1].any() and not model.unbounded]
    return [state for state in range(model.d) if any(set(rule.after) == {state} for rule in active)]


def slow_features(process: Process, states: np.ndarray) -> np.ndarray:
    """The longest waves of each state or species, and the like neighbours; from (…, sites) to (…, features)."""
    lattice = process.lattice
    model = process.model
    cells = lattice.coordinates[:, :-1] if lattice.cell else np.arange(lattice.size)[:, None]
    position = (cells / lattice.shape).T
    waves = np.vstack([np.ones(lattice.size), np.cos(np.pi * position), np.sin(2 * np.pi * position)]).T
    if model.unbounded:
        species = max(len(model.species), 1)
        features = [states[..., each::species] @ waves[each::species] for each in range(species)]
    else:
        features = [(states == state) @ waves for state in range(min(model.d, _WATCHED_STATES))]
    one, other = lattice.edges.T
    alike = (states[..., one] == states[..., other]).sum(axis=-1, keepdims=True)
    return np.concatenate([*features, alike], axis=-1)
