"""What is sampled and what is read from it, for any number of paths."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Observable, Quantity
from hpcstoch.montecarlo.pace import most_jumps
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.covariance import OfCovariance
from hpcstoch.montecarlo.plain.estimator import Estimator
from hpcstoch.montecarlo.plain.fields import OF_FIELDS
from hpcstoch.montecarlo.plain.free_energy import WithFreeEnergy, by_jarzynski
from hpcstoch.montecarlo.plain.histogram import Histogram
from hpcstoch.montecarlo.plain.of_formula import OfFormula
from hpcstoch.observables.formula import Formula
from hpcstoch.observables.kinds import Covariance, Distribution
from hpcstoch.observables.observable import kind_of

# Their formulas would need too many means of a path, or they have none.
WITH_OWN_ESTIMATOR = (Distribution, Covariance, *OF_FIELDS)
_FEATURES_OF_A_CELL = 4  # an estimator with more counts as several cells, since it stores all their covariances


@dataclass(frozen=True, eq=False)
class PathEnsemble(Content):
    process: Process
    times: tuple[float, ...]
    observables: tuple[Observable, ...]
    seed: int
    equilibration: int | None = None
    keep_paths: bool = False
    # For automatic ranges, the least and greatest value of a quantity in a trial, (times, 2).
    ranges: tuple[tuple[Quantity, np.ndarray], ...] = ()

    def estimators(self) -> list[Estimator]:
        return _estimators(self)

    @cached_property
    def cells(self) -> int:
        """About how many numbers are estimated."""
        sizes = (each.cells * max(1, len(each.carriers) ** 2 // _FEATURES_OF_A_CELL**2) for each in self.estimators())
        return max(1, len(self.times) * sum(sizes))

    @property
    def end(self) -> float:
        """Of the paths, which later observations may put after the last record time."""
        return max([self.times[-1], *(t for each in self.estimators() for t in each.wanted.times)])

    @cached_property
    def path_share(self) -> float:
        """As far as the rules tell."""
        return self.share_with(most_jumps(self.process, self.end))

    def share_with(self, effort: float) -> float:
        scored = any(each.wanted.scored for each in self.estimators())
        return sizing.path_share(self.process, self.times, self.cells, effort * (sizing.SCORED if scored else 1))


def formula_of(observable: Observable, process: Process) -> Formula | None:
    jarzynski = by_jarzynski(observable, process) if isinstance(observable, WithFreeEnergy) else None
    return jarzynski or kind_of(observable).formula(process)


@lru_cache(maxsize=4)  # each block's unit brings its own copy of the ensemble
def _estimators(ensemble: PathEnsemble) -> list[Estimator]:
    return [_estimator(ensemble, kind) for kind in ensemble.observables]


def _estimator(ensemble: PathEnsemble, kind: Observable) -> Estimator:
    process = ensemble.process
    times = ensemble.times
    if isinstance(kind, Distribution):
        return Histogram(kind, process, times, dict(ensemble.ranges)[kind.quantity] if kind.at is None else None)
    if isinstance(kind, Covariance):
        return OfCovariance(kind, process, times)
    if type(kind) in OF_FIELDS:
        return OF_FIELDS[type(kind)](kind, process, times)
    formula = formula_of(kind, process)
    assert formula is not None
    return OfFormula(formula, process, times)
