"""The `exact` method: its settings, what it refuses, and its plan."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.problem.errors import InputError
from hpcstoch.problem.observables import CompressionError, LongTime
from hpcstoch.problem.problem import Problem
from hpcstoch.problem.process import Process
from hpcstoch.solvers.exact.compression import check_compression, compression_rows
from hpcstoch.solvers.exact.configurations import refusal
from hpcstoch.solvers.exact.evolve import ExactEvolution
from hpcstoch.solvers.exact.long_time import check_long_time, long_time_rows
from hpcstoch.solvers.protocol import Answer, Rounds, Solver, together
from hpcstoch.solvers.tilted.answer import check_observable, held_to, needs_rounds, observable_rows, shared_probes
from hpcstoch.solvers.tilted.evolution import Evolution, Probe, Tilt
from hpcstoch.solvers.tilted.formula import Backend, Estimate, Formula, Value, limits

_DOUBTFUL = 1e-3  # without a tolerance, a row is flagged if its error exceeds this


@dataclass(frozen=True)
class Exact(Solver):
    """Always as accurate as it can be. A `tolerance` flags the rows that miss it, and shortens contours."""

    tolerance: float | None = None

    def __post_init__(self) -> None:
        if self.tolerance is not None and not self.tolerance > 0:
            raise InputError("solver.tolerance", f"must be positive, not {self.tolerance:g}")

    def check(self, problem: Problem) -> None:
        if why := refusal(problem.process):
            raise InputError("lattice.size", why)
        for name in problem.observables:
            check_observable(problem, name, "exact")
        for kind, check in ((CompressionError, check_compression), (LongTime, check_long_time)):
            if (part := _only(problem, kind)).observables:
                check(part)

    def adaptive(self, problem: Problem) -> bool:
        return needs_rounds(problem)

    def plan(self, problem: Problem) -> Rounds[Answer]:
        backend = _AllConfigurations(
            problem.process, shared_probes(problem), self.tolerance or 1e-9, self.tolerance or _DOUBTFUL
        )
        others = ((CompressionError, compression_rows), (LongTime, long_time_rows))
        plans = [rows(part) for kind, rows in others if (part := _only(problem, kind)).observables]
        plans += [
            observable_rows(backend, problem, name, self.tolerance)
            for name, observable in problem.observables.items()
            if not isinstance(observable, CompressionError | LongTime)
        ]
        order = {name: index for index, name in enumerate(problem.observables)}
        found = yield from together(plans)
        held = (held_to(self.tolerance, problem.observables[row.observable], row) for rows in found for row in rows)
        return Answer(sorted(held, key=lambda row: order[row.observable]))


@dataclass
class _AllConfigurations(Backend):
    process: Process
    shared: Mapping[Tilt, tuple[Probe, ...]]
    accuracy: float
    doubtful: float

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        evolutions = []
        for source in formula.sources:
            known = self.shared.get(source.tilt, ())
            evolutions.append(
                Evolution(self.process, source.tilt, times, known if source.probe in known else (source.probe,))
            )
        results = yield [ExactEvolution(evolution) for evolution in evolutions]
        return formula.evaluate(formula.sources, evolutions, results)

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        value = yield from self.rough(formula, times)
        error = np.broadcast_to(value.rounding + value.method, value.raw.shape)
        return Estimate(value, error, limits(formula, value, error, self.doubtful, "rounding"))


def _only(problem: Problem, kind: type) -> Problem:
    return replace(problem, observables={name: o for name, o in problem.observables.items() if isinstance(o, kind)})
