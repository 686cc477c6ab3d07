"""What is sampled and what is read from it, for any number of paths."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Observable, Quantity, Work
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.estimator import Estimator
from hpcstoch.montecarlo.plain.free_energy import WithFreeEnergy, by_jarzynski
from hpcstoch.montecarlo.plain.histogram import Histogram
from hpcstoch.montecarlo.plain.limits import Variable
from hpcstoch.montecarlo.plain.of_formula import OfFormula
from hpcstoch.montecarlo.plain.plain_mean import as_plain_mean
from hpcstoch.observables.formula import Formula
from hpcstoch.observables.kinds import Distribution
from hpcstoch.observables.observable import kind_of

_FEATURES_OF_A_CELL = 4  # an estimator with more counts as several cells, since it stores all their covariances


@dataclass(frozen=True, eq=False)
class PathEnsemble(Content):
    process: Process
    times: tuple[float, ...]
    observables: tuple[Observable, ...]
    seed: int
    equilibration: int | None = None
    keep_paths: bool = False
    # For automatic ranges, the least and greatest value in a trial, (times, 2): of W, and of other quantities and M.
    work_range: np.ndarray | None = None
    ranges: tuple[tuple[Quantity | None, np.ndarray], ...] = ()

    def estimators(self) -> list[Estimator]:
        return _estimators(self)

    @cached_property
    def cells(self) -> int:
        """About how many numbers are estimated."""
        sizes = (each.cells * max(1, len(each.carriers) ** 2 // _FEATURES_OF_A_CELL**2) for each in self.estimators())
        return max(1, len(self.times) * sum(sizes))

    @cached_property
    def path_share(self) -> float:
        scored = any(each.wanted.scored for each in self.estimators())
        return sizing.path_share(self.process, self.times, self.cells, scored)


def formula_of(observable: Observable, process: Process) -> Formula | None:
    jarzynski = by_jarzynski(observable, process) if isinstance(observable, WithFreeEnergy) else None
    return jarzynski or kind_of(observable).formula(process)


def estimator_of(formula: Formula, process: Process, times: tuple[float, ...]) -> Estimator:
    return as_plain_mean(formula, process, times) or OfFormula(formula, process, times)


@lru_cache(maxsize=4)  # each block's unit brings its own copy of the ensemble
def _estimators(ensemble: PathEnsemble) -> list[Estimator]:
    process, times, found = ensemble.process, ensemble.times, list[Estimator]()
    ranges = {Work(): ensemble.work_range, **dict(ensemble.ranges)}
    for kind in ensemble.observables:
        if isinstance(kind, Distribution):
            trial = ranges[kind.quantity] if kind.at is None else None
            found.append(Histogram(kind, Variable(process, times, kind.quantity), trial))
        else:
            formula = formula_of(kind, process)
            assert formula is not None
            found.append(estimator_of(formula, process, times))
    return found
