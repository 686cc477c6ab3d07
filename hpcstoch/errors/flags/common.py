"""The flags that any method may raise, so that one cause reads the same from all."""

from dataclasses import dataclass

from hpcstoch.planning.flag import Flag


@dataclass(frozen=True)
class Exceeds(Flag):
    tolerance: float
    cause: str

    wording = "the error exceeds {tolerance:g}; limited by {cause}"


@dataclass(frozen=True)
class ExceedsShare(Flag):
    share: float

    wording = "the error exceeds {share:g} of the value; for a value near 0, give solver.tolerance too"


@dataclass(frozen=True)
class BadSum(Flag):
    wording = "a negative or non-finite sum"


@dataclass(frozen=True)
class SumLostInError(BadSum):
    wording = "a negative or non-finite sum, lost in its error"


@dataclass(frozen=True)
class ImpossibleCondition(Flag):
    wording = "the state that is given has probability zero"
    final = True


@dataclass(frozen=True)
class ImpossibleObservations(ImpossibleCondition):
    wording = "the observations cannot all be true: together they have probability zero"


@dataclass(frozen=True)
class Inherited(Flag):
    observable: str
    reason: str

    wording = "it rests on {observable}, which is flagged: {reason}"


@dataclass(frozen=True)
class OutOfRange(Flag):
    number: str  # "value" or "logarithm"
    side: str
    bound: float

    wording = "the {number} is {side} {bound:.6g}, which no distribution of paths allows"


@dataclass(frozen=True)
class BelowJensen(OutOfRange):
    wording = "the {number} is {side} {bound:.6g}, which is Jensen's bound from the mean"


@dataclass(frozen=True)
class NotConserved(Flag):
    total: float

    wording = "probability is not conserved: these rows add up to {total:.6g}"


@dataclass(frozen=True)
class CanExplode(Flag):
    wording = "the network explodes after a rare fluctuation, so this value is only that of the paths without one"
    final = True


@dataclass(frozen=True)
class Explodes(Flag):
    molecules: float

    wording = "the network explodes: its numbers grow past {molecules:,.0f} on a site"
    final = True


@dataclass(frozen=True)
class CapMatters(Flag):
    cap: int

    wording = (
        "it still changes with the cap on the numbers, at {cap:,} on a site: it is infinite, or needs a sampler,"
        " which has no cap"
    )
