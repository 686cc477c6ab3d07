"""Passage times and hitting probabilities. Paths run until the event, however long, and pause between slices."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.errors.flags.plain import EventNotMet, InfiniteWait, RareTrap
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Event, PathQuantity, Persistent, Threshold
from hpcstoch.montecarlo.pace import update_time
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble
from hpcstoch.montecarlo.plain.estimator import Estimator, Linearised
from hpcstoch.montecarlo.plain.hidden import HiddenWaits, by_flag, rounded
from hpcstoch.montecarlo.plain.limits import starts_within
from hpcstoch.montecarlo.plain.moments import Moments
from hpcstoch.montecarlo.plain.precision import Precision, Sampled
from hpcstoch.montecarlo.plain.sample import Sample
from hpcstoch.montecarlo.plain.units import PathBlock, explosion_in
from hpcstoch.montecarlo.plain.verdict import Estimates
from hpcstoch.montecarlo.starts.structure import starts_are_correlated
from hpcstoch.observables.kinds import HittingProbability, PassageTime
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays, Rounds, Slice
from hpcstoch.planning.rows import Row

if TYPE_CHECKING:
    from hpcstoch.montecarlo.plain.sampler import Sampler
    from hpcstoch.montecarlo.walker.dynamics import Dynamics
    from hpcstoch.montecarlo.walker.paths import Paths

Passage = PassageTime | HittingProbability

_PATH_SHARE = 1e-3  # of a full block: a path's length is not known in advance, so blocks begin small
_HITTING_SHARE = 1e-4  # most of such paths are short, and many are needed
_FIRST_PATHS = 128  # for a tolerance
_LEG_ATTEMPTS = 10**7  # between pauses
_MOST_LEGS = 20  # of one path; thousands of such paths would take days


class _Outcome(Estimator):
    """The mean of what `_outcomes` gives."""

    def __init__(self, process: Process, kind: Passage) -> None:
        self._certain = np.array(starts_within(process, kind.until))
        self._shortest = update_time(process) if isinstance(kind, PassageTime) else None

    def read(self, sample: Sample, centres: np.ndarray) -> list[np.ndarray]:
        raise NotImplementedError("such paths have no record times")

    def linearised(self, moments: Moments, centres: np.ndarray) -> Linearised:
        (mean,) = moments.mean
        one_path = 1.0 if self._shortest is None else np.where(mean > 0, mean, self._shortest)
        return Linearised(mean, np.ones_like(moments.mean), one_path, self._certain)


def _events(kind: Passage) -> tuple[Event, ...]:
    return (kind.until,) if isinstance(kind, PassageTime) else (kind.until, kind.before)


def _outcomes(kind: Passage, paths: "Paths") -> np.ndarray:
    """As features: how long each path took, or whether it hit."""
    outcomes = paths.ended if isinstance(kind, PassageTime) else np.isfinite(paths.passage[:, 0]).astype(float)
    return outcomes[None, :, None, None]


@lru_cache(maxsize=2)
def _dynamics(process: Process, kind: Passage) -> "Dynamics":
    from hpcstoch.montecarlo.walker.dynamics import Dynamics

    return Dynamics(process.lattice, process.model, events=_events(kind))


def _run(
    process: Process,
    kind: Passage,
    starts: np.ndarray,
    stream: np.ndarray,
    attempts: int,
    since: np.ndarray | None = None,
) -> "Paths":
    from hpcstoch.montecarlo.walker.paths import run_paths

    dynamics = _dynamics(process, kind)
    return run_paths(
        dynamics, starts, [np.inf], stream, with_states=True, since=since, stopping=True, most_attempts=attempts
    )


@dataclass(frozen=True, eq=False)
class PassageBlock(PathBlock):
    """The result holds the `Moments` of the outcomes; or `stuck`, the time of a path that has met no event."""

    kind: Passage

    @property
    def cost(self) -> float:
        return sizing.seconds(self.count * _share(self.kind))

    @property
    def _purpose(self) -> str:
        return f"passages for {self.kind.digest} from {self.first}"

    @property
    def _legs(self) -> int:
        """A leg forgets what has added up, so an event of that leaves a path only one."""
        of_paths = (
            isinstance(e, Threshold) and isinstance(e.of, PathQuantity | Persistent) for e in _events(self.kind)
        )
        return 1 if any(of_paths) else _MOST_LEGS

    def _sample(self, sampler: "Sampler", state: Arrays) -> Slice:
        process = self.ensemble.process
        share = 0.0
        while share < sizing.JUMP * _LEG_ATTEMPTS and state["done"] < self.count:
            fresh = not len(state.get("clock", ()))
            if fresh:
                most = sizing.batch(sizing.start_share(process, sampler.starts.updates + 1), process.lattice.size)
                count = min(int(state.get("batch", 1)), most, self.count - int(state["done"]))
                state["states"] = sampler.starts.draw(count, state["stream"], state["memory"])
                state["legs"] = np.array(0)
                share += count * sizing.start_share(process, sampler.starts.updates + 1)
            attempts = _LEG_ATTEMPTS * _MOST_LEGS // self._legs
            paths = _run(
                process, self.kind, state["states"], state["stream"], attempts, None if fresh else state["clock"]
            )
            jumps = int(paths.jumps.sum())
            share += sizing.JUMP * jumps
            met = np.isfinite(paths.passage).any(axis=1)
            at_rest = np.isinf(paths.ended)
            if isinstance(self.kind, PassageTime) and at_rest.any():
                return Slice({"stuck": np.array(np.inf)}, True, 1.0)
            over = met | at_rest
            state["legs"] = np.array(state["legs"] + 1)
            if state["legs"] == self._legs and not over.all():
                return Slice({"stuck": np.array(paths.ended[~over].max())}, True, 1.0)
            if over.any():
                moments = Moments.of(_outcomes(self.kind, paths)[:, over])
                state.update((Moments.from_arrays(state, "0") + moments if state["done"] else moments).to_arrays("0"))
            state["states"] = paths.states[~over, 0]
            state["clock"] = paths.ended[~over]
            state["done"] = np.array(state["done"] + over.sum())
            state["batch"] = np.array(int(np.clip(len(over) * _LEG_ATTEMPTS / (1 + 4 * jumps), 1, 16 * len(over))))
            share += sizing.CALL
        state["share"] = np.array(state["share"] + share)
        return self._slice(sampler, state)


def _share(kind: Passage) -> float:
    return _PATH_SHARE if isinstance(kind, PassageTime) else _HITTING_SHARE


def passage_rows(name: str, kind: Passage, ensemble: PathEnsemble, precision: Precision) -> Rounds[Sampled]:
    sample = partial(_sampled, name, kind, ensemble, precision.key)
    return (yield from precision.reached(sample, {name: kind}, _FIRST_PATHS))


def _sampled(name: str, kind: Passage, ensemble: PathEnsemble, key: str, paths: int) -> Rounds[Sampled]:
    """The first block runs alone, so that a hopeless wait is given up once and not in every block."""
    process = ensemble.process
    correlated = starts_are_correlated(process)
    blocks = [PassageBlock(ensemble, *cut, kind) for cut in sizing.blocks(paths, _share(kind), 1, correlated)]
    results = list((yield blocks[:1]))
    rare: dict[Flag, Arrays] = {}
    if "stuck" not in results[0] and not explosion_in(results):
        mean = Moments.from_arrays(results[0], "0").mean.item()
        hidden, *later = yield [HiddenWaits(ensemble, rounded(paths), _events(kind), mean), *blocks[1:]]
        rare = by_flag(hidden, key, RareTrap())
        results += later
    flag = explosion_in(results)
    if stuck := [float(result["stuck"]) for result in results if "stuck" in result]:
        flag = InfiniteWait() if max(stuck) == np.inf else EventNotMet(_MOST_LEGS * _LEG_ATTEMPTS, max(stuck))
    if flag is not None:
        return Sampled([Row(name, None).flagged(flag)], 0.0)
    rows = Estimates(_Outcome(process, kind), results, "0", correlated, rare, key).rows(name, [None])
    return Sampled(list(rows), sizing.seconds(sum(float(result["share"]) for result in results)))
