"""Everything that the units of an ensemble share, built once in each process."""

from functools import cached_property, reduce
from operator import or_

import numpy as np

from hpcstoch.model.quantities import KEPT
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble
from hpcstoch.montecarlo.plain.recorder import Recorder
from hpcstoch.montecarlo.plain.sample import Followed, Sample
from hpcstoch.montecarlo.starts.draws import make_starts
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.montecarlo.walker.paths import ExplosionError
from hpcstoch.planning.protocol import Arrays

_KEPT_BYTES = 256 << 20  # the blocks of a sweep's points come in any order
_samplers: dict[PathEnsemble, "Sampler"] = {}


class Sampler:
    def __init__(self, ensemble: PathEnsemble) -> None:
        self._ensemble = ensemble
        self.estimators = ensemble.estimators()
        self.starts = make_starts(ensemble.process, ensemble.seed, ensemble.equilibration)
        self.bytes = sizing.table_bytes(ensemble.process) + (1 << 20)

    @cached_property
    def recorder(self) -> Recorder:
        kept = Followed(tuple(KEPT.values()) if self._ensemble.keep_paths else ())
        followed = reduce(or_, (each.wanted for each in self.estimators), kept)
        return Recorder(self._ensemble.process, self._ensemble.times, followed)

    def batch(self) -> int:
        """How many paths are run at once. The starts must be prepared."""
        ensemble = self._ensemble
        entries = max(ensemble.process.lattice.size, self.recorder.entries, 8 * ensemble.cells)
        return sizing.batch(self.share_of(self.trial), entries)

    def run(self, starts: np.ndarray, state: Arrays) -> Sample:
        """Each batch decides how the next one is run."""
        sample = self.recorder.run(starts, state["stream"], bool(state["direct"]))
        state["direct"] = np.array(self.recorder.direct_pays(sample))
        return sample

    def features(self, sample: Sample) -> list[np.ndarray]:
        """For each estimator."""
        return [each.features(sample, centres) for each, centres in zip(self.estimators, self.centres, strict=True)]

    @cached_property
    def centres(self) -> list[np.ndarray]:
        return [each.centres(self.trial) for each in self.estimators]

    @property
    def trial(self) -> Sample:
        """One path, the same in every process."""
        if isinstance(self._trial, ExplosionError):
            raise self._trial
        return self._trial

    @cached_property
    def _trial(self) -> Sample | ExplosionError:
        stream = new_stream(self._ensemble.seed, self._ensemble.process, "trial")
        try:
            return self.recorder.run(self.starts.draw(1, stream, self.starts.begin(stream)), stream)
        except ExplosionError as error:
            return error

    def share_of(self, sample: Sample) -> float:
        """The share of a full block that one path like these fills."""
        start = sizing.start_share(self._ensemble.process, self.starts.updates)
        return start + self._ensemble.share_with(self.recorder.effort(sample))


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
