"""Everything that the units of an ensemble share, built once in each process."""

from functools import cached_property

import numpy as np

from hpcstoch.model.quantities import Work
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.dynamics import Dynamics
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble
from hpcstoch.montecarlo.plain.sample import Sample
from hpcstoch.montecarlo.plain.starts import make_starts
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.planning.protocol import Arrays

_KEPT_BYTES = 256 << 20  # the blocks of a sweep's points come in any order
_samplers: dict[PathEnsemble, "Sampler"] = {}


class Sampler:
    def __init__(self, ensemble: PathEnsemble) -> None:
        self._ensemble, process = ensemble, ensemble.process
        self.estimators = ensemble.estimators()
        self._wanted = [each.wanted for each in self.estimators]
        self._with_states = any(wanted.states for wanted in self._wanted)
        self.starts = make_starts(process, ensemble.seed, ensemble.equilibration)
        self.bytes = sizing.table_bytes(process) + (1 << 20)

    @cached_property
    def dynamics(self) -> Dynamics:
        process, wanted = self._ensemble.process, self._wanted
        quantities = [q for some in wanted for q in some.quantities] + [Work()] * self._ensemble.keep_paths
        return Dynamics(
            process.lattice,
            process.model,
            sorted({*self._ensemble.times, *(t for some in wanted for t in some.times)}),
            tuple(dict.fromkeys(quantities)),
            tuple(dict.fromkeys(event for some in wanted for event in some.events)),
            scored=any(some.scored for some in wanted),
        )

    def batch(self) -> int:
        """How many paths are run at once. The starts must be prepared."""
        ensemble, size = self._ensemble, self._ensemble.process.lattice.size
        readings = len(self.dynamics.times) * (size * self._with_states + self.dynamics.extra_readings)
        return sizing.batch(self._share(), max(size, readings, 8 * ensemble.cells))

    def batches_in_a_slice(self) -> int:
        return sizing.batches_in_a_slice(self.batch() * self._share())

    def run(self, starts: np.ndarray, state: Arrays) -> Sample:
        """Each batch decides how the next one is run."""
        sample = self.dynamics.run(starts, state["stream"], bool(state["listed"]), self._with_states)
        state["listed"] = np.array(self.dynamics.lists_pay(sample))
        return sample

    def features(self, sample: Sample) -> list[np.ndarray]:
        """For each estimator."""
        return [each.features(sample, centres) for each, centres in zip(self.estimators, self.centres, strict=True)]

    @cached_property
    def centres(self) -> list[np.ndarray]:
        return [each.centres(self.trial) for each in self.estimators]

    @cached_property
    def trial(self) -> Sample:
        """One path, the same in every process."""
        stream = new_stream(self._ensemble.seed, self._ensemble.process, "trial")
        return self.dynamics.run(self.starts.draw(1, stream, self.starts.begin(stream)), stream)

    def _share(self) -> float:
        return self._ensemble.path_share + sizing.start_share(self._ensemble.process, self.starts.updates)


def sampler_for(ensemble: PathEnsemble) -> Sampler | None:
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
