"""The plan of an ensemble of plain paths, for every method that samples them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.measure import kinds as o
from hpcstoch.planning.protocol import BULK, Answer, Rounds
from hpcstoch.planning.rows import Row
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.problem import Problem
from hpcstoch.sampling import sizing
from hpcstoch.sampling.moments import Moments
from hpcstoch.sampling.units import KEPT, Block, Ensemble, Scouts
from hpcstoch.sampling.verdict import FEWEST_PATHS, Scouted, Verdict

_MOST_PATHS = 10**15
_MOST_CHANNELS = 1 << 25
_MOST_STATES = 255
_MOST_JUMPS = 1e13  # in one path; beyond, the waits between them are lost in the rounding of t
_MOST_KEPT = 10**10  # numbers
_MOST_ROWS = 10**7
_TRIAL_PATHS = 512
_NOT_EQUILIBRATED = (
    "the starts may not be in equilibrium: independent chains still disagree; raise solver.equilibration"
)


@dataclass(frozen=True)
class PlainSampling:
    paths: int = 10_000
    keep_paths: bool = False  # store each path's W and M at each record time
    equilibration: int | None = None  # the most updates to spend on a run that tests for equilibrium

    def __post_init__(self) -> None:
        if not 1 <= self.paths <= _MOST_PATHS:
            raise InputError("solver.paths", f"must be from 1 to {_MOST_PATHS:.0e}, not {self.paths}")
        if self.equilibration is not None and not 1 <= self.equilibration <= 10**9:
            raise InputError("solver.equilibration", f"must be from 1 to 1e9 updates, not {self.equilibration}")

    def check_limits(self, problem: Problem) -> None:
        process, lattice = problem.process, problem.process.lattice
        if lattice.infinite:
            raise InputError("lattice.size", 'kmc needs a finite lattice; method = "tebd" takes the infinite chain')
        if max(sizing.channel_count(process), lattice.size) > _MOST_CHANNELS:
            raise InputError("lattice.size", f"kmc takes at most {_MOST_CHANNELS} sites and as many possible jumps")
        if not 2 <= process.model.d <= _MOST_STATES:
            raise InputError("model", f"kmc takes from 2 to {_MOST_STATES} states a site, not {process.model.d}")
        if not (jumps := sizing.most_jumps(process, problem.times[-1])) <= _MOST_JUMPS:
            raise InputError("time", f"a path may hold {jumps:.0e} jumps, and kmc takes {_MOST_JUMPS:.0e}; shorten it")
        if self.keep_paths and self.paths * len(problem.times) > _MOST_KEPT:
            raise InputError("solver.keep_paths", f"paths × record times must be at most {_MOST_KEPT:.0e}")
        for name, observable in problem.observables.items():
            if cause := _obstacle(observable, problem):
                raise InputError(f"observables.{name}", cause)

    def in_rounds(self, problem: Problem) -> bool:
        return any(map(_has_automatic_range, problem.observables.values()))

    def ensemble(self, problem: Problem) -> Ensemble:
        observables = tuple(sorted(set(problem.observables.values()), key=lambda observable: observable.digest))
        return Ensemble(problem.process, problem.times, observables, problem.seed, self.equilibration, self.keep_paths)

    def solve(self, problem: Problem) -> Rounds[Answer]:
        ensemble = self.ensemble(problem)
        if self.in_rounds(problem):
            (trial,) = yield [
                Block(replace(ensemble, observables=(o.Mean(o.Work()),), keep_paths=False), 0, _TRIAL_PATHS)
            ]
            ensemble = replace(ensemble, work_range=Moments.from_arrays(trial, "0").extremes[0, :, :, 0].T)
        blocks = ensemble.blocks(self.paths)
        scouts, *results = yield [Scouts(ensemble), *blocks]

        correlated, estimators, rows = sizing.starts_are_correlated(problem.process), ensemble.estimators(), []
        for name, observable in problem.observables.items():
            index = ensemble.observables.index(observable)
            moments = [Moments.from_arrays(result, str(index)) for result in results]
            scouted = Scouted(scouts[str(index)], scouts["log_probability"])
            found = list(Verdict(estimators[index], moments, correlated, scouted).rows(name, problem.times))
            if isinstance(observable, o.WorkDistribution) and observable.at is None:
                by_time = ([row for row in found if row.time == time] for time in problem.times)
                found = [row for fine in by_time for row in _visible_part(fine, observable, self.paths)]
            rows += found
        if any(result["doubtful"] for result in results):
            rows = [row.flagged(_NOT_EQUILIBRATED) for row in rows]
        kept = KEPT if self.keep_paths else ()
        return Answer(rows, {name: [(block.key, BULK + name) for block in blocks] for name in kept})


def _has_automatic_range(observable: o.Observable) -> bool:
    return isinstance(observable, o.WorkDistribution) and observable.at is None


def _obstacle(observable: o.Observable, problem: Problem) -> str:
    """Why paths cannot estimate it; empty if they can."""
    process = problem.process
    if isinstance(observable, o.PartitionFunction):
        return 'paths give only ratios of partition functions; use method = "trg", "tebd" or "exact"'
    if isinstance(observable, o.LongTime):
        return 'paths cannot reach the limit of long times; use method = "dmrg" or "exact"'
    if isinstance(observable, o.CompressionError):
        return 'paths are never compressed; use method = "exact"'
    if isinstance(observable, o.FreeEnergyChange | o.DissipatedWork | o.ReversibleRatio):
        holds = process.starts_in_equilibrium and not process.model.jumps and process.model.fixed_beta != 0
        needs = "an equilibrium start at the model's own beta > 0, and thermal moves alone"
        return "" if holds else f'kmc finds this by Jarzynski\'s equality, which needs {needs}; use "exact" or "tebd"'
    if isinstance(observable, o.WorkDistribution) and observable.part == "density" and observable.width <= 0:
        return "a density from paths needs a width above 0"
    if isinstance(observable, o.Profile | o.Correlation) and process.lattice.size * len(problem.times) > _MOST_ROWS:
        return f"sites × record times must be at most {_MOST_ROWS:.0e} for a profile"
    return ""


def _visible_part(fine: list[Row], distribution: o.WorkDistribution, paths: int) -> list[Row]:
    """`points` evenly spaced rows that span what the paths have resolved."""
    logs = np.array([-np.inf if row.log_value is None else row.log_value for row in fine])
    visible = logs >= logs.max() - distribution.decades * math.log(10)
    narrower = [np.array([row.reliable for row in fine])]
    if distribution.part != "density":
        narrower.append(np.exp(logs) <= 1 - FEWEST_PATHS / paths)
    for mask in narrower:
        visible = visible & mask if (visible & mask).any() else visible
    first, last = np.flatnonzero(visible)[[0, -1]]
    gaps = distribution.points - 1
    stride = max(1, round((last - first) / max(gaps, 1)))
    start = int(np.clip((first + last - stride * gaps) // 2, 0, len(fine) - 1 - stride * gaps))
    return fine[start : start + stride * gaps + 1 : stride]
