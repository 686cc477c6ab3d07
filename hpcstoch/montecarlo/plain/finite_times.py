"""The rows of all observables that have record times, from one ensemble of paths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcstoch.errors.flags.plain import RareCollectiveEvent, RareExcursion
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import KEPT, Observable
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble
from hpcstoch.montecarlo.plain.estimator import Estimator
from hpcstoch.montecarlo.plain.free_energy import WithFreeEnergy, exact_term, exact_times
from hpcstoch.montecarlo.plain.hidden import HiddenPaths, by_flag, rounded
from hpcstoch.montecarlo.plain.histogram import visible_part
from hpcstoch.montecarlo.plain.moments import Moments
from hpcstoch.montecarlo.plain.of_formula import OfFormula
from hpcstoch.montecarlo.plain.precision import Precision, Sampled
from hpcstoch.montecarlo.plain.steering import needs_guide
from hpcstoch.montecarlo.plain.units import PathBlock, blocks_of, explosion_in
from hpcstoch.montecarlo.plain.verdict import Estimates
from hpcstoch.montecarlo.starts.structure import starts_are_correlated
from hpcstoch.observables.kinds import Distribution, Mean
from hpcstoch.observables.kinds.drives import Gradient
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import BULK, Arrays, Rounds, Unit, together
from hpcstoch.planning.rows import Row

_TRIAL_PATHS = 512  # for an automatic range: they span about ±3 standard deviations
_FIRST_SHARE = 0.2  # of a full block, for the first sample towards a tolerance
_FIRST_PATHS = (128, 2048)  # within these limits


def finite_time_rows(problem: Problem, ensemble: PathEnsemble, precision: Precision) -> Rounds[Sampled]:
    """The problem has no observable without a time."""
    ranged = yield from _with_ranges(ensemble)
    if isinstance(ranged, Flag):
        return _all_flagged(problem, ranged)
    first = int(np.clip(_FIRST_SHARE / ranged.path_share, *_FIRST_PATHS))
    return (yield from precision.reached(partial(_sampled, problem, ranged, precision), problem.observables, first))


def has_automatic_range(kind: Observable) -> bool:
    return isinstance(kind, Distribution) and kind.at is None


def _with_ranges(ensemble: PathEnsemble) -> Rounds[PathEnsemble | Flag]:
    """With the range of a trial for each quantity whose distribution names no values."""
    automatic = (kind for kind in ensemble.observables if isinstance(kind, Distribution) and kind.at is None)
    if not (quantities := list(dict.fromkeys(kind.quantity for kind in automatic))):
        return ensemble
    alone = [replace(ensemble, observables=(Mean(quantity),), keep_paths=False) for quantity in quantities]
    trials = yield [PathBlock(trial, 0, _TRIAL_PATHS) for trial in alone]
    extremes = (Moments.from_arrays(trial, "0").extremes[0, :, :, 0].T for trial in trials)
    return explosion_in(trials) or replace(ensemble, ranges=tuple(zip(quantities, extremes, strict=True)))


def _all_flagged(problem: Problem, flag: Flag) -> Sampled:
    return Sampled([Row(name, time).flagged(flag) for name in problem.observables for time in problem.times], 0.0)


def _results(units: list[Unit]) -> Rounds[Sequence[Arrays]]:
    return (yield units)


def _sampled(problem: Problem, ensemble: PathEnsemble, precision: Precision, paths: int) -> Rounds[Sampled]:
    blocks = blocks_of(ensemble, paths) if ensemble.observables or ensemble.keep_paths else []
    searches = [HiddenPaths(ensemble, rounded(paths))] if ensemble.observables else []
    with_terms = {name: kind for name, kind in problem.observables.items() if isinstance(kind, WithFreeEnergy)}
    plans: list[Rounds] = [_results([*searches, *blocks])]
    results, *terms = yield from together(plans + [exact_term(kind, problem) for kind in with_terms.values()])
    if flag := explosion_in(results):
        return _all_flagged(problem, flag)
    found = _Found(ensemble, results[len(searches) :], results[0] if searches else {}, precision.key)
    term_of = dict(zip(with_terms, terms, strict=True))
    rows: list[Row] = []
    for name, kind in problem.observables.items():
        if isinstance(kind, WithFreeEnergy):
            rows += _with_exact_term(found, problem, name, kind, *term_of[name])
        elif isinstance(kind, Distribution) and kind.at is None:
            fine = found.rows(name, kind)
            by_time = ([row for row in fine if row.time == time] for time in problem.times)
            rows += [row for some in by_time for row in visible_part(some, kind, paths, precision.tolerance)]
        elif kind in ensemble.observables:  # a lattice with no edge has no correlation
            rows += [row for row in found.rows(name, kind) if row.time is None or kind_of(kind).defined_at(row.time)]
    samples = {name: [(block.key, BULK + name) for block in blocks] for name in KEPT if ensemble.keep_paths}
    return Sampled(rows, sizing.seconds(sum(float(block["share"]) for block in found.blocks)), samples)


@dataclass(frozen=True)
class _Found:
    """The results of an ensemble's units."""

    ensemble: PathEnsemble
    blocks: Sequence[Arrays]
    hidden: Arrays
    key: str

    def rows(self, name: str, kind: Observable, estimator: Estimator | None = None) -> list[Row]:
        """Another `estimator` than the observable's own must have the last of its features."""
        ensemble = self.ensemble
        index = ensemble.observables.index(kind)
        estimator = estimator or ensemble.estimators()[index]
        correlated = starts_are_correlated(ensemble.process)
        weighted = kind.of if isinstance(kind, Gradient) else kind_of(kind)
        event = RareCollectiveEvent() if needs_guide(ensemble.process, weighted) else RareExcursion(key=self.key)
        rare = by_flag(self.hidden, self.key, event)
        estimates = Estimates(estimator, self.blocks, str(index), correlated, rare, self.key)
        return list(estimates.rows(name, ensemble.times))


def _with_exact_term(
    found: _Found, problem: Problem, name: str, kind: WithFreeEnergy, term: np.ndarray, error: float
) -> Iterator[Row]:
    """The term plus the observable's own formula where the term is known, and Jarzynski's estimate elsewhere."""
    process = found.ensemble.process
    exact = exact_times(kind, problem)
    formula = kind.formula(process)
    rest = found.rows(name, kind, OfFormula(formula, process, problem.times)) if formula else None
    estimated = [] if exact.all() else found.rows(name, kind)
    build = Row.from_log if kind.logarithmic else Row.from_value
    for index, time in enumerate(problem.times):
        row = rest[index] if rest else Row.from_value(name, time, 0.0, 0.0)
        number, own = (row.log_value, row.log_error) if kind.logarithmic else (row.value, row.error)
        if not exact[index] or number is None:
            yield row if exact[index] else estimated[index]
            continue
        verdict = {"reliable": row.reliable, "note": row.note, "flags": row.flags, "details": row.details}
        yield build(name, time, number + term[index], None if own is None else own + error, **verdict)
