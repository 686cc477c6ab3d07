"""What TEBD refuses, decided at once and without allocating."""

import numpy as np

from hpcstoch.equilibrium.transfer import refusal
from hpcstoch.measure import kinds
from hpcstoch.measure.answer import WITH_EQUILIBRIUM
from hpcstoch.measure.cumulants import Cumulant
from hpcstoch.measure.evolution import Tilt
from hpcstoch.measure.formula import Formula
from hpcstoch.measure.readouts import readout
from hpcstoch.measure.saddles import Magnitudes
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.problem import Problem
from hpcstoch.solvers.tebd.equilibrium import at_rest
from hpcstoch.solvers.tebd.grid import coarse_grid, fixed_grid, segment_edges
from hpcstoch.solvers.tebd.long_chain import shortcuts
from hpcstoch.solvers.tebd.runs import Runs
from hpcstoch.solvers.tebd.size import MOST_BYTES, MOST_CONFIGURATIONS, footprint, window

_MOST_STEPS = 10**9
_MOST_COARSE_STEPS = 10**7
_MOST_BLOCK = 256
_OTHERS = 'use method = "kmc", or "exact" on a small lattice'


def check_problem(problem: Problem, chi: int | None, dt: float | None, supernodes: bool) -> None:
    """`chi` and `dt` are None if a tolerance picks them."""
    process, lattice = problem.process, problem.process.lattice
    if lattice.infinite and dt is not None:
        raise InputError(
            "solver.chi", "the infinite chain is extrapolated from finite ones, which needs a tolerance instead"
        )
    for name, observable in problem.observables.items():
        key = f"observables.{name}"
        if lattice.infinite and not _has_limit(observable):
            raise InputError(key, "has no limit per site on the infinite chain; give the chain a size")
        finite = isinstance(observable, WITH_EQUILIBRIUM) and not lattice.infinite
        if finite and (why := refusal(lattice, process.model.d, process.model.uniform)):
            raise InputError(key, f'{why}; on a periodic square use method = "trg"')
        if supernodes and isinstance(observable, kinds.WorkDistribution):
            raise InputError("solver.scheme", f'supernodes take no complex tilt, which {key} needs; use "sweep"')
        if not isinstance(observable, kinds.PartitionFunction | kinds.FreeEnergyChange):
            formula = _stand_in(problem, observable)
            for tilt in {source.tilt for source in formula.sources}:
                _check_window(problem, tilt, supernodes)
                _check_steps(problem, key, tilt, dt)
            _check_memory(problem, key, formula, chi, supernodes)


def _stand_in(problem: Problem, observable: kinds.Observable) -> Formula:
    """The observable's formula, or one of the same demands if that is chosen only during the run."""
    if isinstance(observable, kinds.WorkDistribution):
        return Magnitudes([1j])
    quantity, given = getattr(observable, "quantity", kinds.Work()), getattr(observable, "given", None)
    return readout(problem.process, observable) or Cumulant(quantity, given, 1, 1e-3)


def _has_limit(observable: kinds.Observable) -> bool:
    if isinstance(observable, kinds.RelativeVariance):
        return isinstance(observable.of, kinds.Exponential | kinds.ExpMagnetization) and _has_limit(observable.of)
    if isinstance(observable, kinds.Profile | kinds.Correlation | kinds.WorkDistribution):
        return False
    return isinstance(observable, kinds.Probability) or getattr(observable, "given", None) is None


def _check_window(problem: Problem, tilt: Tilt, supernodes: bool) -> None:
    lattice, d = problem.process.lattice, problem.process.model.d
    if lattice.kind == "square" and min(lattice.shape) > 12:
        raise InputError("lattice.size", f'tebd takes only narrow strips; {_OTHERS}, or "trg" for k = 1')
    width, changed, reason = window(problem.process, tilt if isinstance(tilt.quantity, kinds.Integral) else Tilt())
    if supernodes and (lattice.kind != "chain" or lattice.periodic or d > 4 or width > 3):
        raise InputError(
            "solver.scheme", 'supernodes need an open chain, at most 4 states and 3-site gates; use "sweep"'
        )
    if d**width > MOST_CONFIGURATIONS or d**changed > _MOST_BLOCK:
        raise InputError(
            "solver.method",
            f"{reason} spans {width} sites of {d} states when this lattice is laid along a line, too wide for tebd"
            f" (at most {MOST_CONFIGURATIONS} configurations, and {_MOST_BLOCK} of the sites that change); {_OTHERS}",
        )


def _check_steps(problem: Problem, key: str, tilt: Tilt, dt: float | None) -> None:
    process, times = problem.process, problem.times
    if dt is not None and fixed_grid(process, times, dt).steps > _MOST_STEPS:
        raise InputError("solver.dt", f"{dt:g} would take more than {_MOST_STEPS:,} steps")
    with np.errstate(over="ignore", invalid="ignore"):
        steps = coarse_grid(process, tilt, segment_edges(process, times)).steps
    if steps > _MOST_COARSE_STEPS * (1 if dt is None else 100):
        raise InputError(key, f"its rates are too fast, or its tilt too strong, for tebd to reach t = {times[-1]:g}")


def _check_memory(problem: Problem, key: str, formula: Formula, chi: int | None, supernodes: bool) -> None:
    process = problem.process
    runs = Runs(process, problem.times, formula, formula.sources, {})
    if chi is None and (at_rest(process, formula, problem.times) or next(shortcuts(runs), None)):
        return
    if process.lattice.infinite:
        raise InputError(
            key,
            "its sites or those of a rule lie too far apart, or a front can travel too far in this time,"
            " for the infinite chain; give the chain a size",
        )
    needed = footprint(process, formula.sources[0].tilt, chi or 4, supernodes)[1]
    if needed > MOST_BYTES:
        raise InputError(
            "solver.chi" if chi and footprint(process, Tilt(), 4, supernodes)[1] <= MOST_BYTES else "lattice.size",
            f"{key} would need about {needed / 2**30:,.0f} GiB on one rank, of at most {MOST_BYTES // 2**30};"
            " with a tolerance, most observables of a uniform chain come from short ones at any size",
        )
