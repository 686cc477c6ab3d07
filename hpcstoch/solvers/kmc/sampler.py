"""Everything that the blocks of an ensemble share, built once in each process."""

from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.problem.observables import Work
from hpcstoch.solvers.kmc.dynamics import Dynamics
from hpcstoch.solvers.kmc.sample import Sample
from hpcstoch.solvers.kmc.sizing import table_bytes
from hpcstoch.solvers.kmc.starts import make_starts
from hpcstoch.solvers.protocol import Arrays

if TYPE_CHECKING:
    from hpcstoch.solvers.kmc.units import Ensemble

_BATCH_SECONDS, _SLICE_SECONDS = 0.05, 0.4
_BATCH_ENTRIES = 1 << 20  # of the largest array of a batch
_KEPT_BYTES = 256 << 20  # the blocks of a sweep's points come in any order
_samplers: dict["Ensemble", "Sampler"] = {}


class Sampler:
    def __init__(self, ensemble: "Ensemble") -> None:
        process, times = ensemble.process, ensemble.times
        self.estimators = ensemble.estimators()
        wanted = [each.quantity for each in self.estimators] + [Work() if ensemble.keep_paths else None]
        self.dynamics = Dynamics(process.lattice, process.model, times, tuple(filter(None, dict.fromkeys(wanted))))
        self.starts = make_starts(process, ensemble.seed, ensemble.equilibration)
        self.bytes = table_bytes(process) + (1 << 20)
        self._with_states = any(each.needs_states for each in self.estimators)

        seconds = ensemble.path_seconds + 3e-8 * process.lattice.size * self.starts.updates
        entries = max(process.lattice.size * (len(times) if self._with_states else 1), 8 * ensemble.cells)
        self.batch = 2 * int(np.clip(min(_BATCH_SECONDS / seconds, _BATCH_ENTRIES / entries) / 2, 1, 4096))
        self.first_batch = min(self.batch, 16)  # enough to choose between listed and direct paths
        self.batches_per_slice = max(1, int(_SLICE_SECONDS / (self.batch * seconds)))

    def run(self, starts: np.ndarray, state: Arrays) -> Sample:
        return self.dynamics.run(starts, state["stream"], bool(state["listed"]), self._with_states)


def sampler_for(ensemble: "Ensemble") -> Sampler:
    """The least recently used are dropped when they grow too big."""
    sampler = _samplers.pop(ensemble, None)
    while _samplers and sum(kept.bytes for kept in _samplers.values()) > _KEPT_BYTES:
        del _samplers[next(iter(_samplers))]
    _samplers[ensemble] = sampler or Sampler(ensemble)
    return _samplers[ensemble]
