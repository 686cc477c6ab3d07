"""Observables with a term from equilibrium sums."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hpcstoch.equilibrium.transfer import GibbsSums
from hpcstoch.errors.tolerance import held_to
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import Bath
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Pin, Work
from hpcstoch.observables.formula import Backend, Formula, pins_of
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import ANYTHING, Keys, Kind, job_kind
from hpcstoch.observables.readouts import CarriedCumulant, LogSums
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.planning.rows import Row

_NEARLY_INFINITE, _FROM_INFINITE = 2**50, 1e-14  # a ring this long has ln Z per site within this of its limit


@dataclass(frozen=True, eq=False)
class WithEquilibrium(Kind):
    """An equilibrium term, plus the value of `formula` if there is one."""

    @property
    def pin(self) -> Pin | None:
        """The event whose probability in equilibrium the term needs."""
        return None

    def term(self, process: Process, start: Any, now: Any, log_probability: Any) -> Any:
        """Linear in ln Z just before t = 0, in ln Z at time t, and in the logarithm of that probability. Here ΔF."""
        return (start - now) / process.model.fixed_beta

    def exact_term(self, problem: Problem) -> Rounds[tuple[np.ndarray, float]]:
        """The term at each time from transfer sums, and its error. On the infinite chain it is per site."""
        process, sites = problem.process, 1
        if process.lattice.infinite:
            sites = _NEARLY_INFINITE
            process = replace(process, lattice=Lattice.chain(sites, periodic=True))
        (sums,) = yield [GibbsSums(process, problem.times, pins_of(self.pin))]
        term = self.term(process, sums["log_z0"] / sites, sums["log_z"] / sites, sums["log_probability"].sum(axis=1))
        each = float(sums["log_z_error"]) / sites + _FROM_INFINITE * (sites > 1)
        return term, float(sum(abs(self.term(process, *errors)) for errors in np.diag([1, 1, 2]) * each))

    def needs(self, process: Process) -> set[Need]:
        """A sampler may have these from Jarzynski's equality, and so need no partition function."""
        return super().needs(process) if self.formula(process) else {Need.SUMS}

    def rows(self, backend: Backend, problem: Problem, name: str, tolerance: float | None) -> Rounds[list[Row]]:
        formula, times = self.formula(problem.process), problem.times
        if formula is None:
            term, error = yield from self.exact_term(problem)
            build = Row.from_log if self.logarithmic else Row.from_value
            rows = [build(name, t, x, error) for t, x in zip(times, term, strict=True)]
        else:
            parts: list[Rounds[Any]] = [self.exact_term(problem), backend.estimate(formula, times)]
            (term, error), estimate = yield from together(parts)
            value = replace(estimate.value, raw=estimate.value.raw + term[:, None])
            history = [(chi, steps, raw + term[:, None]) for chi, steps, raw in estimate.history]
            total = None if estimate.error is None else estimate.error + error
            rows = formula.rows(name, times, replace(estimate, value=value, error=total, history=history))
        return [held_to(tolerance, self.logarithmic, row) for row in rows]


@dataclass(frozen=True, eq=False)
class PartitionFunction(WithEquilibrium):
    """Z for the parameters at time t."""

    logarithmic = True

    def term(self, process: Process, start: Any, now: Any, log_probability: Any) -> Any:
        return now

    def needs(self, process: Process) -> set[Need]:
        return {Need.PARTITION_FUNCTIONS}


@dataclass(frozen=True, eq=False)
class FreeEnergyChange(WithEquilibrium):
    """ΔF = −ln(Z(t)/Z(0))/β, with Z(0) taken before any jump at t = 0."""


@dataclass(frozen=True, eq=False)
class DissipatedWork(WithEquilibrium):
    """⟨W⟩ − ΔF."""

    def term(self, process: Process, start: Any, now: Any, log_probability: Any) -> Any:
        return -super().term(process, start, now, log_probability)

    def formula(self, process: Process) -> Formula:
        return CarriedCumulant(Work(), 1, 0.0, None)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        """The second law."""
        return (0.0, math.inf) if process.starts_in_equilibrium and process.model.balanced else ANYTHING


@dataclass(frozen=True, eq=False)
class ReversibleRatio(WithEquilibrium):
    """⟨e^{−βW}⟩ given S, over its value in a reversible quench: P_eq(S, t) / P(S, t). Needs an equilibrium start."""

    given: Pin

    logarithmic = True

    @property
    def pin(self) -> Pin:
        return self.given

    def term(self, process: Process, start: Any, now: Any, log_probability: Any) -> Any:
        return log_probability

    def formula(self, process: Process) -> Formula:
        return LogSums.given([], self.given, -1)


def _read(kind: Any, keys: Keys) -> Kind:
    keys.require_energy()
    model = keys.process.model
    if keys.process.start.numbers is not None:
        raise keys.refuse("equilibrium sums run over all configurations, so they do not fit a start with `numbers`")
    if isinstance(model.beta, Bath):
        if model.freezes or not model.beta.parameter.uniform:
            raise keys.refuse("equilibrium sums need one temperature above 0 for all sites")
        if kind is not PartitionFunction:
            raise keys.refuse("needs a constant temperature; with a driven one, use partition_function and exp_work")
    if kind is ReversibleRatio:
        if not keys.process.starts_in_equilibrium:
            raise keys.refuse("reversible_ratio needs a gibbs start at the model's own beta")
        return ReversibleRatio(keys.pin("given"))
    if kind is not PartitionFunction and model.beta == 0:
        raise keys.refuse("a free energy needs model.beta > 0")
    return kind()


job_kind("partition_function", "", partial(_read, PartitionFunction))
job_kind("free_energy_change", "", partial(_read, FreeEnergyChange))
job_kind("dissipated_work", "", partial(_read, DissipatedWork))
job_kind("reversible_ratio", "given", partial(_read, ReversibleRatio))
