"""How long a process must run to reach its steady state, and the evidence that it then has.

Test paths run for a burn-in, and are then watched for twice as long. They pass if their occupations, their like
neighbours and the longest waves of those, measured about a mean that they share, lose their memory many times over.
Paths that begin far apart must share that mean too, unless the rules conserve something that keeps them apart.
"""

import numpy as np

from hpcstoch.problem.process import Process
from hpcstoch.sampling.dynamics import FOREVER, Dynamics
from hpcstoch.sampling.equilibration import Steps, correlation_time
from hpcstoch.sampling.sizing import most_jumps

ORIGINS, _COPIES = 4, 4  # test paths: this many from each of that many configurations
_READINGS = 128
_WATCH_IN_CORRELATION_TIMES = 16  # so the burn-in is 8 of them, over which a single mode decays by e^−16
_SITE_UPDATES = 20_000_000  # the default length of the longest burn-in, summed over sites
_STEP_SITE_UPDATES = 10_000_000
_ABSORBING_MARGIN = 32  # times as long as the test paths took to be absorbed: no straggler is left, and rest is free
_PROBING_ATTEMPTS = 1000  # that find a jump if any is possible


def find_burn_in(
    prelude: Process, origins: np.ndarray, stream: np.ndarray, longest: int | None
) -> Steps[tuple[int, bool]]:
    """A burn-in in updates of the lattice, and whether it passed. `origins` are drawn from the prelude's start."""
    lattice, model, update = prelude.lattice, prelude.model, update_time(prelude)
    uniform = [np.full(lattice.size, state, np.uint8) for state in _uniform_states(prelude)]
    states = np.repeat([*origins, *uniform[:ORIGINS]], _COPIES, axis=0)
    last = Dynamics(lattice, model, (FOREVER,))
    updates, limit = _WATCH_IN_CORRELATION_TIMES // 2, longest or max(_READINGS, _SITE_UPDATES // lattice.size)
    while True:
        stride = 2 * updates / _READINGS
        affordable = _STEP_SITE_UPDATES / (max(stride, 1) * states.size)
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
        if not still and correlation_time(trace) * _WATCH_IN_CORRELATION_TIMES <= _READINGS:
            return updates, True
        if 2 * updates > limit:
            return min(updates, longest or _READINGS), False  # the rows will be flagged, so spend little on them
        updates *= 2


def update_time(prelude: Process) -> float:
    """In which each site makes about one jump at most."""
    return prelude.lattice.size / (most_jumps(prelude, 1.0) or 1.0)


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
