"""The flags of tebd."""

from dataclasses import dataclass

from hpcstoch.errors.flags.common import BadSum
from hpcstoch.planning.flag import Flag


@dataclass(frozen=True)
class BadSumAtFixedChi(BadSum):
    wording = "a negative or non-finite sum; try a larger chi"


@dataclass(frozen=True)
class AtMostSteps(Flag):
    tolerance: float
    steps: int

    wording = "the error exceeds {tolerance:g}; limited by the time step, at {steps} steps"


@dataclass(frozen=True)
class CompetingPhases(Flag):
    tolerance: float

    wording = "the error exceeds {tolerance:g}; limited by competing phases, which no one run holds together"


@dataclass(frozen=True)
class LongCorrelations(Flag):
    tolerance: float
    sites: int

    wording = "the error exceeds {tolerance:g}; limited by correlations longer than {sites} sites"


@dataclass(frozen=True)
class SchemesDisagree(Flag):
    tolerance: float

    wording = 'the error exceeds {tolerance:g}; limited by a disagreement with scheme = "sweep", the more accurate'


@dataclass(frozen=True)
class UnsettledStart(Flag):
    tolerance: float

    wording = "the error exceeds {tolerance:g}; limited by rounding, or a stationary start that did not settle"


@dataclass(frozen=True)
class StateExceeds(Flag):
    tolerance: float

    wording = "the error of the state's local probabilities exceeds {tolerance:g}; loosen it, or raise max_chi"


@dataclass(frozen=True)
class UncertainError(Flag):
    """The row is in doubt however small its error."""


@dataclass(frozen=True)
class TrappedStart(UncertainError):
    wording = (
        "the error is uncertain; limited by a stationary start that did not settle: other origins end elsewhere,"
        " though nothing is conserved"
    )


@dataclass(frozen=True)
class Unwitnessed(UncertainError):
    chi: int

    wording = "the error is uncertain; limited by max_chi, at chi = {chi}"


@dataclass(frozen=True)
class NotYetPeriodic(UncertainError):
    periods: int

    wording = "the error is uncertain; after {periods} periods the rate still drifts, or depends on the start"
