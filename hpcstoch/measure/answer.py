"""Every finite-time observable, from a backend's estimates and from equilibrium sums."""

from dataclasses import replace
from typing import Any

from hpcstoch.measure import kinds
from hpcstoch.measure.cumulants import cumulant
from hpcstoch.measure.equilibrium import equilibrium_term
from hpcstoch.measure.evolution import Probe, Tilt
from hpcstoch.measure.formula import Backend, Estimate, Formula
from hpcstoch.measure.readouts import readout
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.planning.rows import Row
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.problem import Problem
from hpcstoch.problem.quantities import Observable

_IN_ROUNDS = (kinds.Mean, kinds.Variance, kinds.DissipatedWork, kinds.WorkDistribution)
WITH_EQUILIBRIUM = (kinds.PartitionFunction, kinds.FreeEnergyChange, kinds.DissipatedWork, kinds.ReversibleRatio)


def check_observable(problem: Problem, name: str, method: str) -> None:
    observable = problem.observables[name]
    if isinstance(observable, kinds.WorkDistribution) and observable.width <= 0:
        raise InputError(
            f"observables.{name}.width",
            f'{method} needs a positive width, which blurs the atoms of W; method = "kmc" can count tails without one',
        )


def needs_rounds(problem: Problem) -> bool:
    """Whether some observable chooses its tilts from earlier results."""
    return any(isinstance(observable, _IN_ROUNDS) for observable in problem.observables.values())


def shared_probes(problem: Problem) -> dict[Tilt, tuple[Probe, ...]]:
    """The probes of each tilt that are known in advance, in a fixed order, so that one evolution serves them all."""
    probes: dict[Tilt, set[Probe]] = {}
    for observable in problem.observables.values():
        formula = readout(problem.process, observable)
        for source in formula.sources if formula else ():
            probes.setdefault(source.tilt, set()).add(source.probe)
    return {tilt: tuple(sorted(some, key=lambda probe: probe.digest)) for tilt, some in probes.items()}


def observable_rows(backend: Backend, problem: Problem, name: str, tolerance: float | None) -> Rounds[list[Row]]:
    observable, process, times = problem.observables[name], problem.process, problem.times
    if isinstance(observable, kinds.WorkDistribution):
        from hpcstoch.measure.work_distribution import distribution_rows

        found = yield from together(distribution_rows(backend, process, name, observable, time) for time in times)
        return [row for rows in found for row in rows]
    if isinstance(observable, kinds.PartitionFunction | kinds.FreeEnergyChange):
        term, error = yield from equilibrium_term(problem, observable)
        build = Row.from_log if isinstance(observable, kinds.PartitionFunction) else Row.from_value
        return [held_to(tolerance, observable, build(name, t, x, error)) for t, x in zip(times, term, strict=True)]
    if not isinstance(observable, WITH_EQUILIBRIUM):
        formula, estimate = yield from _evolved(backend, problem, observable)
        return formula.rows(name, times, estimate)
    parts: list[Rounds[Any]] = [equilibrium_term(problem, observable), _evolved(backend, problem, observable)]
    (term, error), (formula, estimate) = yield from together(parts)
    value = replace(estimate.value, raw=estimate.value.raw + term[:, None])
    history = [(chi, steps, raw + term[:, None]) for chi, steps, raw in estimate.history]
    total = None if estimate.error is None else estimate.error + error
    rows = formula.rows(name, times, replace(estimate, value=value, error=total, history=history))
    return [held_to(tolerance, observable, row) for row in rows]


def _evolved(backend: Backend, problem: Problem, observable: Observable) -> Rounds[tuple[Formula, Estimate]]:
    process, times = problem.process, problem.times
    if formula := readout(process, observable):
        return formula, (yield from backend.estimate(formula, times))
    moment = observable if isinstance(observable, kinds.Mean | kinds.Variance) else kinds.Mean(kinds.Work())
    order = 2 if isinstance(moment, kinds.Variance) else 1
    return (yield from cumulant(backend, process, times, moment.quantity, moment.given, order))


def held_to(tolerance: float | None, observable: Observable, row: Row) -> Row:
    """Flag a row that is exact but for rounding, if that puts it outside the tolerance."""
    error = row.log_error if kinds.bounds_logarithm(observable) else row.error
    if row.reliable and tolerance and (error or 0) > tolerance:
        return row.flagged(f"the error exceeds {tolerance:g}; limited by rounding")
    return row
