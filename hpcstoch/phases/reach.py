"""Configurations that a process can be in, as near to some targets as its rules lead."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.phases.stepwise import Steps, StepwiseUnit
from hpcstoch.planning.protocol import Arrays, Rounds

_LAST_PULL = (8.0, 1000.0)  # long enough for particles to diffuse, though the attempts are limited
_SECONDS_PER_SITE = 2e-5
_BYTES_PER_SITE = 4000


def within_reach(process: Process, targets: np.ndarray, seed: int) -> Rounds[np.ndarray]:
    """The targets that can surely occur, and in place of each other one a start that was pulled towards it."""
    sure = np.array([_surely_occurs(process, target) for target in targets], bool)
    if sure.all():
        return targets
    (result,) = yield [Pull(process, targets[~sure], seed)]
    return np.unique(np.vstack([targets[sure], result["configurations"]]), axis=0)


def _surely_occurs(process: Process, configuration: np.ndarray) -> bool:
    start = process.start
    model = process.model
    if model.mixes_freely and not model.freezes:
        return True
    if start.numbers is not None and np.bincount(configuration, minlength=model.d).tolist() != list(start.numbers):
        return False
    if isinstance(start, Product):
        probabilities = np.broadcast_to(start.probabilities, (len(configuration), model.d))
        return bool(probabilities[np.arange(len(configuration)), configuration].all())
    return isinstance(start, Gibbs)


@dataclass(frozen=True, eq=False)
class Pull(StepwiseUnit):
    process: Process
    targets: np.ndarray
    seed: int

    label = "search for states within reach"

    @property
    def cost(self) -> float:
        return 0.05 + _SECONDS_PER_SITE * self.process.lattice.size

    @property
    def memory(self) -> int:
        return (64 << 20) + _BYTES_PER_SITE * self.process.lattice.size

    def steps(self) -> Steps[Arrays]:
        from hpcstoch.phases.proposals import PULLS, pulled
        from hpcstoch.phases.walks import walks_and_starts

        walks, starts = yield from walks_and_starts(self.process, self.seed, self.label, len(self.targets))
        return {"configurations": (yield from pulled(walks, self.process, starts, self.targets, (*PULLS, _LAST_PULL)))}
