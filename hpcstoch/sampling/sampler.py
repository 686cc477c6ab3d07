"""Everything that the blocks of an ensemble share, built once in each process."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.planning.protocol import Arrays
from hpcstoch.problem.quantities import Work
from hpcstoch.sampling.dynamics import Dynamics
from hpcstoch.sampling.sample import Sample
from hpcstoch.sampling.sizing import table_bytes
from hpcstoch.sampling.starts import make_starts
from hpcstoch.sampling.streams import new_stream

if TYPE_CHECKING:
    from hpcstoch.sampling.units import Ensemble

_BATCH_SECONDS, _SLICE_SECONDS = 0.05, 0.4
_BATCH_ENTRIES = 1 << 20  # of the largest array of a batch
_KEPT_BYTES = 256 << 20  # the blocks of a sweep's points come in any order
_samplers: dict["Ensemble", "Sampler"] = {}


class Sampler:
    def __init__(self, ensemble: "Ensemble") -> None:
        process, times = ensemble.process, ensemble.times
        self.estimators = ensemble.estimators()
        wanted = [each.quantity for each in self.estimators] + [Work() if ensemble.keep_paths else None]
        self._dynamics = Dynamics(process.lattice, process.model, times, tuple(filter(None, dict.fromkeys(wanted))))
        self.starts = make_starts(process, ensemble.seed, ensemble.equilibration)
        self.bytes = table_bytes(process) + (1 << 20)
        self._with_states = any(each.needs_states for each in self.estimators)
        self._ensemble = ensemble

    def pace(self) -> tuple[int, int]:
        """The paths in a batch, which is even, and the batches in a slice. The starts must be prepared."""
        ensemble, size = self._ensemble, self._ensemble.process.lattice.size
        seconds = ensemble.path_seconds + 3e-8 * size * self.starts.updates
        entries = max(size * (len(ensemble.times) if self._with_states else 1), 8 * ensemble.cells)
        batch = 2 * int(np.clip(min(_BATCH_SECONDS / seconds, _BATCH_ENTRIES / entries) / 2, 1, 4096))
        return batch, max(1, int(_SLICE_SECONDS / (batch * seconds)))

    def run(self, starts: np.ndarray, state: Arrays) -> Sample:
        """Each batch decides how the next one is run."""
        sample = self._dynamics.run(starts, state["stream"], bool(state["listed"]), self._with_states)
        state["listed"] = np.array(self._dynamics.lists_pay(sample))
        return sample

    @cached_property
    def lists_pay(self) -> bool:
        """For a unit's first batch, judging by one trial path."""
        stream = new_stream(self._ensemble.seed, self._ensemble.process, "trial")
        start = self.starts.draw(1, stream, self.starts.begin(stream))
        return self._dynamics.lists_pay(self._dynamics.run(start, stream))


def sampler_for(ensemble: "Ensemble") -> Sampler | None:
    """None while it is still being prepared, which each call takes a step further, to the same end in any process.

    The least recently used are dropped when they grow too big.
    """
    sampler = _samplers.pop(ensemble, None)
    while _samplers and sum(kept.bytes for kept in _samplers.values()) > _KEPT_BYTES:
        del _samplers[next(iter(_samplers))]
    sampler = sampler or Sampler(ensemble)
    ready = sampler.starts.prepare()  # if this is interrupted, the sampler is not kept
    _samplers[ensemble] = sampler
    return sampler if ready else None
