"""How hard another observable is: to sample, or to get from a compressed distribution."""

import math
from dataclasses import dataclass
from typing import Any

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import PathQuantity
from hpcstoch.observables.formula import Formula
from hpcstoch.observables.kinds.states import Probability
from hpcstoch.observables.kinds.statistics import Exponential, Mean
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import Keys, Kind, job_kind
from hpcstoch.observables.readouts import Chance, LogSums, RelativeExcess, RelativeSpread

Squarable = Exponential | Mean | Probability  # a mean is of a quantity of the configuration


@dataclass(frozen=True, eq=False)
class RelativeVariance(Kind):
    """⟨O²⟩/⟨O⟩² − 1."""

    of: Squarable

    logarithmic = True

    @property
    def rests_on(self) -> tuple[Kind, ...]:
        return (self.of,)

    def formula(self, process: Process) -> Formula:
        of = self.of
        if isinstance(of, Mean):
            assert not isinstance(of.quantity, PathQuantity)
            return RelativeSpread(of.quantity, of.given)
        if isinstance(of, Probability):  # an event is its own square
            both, given = Chance(of.event, of.given).sources
            return RelativeExcess([(-1, both), (1, given)], conditional=True)
        # On the infinite chain, ln v and ln(1 + v) have the same limit per site.
        kind = LogSums if process.lattice.infinite else RelativeExcess
        return kind.given([(1, of.squared().source), (-2, of.source)], of.given, 1)


@dataclass(frozen=True, eq=False)
class CompressionError(Kind):
    """|compressed/exact − 1| for `of`, when its distribution at time t is cut to bond dimension chi."""

    of: Squarable
    chi: int

    def needs(self, process: Process) -> set[Need]:
        return {Need.COMPRESSION} | self.of.needs(process)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return 0.0, math.inf


def _of(keys: Keys) -> Any:
    def squarable(kind: Kind) -> bool:
        return isinstance(kind, Squarable) and not (isinstance(kind, Mean) and isinstance(kind.quantity, PathQuantity))

    return keys.sibling(squarable, "a probability, an exponential average, or a mean such as the magnetization")


job_kind("relative_variance", "of", lambda keys: RelativeVariance(_of(keys)), derived=True)
job_kind(
    "compression_error", "of chi", lambda keys: CompressionError(_of(keys), keys.integer("chi", least=1)), derived=True
)
