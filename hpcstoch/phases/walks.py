"""The search's paths, and what they cost. Effort is counted in jumps, never by a clock."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.montecarlo.starts.draws import starts_of
from hpcstoch.montecarlo.streams import new_stream, numpy_generator
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.paths import Paths, run_paths
from hpcstoch.phases.stepwise import Steps

_CALL = 2000  # the effort of one call from Python
_SETTING_UP = 0.3  # and of setting one site of a path
_BETWEEN_PAUSES = 5e6
_USUAL_DEGREE = 6  # beyond it, a jump takes longer in proportion


class Walks:
    def __init__(self, stream: np.ndarray) -> None:
        self.spent = 0.0
        self.random = numpy_generator(stream)
        self._stream = stream
        self._paused_at = 0.0

    def run(
        self, dynamics: Dynamics, starts: np.ndarray, times: Sequence[float] | np.ndarray, **leg: Any
    ) -> Steps[Paths]:
        """As `run_paths`, with the states."""
        slowness = max(1.0, dynamics.lattice.mean_degree / _USUAL_DEGREE)
        if (self.spent - self._paused_at) * slowness > _BETWEEN_PAUSES:
            self._paused_at = self.spent
            yield
        paths = run_paths(dynamics, starts, times, self._stream, with_states=True, **leg)
        self.spent += _CALL + _SETTING_UP * starts.size + float(paths.jumps.sum())
        return paths


def walks_and_starts(process: Process, seed: int, label: str, count: int) -> Steps[tuple[Walks, np.ndarray]]:
    """For the unit with this label, and with so many of the process's starts."""
    starts = starts_of(process, seed)
    while not starts.prepare():
        yield
    stream = new_stream(seed, process, label)
    drawn = starts.draw(count, stream, starts.begin(stream))
    return Walks(stream), drawn
