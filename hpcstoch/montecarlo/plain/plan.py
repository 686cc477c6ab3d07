"""The plan of an ensemble of plain paths, for every method that samples them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import Observable, Work
from hpcstoch.model.refusals import InputError
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble, estimator_of, formula_of
from hpcstoch.montecarlo.plain.estimator import Estimator
from hpcstoch.montecarlo.plain.free_energy import WithFreeEnergy, by_jarzynski, exact_term, exact_times
from hpcstoch.montecarlo.plain.histogram import visible_part
from hpcstoch.montecarlo.plain.moments import Moments
from hpcstoch.montecarlo.plain.passage import passage_row
from hpcstoch.montecarlo.plain.units import (
    KEPT,
    RARE_STARTS,
    MirroredStarts,
    PathBlock,
    SplitPaths,
    Trajectories,
    blocks_of,
)
from hpcstoch.montecarlo.plain.verdict import Estimates
from hpcstoch.observables.formula import Formula
from hpcstoch.observables.kinds import Distribution, Mean, PassageTime
from hpcstoch.planning.protocol import BULK, Answer, Arrays, Rounds, Unit, together
from hpcstoch.planning.rows import Row

_MOST_PATHS = 10**15
_MOST_CHANNELS = 1 << 25
_MOST_STATES = 255  # a state is a byte
_MOST_JUMPS = 1e13  # in one path; beyond, the waits between them are lost in the rounding of t
_MOST_KEPT = 10**10  # numbers
_MOST_ROWS = 10**7
_MOST_FEATURES = 400  # of one observable, all of whose covariances are kept
_MOST_TRAJECTORY_SITES = 10**8  # in one frame of all of them
_TRIAL_PATHS = 512  # for an automatic range: they span about ±3 standard deviations
_YEAR = 3.156e7  # seconds
_RARE_EVENT = "a collective event too rare to have been seen, such as a nucleation or an extinction, may matter"


@dataclass(frozen=True)
class PlainSampling:
    paths: int = 10_000
    keep_paths: bool = False  # store each path's W and M at each record time
    equilibration: int | None = None  # the most updates to spend on a run that tests for equilibrium
    keep_trajectories: int = 0

    def __post_init__(self) -> None:
        if not 1 <= self.paths <= _MOST_PATHS:
            raise InputError("solver.paths", f"must be from 1 to {_MOST_PATHS:.0e}, not {self.paths}")
        if self.equilibration is not None and not 1 <= self.equilibration <= 10**9:
            raise InputError("solver.equilibration", f"must be from 1 to 1e9 updates, not {self.equilibration}")
        if self.keep_trajectories < 0:
            raise InputError("solver.keep_trajectories", f"must be 0 or more, not {self.keep_trajectories}")

    def check_limits(self, problem: Problem) -> None:
        process, lattice = problem.process, problem.process.lattice
        if lattice.infinite:
            raise InputError("lattice.size", "kmc needs a finite lattice")
        if max(sizing.channel_count(process), lattice.size) > _MOST_CHANNELS:
            raise InputError("lattice.size", f"kmc takes at most {_MOST_CHANNELS} sites and as many possible jumps")
        if not 2 <= process.model.d <= _MOST_STATES:
            raise InputError("model", f"kmc takes from 2 to {_MOST_STATES} states a site, not {process.model.d}")
        if not (jumps := sizing.most_jumps(process, problem.times[-1])) <= _MOST_JUMPS:
            raise InputError("time", f"a path may hold {jumps:.0e} jumps, and kmc takes {_MOST_JUMPS:.0e}; shorten it")
        if self.keep_paths and self.paths * len(problem.times) > _MOST_KEPT:
            raise InputError("solver.keep_paths", f"paths × record times must be at most {_MOST_KEPT:.0e}")
        if self.keep_trajectories * lattice.size > _MOST_TRAJECTORY_SITES:
            raise InputError(
                "solver.keep_trajectories", f"times the sites must be at most {_MOST_TRAJECTORY_SITES:.0e}"
            )
        for name, observable in problem.observables.items():
            if cause := _obstacle(observable, problem):
                raise InputError(f"observables.{name}", cause)

    def cautions(self, problem: Problem) -> list[str]:
        seconds = sizing.seconds(self.paths * sizing.path_share(problem.process, problem.times, 1))
        years = f"{self.paths:.3g} paths may take up to {seconds / _YEAR:.2g} years on one core; lower solver.paths"
        return [years] if seconds > _YEAR else []

    def in_rounds(self, problem: Problem) -> bool:
        return any(_has_automatic_range(kind) or isinstance(kind, PassageTime) for kind in problem.observables.values())

    def ensemble(self, problem: Problem) -> PathEnsemble:
        """Of the observables that are read from paths of a fixed length."""
        process = sizing.with_known_start(problem.process)
        read = {kind for kind in problem.observables.values() if _is_read(kind, problem)}
        observables = tuple(sorted(read, key=lambda kind: kind.digest))
        return PathEnsemble(process, problem.times, observables, problem.seed, self.equilibration, self.keep_paths)

    def solve(self, problem: Problem) -> Rounds[Answer]:
        ensemble = yield from _with_ranges(self.ensemble(problem))
        blocks = blocks_of(ensemble, self.paths) if ensemble.observables or self.keep_paths else []
        searches = self._searches(ensemble)
        samples = {name: [(block.key, BULK + name) for block in blocks] for name in KEPT if self.keep_paths}
        units: list[Unit] = [*searches.values(), *blocks]
        if self.keep_trajectories:
            units.append(Trajectories(_bare(ensemble), self.keep_trajectories))
            samples |= {name: [(units[-1].key, BULK + name)] for name in ("trajectories", "trajectory_times")}
        others = {name: self._apart(problem, name, ensemble) for name in problem.observables}
        plans: list[Rounds] = [_results(units), *others.values()]
        results, *answers = yield from together(plans)
        found = _Found(ensemble, results[len(searches) :][: len(blocks)], dict(zip(searches, results, strict=False)))
        rows = []
        for (name, kind), answer in zip(problem.observables.items(), answers, strict=True):
            if isinstance(kind, PassageTime):
                rows.append(answer)
            elif isinstance(kind, WithFreeEnergy):
                rows += _with_exact_term(found, problem, name, kind, *answer)
            elif isinstance(kind, Distribution) and kind.at is None:
                fine = found.rows(name, kind)
                by_time = ([row for row in fine if row.time == time] for time in problem.times)
                rows += [row for some in by_time for row in visible_part(some, kind, self.paths)]
            elif kind in ensemble.observables:  # a lattice with no edge has no correlation
                rows += found.rows(name, kind)
        return Answer(rows, samples)

    def _searches(self, ensemble: PathEnsemble) -> dict[str, Unit]:
        """The units that look for what the blocks may miss, each under the note of a row that it shows to be unsafe."""
        searches: dict[str, Unit] = {}
        if ensemble.observables and not isinstance(ensemble.process.start, Stationary):
            searches[RARE_STARTS] = MirroredStarts(ensemble)
        if ensemble.observables and ensemble.times[-1] and not any(e.wanted.scored for e in ensemble.estimators()):
            searches[_RARE_EVENT] = SplitPaths(ensemble, 1 << (self.paths.bit_length() - 1))
        return searches

    def _apart(self, problem: Problem, name: str, ensemble: PathEnsemble) -> Rounds[Any]:
        """What an observable needs besides the ensemble's paths."""
        kind = problem.observables[name]
        if isinstance(kind, PassageTime):
            return (yield from passage_row(name, kind.until, replace(_bare(ensemble), times=(0.0,)), self.paths))
        return (yield from exact_term(kind, problem)) if isinstance(kind, WithFreeEnergy) else None


@dataclass(frozen=True)
class _Found:
    """The results of an ensemble's units."""

    ensemble: PathEnsemble
    blocks: Sequence[Arrays]
    rare: dict[str, Arrays]

    def rows(self, name: str, kind: Observable, estimator: Estimator | None = None) -> list[Row]:
        """Another `estimator` than the observable's own must have the last of its features."""
        ensemble, index = self.ensemble, self.ensemble.observables.index(kind)
        estimator = estimator or ensemble.estimators()[index]
        correlated = sizing.starts_are_correlated(ensemble.process)
        return list(Estimates(estimator, self.blocks, str(index), correlated, self.rare).rows(name, ensemble.times))


def _results(units: list[Unit]) -> Rounds[Sequence[Arrays]]:
    return (yield units)


def _bare(ensemble: PathEnsemble) -> PathEnsemble:
    return PathEnsemble(ensemble.process, ensemble.times[-1:], (), ensemble.seed, ensemble.equilibration)


def _is_read(kind: Observable, problem: Problem) -> bool:
    formula = formula_of(kind, sizing.with_known_start(problem.process))
    return isinstance(kind, Distribution) or (formula is not None and len(formula.at) > 0)


def _has_automatic_range(kind: Observable) -> bool:
    return isinstance(kind, Distribution) and kind.at is None


def _with_ranges(ensemble: PathEnsemble) -> Rounds[PathEnsemble]:
    """With the range of a trial for each quantity whose distribution names no values."""
    automatic = (kind for kind in ensemble.observables if isinstance(kind, Distribution) and kind.at is None)
    if not (quantities := list(dict.fromkeys(kind.quantity for kind in automatic))):
        return ensemble
    means = [Mean(quantity) for quantity in quantities]
    alone = [replace(ensemble, observables=(mean,), keep_paths=False) for mean in means]
    trials = yield [PathBlock(trial, 0, _TRIAL_PATHS) for trial in alone]
    extremes = (Moments.from_arrays(trial, "0").extremes[0, :, :, 0].T for trial in trials)
    ranges = dict(zip(quantities, extremes, strict=True))
    return replace(ensemble, work_range=ranges.pop(Work(), None), ranges=tuple(ranges.items()))


def _with_exact_term(
    found: _Found, problem: Problem, name: str, kind: WithFreeEnergy, term: np.ndarray, error: float
) -> Iterator[Row]:
    """The term plus the observable's own formula where the term is known, and Jarzynski's estimate elsewhere."""
    process, times, exact = found.ensemble.process, problem.times, exact_times(kind, problem)
    formula = kind.formula(process)
    rest = found.rows(name, kind, estimator_of(formula, process, times)) if formula else None
    estimated = [] if exact.all() else found.rows(name, kind)
    for index, time in enumerate(times):
        row = rest[index] if rest else Row.from_value(name, time, 0.0, 0.0)
        number, own = (row.log_value, row.log_error) if kind.logarithmic else (row.value, row.error)
        if not exact[index] or number is None:
            yield row if exact[index] else estimated[index]
            continue
        build, total = Row.from_log if kind.logarithmic else Row.from_value, None if own is None else own + error
        yield build(name, time, number + term[index], total, reliable=row.reliable, note=row.note, details=row.details)


def _obstacle(kind: Observable, problem: Problem) -> str:
    """Why paths cannot estimate it; empty if they can."""
    process, times = sizing.with_known_start(problem.process), problem.times
    if isinstance(kind, WithFreeEnergy) and not by_jarzynski(kind, process) and not exact_times(kind, problem).all():
        needs = "an equilibrium start at the model's own beta, and thermal moves alone"
        return f"the lattice is too wide for an exact sum, and Jarzynski's equality needs {needs}"
    if (formula := formula_of(kind, process)) is None or not len(formula.at):
        return ""
    if len(formula.at) * len(times) > _MOST_ROWS:
        return f"places × record times must be at most {_MOST_ROWS:.0e}"
    if any(source.tilt.s.imag or source.probe.a.imag for source in formula.sources):
        return "paths take no complex tilt"
    if (features := len(estimator_of(formula, process, times).carriers)) > _MOST_FEATURES:
        return f"it depends on {features} means of a path, and kmc keeps the covariances of at most {_MOST_FEATURES}"
    return _without_score(formula, problem.process)


def _without_score(formula: Formula, process: Process) -> str:
    """Likelihood ratios need every path that a small change of the drive allows to be possible already."""
    knots, model = [some for source in formula.sources for some in source.tilt.knots], process.model
    if knots and model.freezes:
        return "at zero temperature rates jump with the drive, so paths give no gradient; keep the temperature above 0"
    if isinstance(process.start, Stationary) and any(way.initial for some in knots for way in some.directions):
        return "paths give no gradient by a value that changes the stationary start"
    for jump in model.jumps:
        if any(some.curve == jump.rate.curve for some in knots):
            breaks, driven = model.breaks(), jump.rate.amplitude != 0
            if len(breaks) > 1 and (jump.rate((breaks[1:] + breaks[:-1]) / 2)[:, driven] <= 0).any():
                return f"paths give no gradient while the rate of rule {jump.name!r} is 0; keep it above 0"
    return ""
