"""Observables with an equilibrium term: from an exact sum where there is one, or else by Jarzynski's equality."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.equilibrium.transfer import GibbsSums, refusal
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Work
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Formula, Reading, Source, Value
from hpcstoch.observables.kinds import DissipatedWork, FreeEnergyChange, ReversibleRatio
from hpcstoch.observables.readouts import LogSums
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Rounds

WithFreeEnergy = FreeEnergyChange | DissipatedWork | ReversibleRatio
_MOST_SECONDS = 30.0  # for transfer sums


class _Jarzynski(Formula):
    """ΔF = −ln⟨e^{−βW}⟩/β, or ⟨W⟩ − ΔF."""

    def __init__(self, beta: float, dissipated: bool) -> None:
        self._beta = beta
        self.sources = (Source(PathWeight(Work(), beta), Probe()), Source(PathWeight(Work(), order=1), Probe()))[
            : 1 + dissipated
        ]

    def __call__(self, readings: Sequence[Reading]) -> Value:
        change = -readings[0].log[:, None] / self._beta
        return Value(readings[1].cumulants - change if len(readings) > 1 else change, np.zeros(1))


def by_jarzynski(kind: WithFreeEnergy, process: Process) -> Formula | None:
    """None where the equality does not hold."""
    if not process.starts_in_equilibrium or process.model.jumps:
        return None
    beta = process.model.fixed_beta
    if not isinstance(kind, ReversibleRatio):
        return _Jarzynski(beta, isinstance(kind, DissipatedWork))
    tilt, pinned = PathWeight(Work(), beta), Probe(pins=(kind.given,))
    return LogSums.given([(1, Source(tilt, pinned)), (-1, Source(tilt, Probe()))], kind.given, -1)


def exact_times(kind: WithFreeEnergy, problem: Problem) -> np.ndarray:
    """At which record times the equilibrium term needs no paths."""
    if _has_transfer_sums(problem):
        return np.ones(len(problem.times), bool)
    return np.array([not isinstance(kind, ReversibleRatio) and _as_at_start(problem.process, t) for t in problem.times])


def exact_term(kind: WithFreeEnergy, problem: Problem) -> Rounds[tuple[np.ndarray, float]]:
    """The term, which holds at `exact_times`, and its error."""
    return (yield from kind.exact_term(problem)) if _has_transfer_sums(problem) else (np.zeros(len(problem.times)), 0.0)


def _has_transfer_sums(problem: Problem) -> bool:
    process, uniform = problem.process, all(term.strength.uniform for term in problem.process.model.energy)
    possible = refusal(process.lattice, process.model.d, uniform) is None
    return possible and GibbsSums(process, problem.times).cost <= _MOST_SECONDS


def _as_at_start(process: Process, t: float) -> bool:
    """Whether the energy at t is that of the start, perhaps with the states exchanged as by a reversed field."""
    (sites, edges), d = process.model.energy_tables(t), process.model.d
    before = process.model.energy_tables(0.0, before=True)
    rounding = 1e-14 * max(np.abs(table).max() for table in before)
    for new in (np.arange(d), *((k - np.arange(d)) % d for k in range(d))):
        now = sites[:, new], edges[:, new[:, None], new]
        if all(np.abs(one - other).max() <= rounding for one, other in zip(now, before, strict=True)):
            return True
    return False
