"""What keeps plain paths from an observable. Nothing here lists the places of a lattice."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.model.drive import Knots
from hpcstoch.model.model import Model
from hpcstoch.model.perturbation import idle_rule
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import ENERGY, Event, Integral, Observable, Threshold, Work
from hpcstoch.montecarlo.plain.ensemble import WITH_OWN_ESTIMATOR, formula_of
from hpcstoch.montecarlo.plain.free_energy import WithFreeEnergy, by_jarzynski, exact_times
from hpcstoch.montecarlo.plain.of_formula import OfFormula
from hpcstoch.montecarlo.plain.sums import exponents, factors_of, foreseen
from hpcstoch.montecarlo.starts.structure import with_known_start
from hpcstoch.montecarlo.walker.quantities import changes_between_jumps
from hpcstoch.observables.formula import Formula
from hpcstoch.observables.gradients import moves_energy
from hpcstoch.observables.kinds import LongTime
from hpcstoch.observables.observable import kind_of
from hpcstoch.operators.path_weight import Excess

_MOST_ROWS = 10**7
_MOST_FEATURES = 400  # of one observable, all of whose covariances are kept


def obstacle(kind: Observable, problem: Problem) -> str:
    """Why paths cannot estimate it; empty if they can."""
    process = with_known_start(problem.process)
    times = problem.times
    if isinstance(kind, LongTime) and kind.s:
        return "kmc gives limits of long times only at s = 0"
    if any(_may_turn_back(process.model, getattr(kind, name, None)) for name in ("until", "before")):
        return "kmc cannot watch for a threshold of a quantity that may rise and fall between two jumps"
    if isinstance(kind, WithFreeEnergy) and not by_jarzynski(kind, process) and not exact_times(kind, problem).all():
        needs = "an equilibrium start at the model's own beta, and rules that keep detailed balance"
        return f"the lattice is too wide for an exact sum, and Jarzynski's equality needs {needs}"
    if kind_of(kind).row_count(process) * len(times) > _MOST_ROWS:
        return f"places × record times must be at most {_MOST_ROWS:.0e}"
    if isinstance(kind, WITH_OWN_ESTIMATOR) or (formula := formula_of(kind, process)) is None or not len(formula.at):
        return ""
    if any(source.tilt.s.imag or source.probe.a.imag for source in formula.sources):
        return "paths take no complex tilt"
    if process.model.unbounded and any(source.probe.marginals for source in formula.sources):
        return "it needs the probability of every occupation number"
    if (features := len(OfFormula(formula, process, times).carriers)) > _MOST_FEATURES:
        return f"it depends on {features} means of a path, and kmc keeps the covariances of at most {_MOST_FEATURES}"
    return _without_score(formula, problem.process, max(times[-1], foreseen(formula.sources)))


def _may_turn_back(model: Model, event: Event | None) -> bool:
    """One curve is monotonic within each of the walker's windows, and so are the energy and the work that it drives."""
    if not isinstance(event, Threshold) or not changes_between_jumps(model, event.of):
        return False
    if isinstance(event.of, Integral):
        return changes_between_jumps(model, event.of.of)
    return event.of == Work(reduced=True) or len({curve for term in model.energy for curve in term.strength.curves}) > 1


def _without_score(formula: Formula, process: Process, end: float) -> str:
    """Likelihood ratios need every path that a small change of the drive allows to be possible already."""
    model = process.model
    knots = [some for source in formula.sources for some in source.tilt.knots]
    if not knots:
        return ""
    if model.freezes:
        return "at zero temperature rates jump with the drive, so paths give no gradient; keep the temperature above 0"
    if isinstance(process.start, Stationary) and any(way.initial for some in knots for way in some.directions):
        return "paths give no gradient by a value that changes the stationary start"
    for source in formula.sources:
        read = [each.of for each in (*factors_of(source), source.tilt.until) if isinstance(each, Threshold | Excess)]
        read += [x.of if isinstance(x, Integral) else x for _, x in exponents(source) if not isinstance(x, Work)]
        if ENERGY in read and moves_energy(process, tuple(knots)):
            return "paths give no gradient of a weight or an event that the drive itself enters"
    breaks = model.breaks()
    times = (breaks[1:] + breaks[:-1]) / 2
    return rate_of_zero(model, knots, np.append(times, breaks[-1]) if end > breaks[-1] else times)


def rate_of_zero(model: Model, knots: Sequence[Knots], times: np.ndarray) -> str:
    """Why the paths lack some jumps that the knots bring about, at these times; empty if they do not."""
    if rule := idle_rule(model, knots, times):
        return f"paths give no gradient while the rate of rule {rule.name!r} is 0; keep it above 0"
    return ""
