"""The rows of finite-time observables, for a solver that evolves distributions."""

from hpcstoch.measure.evolution import Probe, Tilt
from hpcstoch.measure.formula import Backend
from hpcstoch.measure.observable import kind_of
from hpcstoch.measure.over_sites import written_out
from hpcstoch.planning.protocol import Rounds
from hpcstoch.planning.rows import Row
from hpcstoch.problem.problem import Problem


def needs_rounds(problem: Problem) -> bool:
    """Whether some observable chooses its tilts from earlier results."""
    return any(kind_of(observable).adaptive for observable in problem.observables.values())


def shared_probes(problem: Problem) -> dict[Tilt, tuple[Probe, ...]]:
    """The probes of each tilt that are known in advance, in a fixed order, so that one evolution serves them all."""
    probes: dict[Tilt, set[Probe]] = {}
    for observable in problem.observables.values():
        formula = kind_of(observable).formula(problem.process)
        for source in written_out(formula, problem.process).sources if formula else ():
            probes.setdefault(source.tilt, set()).add(source.probe)
    return {tilt: tuple(sorted(some, key=lambda probe: probe.digest)) for tilt, some in probes.items()}


def observable_rows(backend: Backend, problem: Problem, name: str, tolerance: float | None) -> Rounds[list[Row]]:
    return kind_of(problem.observables[name]).rows(backend, problem, name, tolerance)
