"""Derivatives of what belongs to no record time. Their problem holds those of one observable, and perhaps itself."""

from dataclasses import replace

import numpy as np

from hpcstoch.errors.flags.gradients import NoLogarithm
from hpcstoch.model.perturbation import unperturbed
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Stationary
from hpcstoch.model.quantities import ENERGY, LargestCluster, Persistent, Threshold
from hpcstoch.model.rewriting import parts_of
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble
from hpcstoch.montecarlo.plain.obstacles import obstacle, rate_of_zero
from hpcstoch.montecarlo.plain.passage import Passage, passage_rows
from hpcstoch.montecarlo.plain.passage_gradients import passage_gradient_rows
from hpcstoch.montecarlo.plain.precision import Precision
from hpcstoch.montecarlo.plain.stationary import stationary_rows
from hpcstoch.montecarlo.plain.steady_gradients import SteadyGradients
from hpcstoch.montecarlo.starts.structure import with_known_start
from hpcstoch.montecarlo.walker.quantities import changes_between_jumps
from hpcstoch.observables.gradients import moves_energy
from hpcstoch.observables.kinds import LongTime
from hpcstoch.observables.kinds.drives import TimelessGradient
from hpcstoch.planning.protocol import Answer, Rounds
from hpcstoch.planning.rows import Row


def gradients_in(problem: Problem) -> dict[str, TimelessGradient]:
    return {name: kind for name, kind in problem.observables.items() if isinstance(kind, TimelessGradient)}


def timeless_obstacle(kind: TimelessGradient, problem: Problem) -> str:
    """Why paths cannot estimate it; empty if they can."""
    of = kind.of
    process = problem.process
    model = process.model
    plain = unperturbed(process)
    if cause := obstacle(of, replace(problem, process=plain)):
        return cause
    if isinstance(of, LongTime) and of.part != "rate":
        return "of the limits of long times, paths give the gradient of a stationary_rate alone"
    if model.freezes:
        return "at zero temperature rates jump with the energy, so paths give no gradient; keep the temperature above 0"
    parts = list(parts_of(of))
    if ENERGY in parts and moves_energy(process, kind.knots):
        return "paths give no gradient of the energy by what the energy itself depends on"
    watched = [part.of for part in parts if isinstance(part, Threshold)]
    if any(isinstance(x, LargestCluster | Persistent) or changes_between_jumps(plain.model, x) for x in watched):
        return "paths give the gradient of a passage only for events of sums over places and of counts"
    if isinstance(of, Passage) and isinstance(process.start, Stationary):
        return "paths give no gradient by a value that changes the stationary start"
    breaks = model.breaks()
    times = (breaks[1:] + breaks[:-1]) / 2
    if not model.period:
        times = breaks[-1:] if isinstance(of, LongTime) else np.append(times, breaks[-1])
    return rate_of_zero(model, kind.knots, times)


def solve_timeless(problem: Problem, equilibration: int | None, precision: Precision) -> Rounds[Answer]:
    gradients = gradients_in(problem)
    of = next(iter(gradients.values())).of
    own = [name for name in problem.observables if name not in gradients]
    ensemble = PathEnsemble(with_known_start(unperturbed(problem.process)), (0.0,), (), problem.seed, equilibration)
    if isinstance(of, LongTime):
        found = yield from stationary_rows({"": of}, ensemble, precision, SteadyGradients(problem.process, gradients))
        value, *rows = found.rows
    else:
        assert isinstance(of, Passage)
        found = yield from passage_rows("", of, ensemble, precision)
        (value,) = found.rows
        rows = yield from passage_gradient_rows(problem.process, gradients, found, ensemble, precision)
    if not rows:
        without = Row("", None).flagged(value.flags[0] if value.flags else NoLogarithm())
        rows = [replace(without, observable=name) for name in gradients]
    return Answer([*(replace(value, observable=name) for name in own), *rows])
