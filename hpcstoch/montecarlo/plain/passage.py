"""Mean passage times. Paths run until the event, however long that takes, and pause between slices."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import Event
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble
from hpcstoch.montecarlo.plain.estimator import Estimator, Linearised
from hpcstoch.montecarlo.plain.limits import starts_within
from hpcstoch.montecarlo.plain.moments import Moments
from hpcstoch.montecarlo.plain.sample import Sample
from hpcstoch.montecarlo.plain.units import RARE_STARTS, MirroredStarts, PathBlock
from hpcstoch.montecarlo.plain.verdict import Estimates
from hpcstoch.planning.protocol import Arrays, Rounds, Slice
from hpcstoch.planning.rows import Row

if TYPE_CHECKING:
    from hpcstoch.montecarlo.plain.dynamics import Dynamics
    from hpcstoch.montecarlo.plain.sampler import Sampler

_PATH_SHARE = 1e-3  # of a full block: a path's length is not known in advance, so blocks begin small
_LEG_ATTEMPTS = 10**7  # between pauses
_MIRRORED_ATTEMPTS = 10**5  # a few milliseconds; in a deep trap they span a very long time
_MOST_LEGS = 20  # of one path; thousands of such paths would take days


class _Wait(Estimator):
    def __init__(self, process: Process, until: Event) -> None:
        self._certain, self._shortest = np.array(starts_within(process, until)), sizing.update_time(process)

    def read(self, sample: Sample, centres: np.ndarray) -> list[np.ndarray]:
        return [sample.ended[:, None, None]]

    def linearised(self, moments: Moments, centres: np.ndarray) -> Linearised:
        (wait,) = moments.mean
        return Linearised(wait, np.ones_like(moments.mean), np.where(wait > 0, wait, self._shortest), self._certain)


@dataclass(frozen=True, eq=False)
class PassageBlock(PathBlock):
    """The result holds the `Moments` of the waits; or `stuck`, the time of a path that has not met the event."""

    until: Event

    @property
    def cost(self) -> float:
        return sizing.seconds(self.count * _PATH_SHARE)

    @property
    def _purpose(self) -> str:
        return f"passages to {self.until.digest} from {self.first}"

    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice:
        from hpcstoch.montecarlo.plain.dynamics import FOREVER

        dynamics, jumps = _dynamics(self.ensemble.process, self.until), 0
        while jumps < _LEG_ATTEMPTS and state["done"] < self.count:
            if not len(state.get("clock", ())):
                count = min(int(state.get("batch", 1)), sampler.batch(), self.count - int(state["done"]))
                state["states"] = sampler.starts.draw(count, state["stream"], state["memory"])
                state.update(clock=np.zeros(count), legs=np.array(0))
                jumps += count * sampler.starts.updates * self.ensemble.process.lattice.size
            sample = dynamics.run(
                state["states"], state["stream"], with_states=True, since=state["clock"], most_attempts=_LEG_ATTEMPTS
            )
            met, jumps = np.isfinite(sample.passage[self.until][:, 0]), jumps + sample.jumps
            if met.any():
                waits = Moments.of(sample.ended[None, met, None, None])
                state.update((Moments.from_arrays(state, "0") + waits if state["done"] else waits).to_arrays("0"))
            state.update(states=sample.states[~met, 0], clock=sample.ended[~met], legs=np.array(state["legs"] + 1))
            state["done"] = np.array(state["done"] + met.sum())
            state["batch"] = np.array(int(np.clip(len(met) * _LEG_ATTEMPTS / (1 + 4 * sample.jumps), 1, 4 * len(met))))
            if (state["clock"] == FOREVER).any() or (state["legs"] == _MOST_LEGS and not met.all()):
                longest = state["clock"].max()
                return Slice({"stuck": np.array(np.inf if longest == FOREVER else longest)}, True, 1.0)
        return self._slice(sampler, state)


@dataclass(frozen=True, eq=False)
class MirroredPassages(MirroredStarts):
    """A phase that few starts are in may hold them long enough to decide the mean. Paths cut short show that too."""

    until: Event

    def _features(self, starts: np.ndarray, sampler: "Sampler", state: Arrays) -> list[np.ndarray]:
        dynamics = _dynamics(self.ensemble.process, self.until)
        return [dynamics.run(starts, state["stream"], most_attempts=_MIRRORED_ATTEMPTS).ended[None, :, None, None]]


@lru_cache(maxsize=2)
def _dynamics(process: Process, until: Event) -> "Dynamics":
    from hpcstoch.montecarlo.plain.dynamics import FOREVER, Dynamics

    return Dynamics(process.lattice, process.model, (FOREVER,), events=(until,), stopping=True)


def passage_row(name: str, until: Event, ensemble: PathEnsemble, paths: int) -> Rounds[Row]:
    """The first block runs alone, so that a hopeless wait is given up once and not in every block."""
    correlated = sizing.starts_are_correlated(ensemble.process)
    blocks = [PassageBlock(ensemble, *cut, until) for cut in sizing.blocks(paths, _PATH_SHARE, 1, correlated)]
    mirrored = [] if isinstance(ensemble.process.start, Stationary) else [MirroredPassages(ensemble, until)]
    results = list((yield [*mirrored, blocks[0]]))
    rare = {RARE_STARTS: results.pop(0)} if mirrored else {}
    if blocks[1:] and "stuck" not in results[0]:
        results += yield blocks[1:]
    if stuck := [float(result["stuck"]) for result in results if "stuck" in result]:
        if max(stuck) == np.inf:
            return Row(name, None).flagged("the mean is infinite: a path came to rest without the event")
        waited = f"{_MOST_LEGS * _LEG_ATTEMPTS:.0e} attempts, at t = {max(stuck):.3g}"
        return Row(name, None).flagged(f"the event is impossible or too rare: a path had not met it after {waited}")
    return next(Estimates(_Wait(ensemble.process, until), results, "0", correlated, rare).rows(name, [None]))
