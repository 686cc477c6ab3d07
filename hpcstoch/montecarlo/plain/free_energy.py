"""Observables with an equilibrium term: from an exact sum where there is one, or else by Jarzynski's equality."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.equilibrium.transfer import GibbsSums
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
        exponential = Source(PathWeight(Work(), beta), Probe())
        self.sources = (exponential, Source(PathWeight(Work(), order=1), Probe())) if dissipated else (exponential,)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        change = -readings[0].log[:, None] / self._beta
        return Value(readings[1].cumulants - change if len(readings) > 1 else change, np.zeros(1))


def by_jarzynski(kind: WithFreeEnergy, process: Process) -> Formula | None:
    """None where the equality does not hold."""
    if not process.starts_in_equilibrium or not process.model.balanced:
        return None
    beta = process.model.fixed_beta
    if not isinstance(kind, ReversibleRatio):
        return _Jarzynski(beta, isinstance(kind, DissipatedWork))
    tilt = PathWeight(Work(), beta)
    pinned = Probe(pins=(kind.given,))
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
    sums = GibbsSums(problem.process, problem.times)
    return sums.refusal is None and sums.cost <= _MOST_SECONDS


def _as_at_start(process: Process, t: float) -> bool:
    """Whether the energy at t is that of the start, perhaps with the states exchanged as by a reversed field."""
    energy = process.model.energy
    d = process.model.d
    before = [np.multiply.outer(term.strength(0.0, before=True), term.table) for term in energy]
    rounding = 1e-14 * max((np.abs(table).max() for table in before), default=0.0)
    renamings = [np.arange(d)] + [(k - np.arange(d)) % d for k in range(d) if process.start.numbers is None]
    for new in renamings:
        now = (np.multiply.outer(term.strength(t), term.table[np.ix_(*[new] * term.table.ndim)]) for term in energy)
        if all(np.abs(one - other).max() <= rounding for one, other in zip(now, before, strict=True)):
            return True
    return False
