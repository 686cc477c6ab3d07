"""Running plain paths from Python."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.kernels.paths import Legs, Readings, sample_paths


@dataclass(frozen=True)
class Paths:
    states: np.ndarray  # (paths, times, sites); no paths unless asked for
    values: np.ndarray  # (paths, times, quantities), in the order of `Dynamics.quantities`
    passage: np.ndarray  # (paths, events): when each first happened; infinite if it has not
    ended: np.ndarray  # (paths,): the time at which each stopped
    jumps: np.ndarray  # (paths,)


def run_paths(
    dynamics: Dynamics,
    starts: np.ndarray,
    times: Sequence[float] | np.ndarray,
    stream: np.ndarray,
    *,
    with_states: bool = False,
    since: np.ndarray | None = None,
    until: np.ndarray | None = None,
    stopping: bool = False,
    most_attempts: int = 0,
) -> Paths:
    """One path from each of `starts`, (paths, sites), read at `times`. Outside its leg, a path stands still.

    Each runs from its time in `since`, or else from just before 0, to its time in `until` or to the last reading. It
    ends sooner at its first event if `stopping`, or once it has made `most_attempts`. A path that is taken up again
    from where it ended loses nothing: it has no memory.
    """
    count = len(starts)
    times = np.array(times, float)
    legs = Legs(
        starts=np.array(starts, dynamics.dtype, order="C"),
        since=np.zeros(count) if since is None else np.array(since, float),
        until=np.full(count, times[-1]) if until is None else np.array(until, float),
        from_before=since is None,
        stopping=stopping,
        most_attempts=most_attempts,
    )
    out = Readings(
        times=times,
        states=np.empty((count * with_states, len(times), dynamics.lattice.size), dynamics.dtype),
        values=np.empty((count, len(times), len(dynamics.quantities))),
        passage=np.empty((count, len(dynamics.events))),
        jumps=np.empty(count, np.int64),
    )
    sample_paths(dynamics.tables, dynamics.new_walker(), legs, stream, out)
    return Paths(out.states, out.values, out.passage, legs.until, out.jumps)
