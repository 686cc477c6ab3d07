"""The flags of plain paths and of their starts."""

from dataclasses import dataclass

from hpcstoch.planning.flag import Flag


@dataclass(frozen=True, kw_only=True)
class MorePaths(Flag):
    """Base of the doubts that a larger sample may remove."""

    key: str = "solver.paths"


@dataclass(frozen=True)
class TooFewPaths(MorePaths):
    wording = "too few paths to estimate an error; raise {key}"


@dataclass(frozen=True)
class TooFewMeetCondition(MorePaths):
    wording = "too few paths met the condition; raise {key}"


@dataclass(frozen=True)
class NoneMeetsCondition(MorePaths):
    wording = "no path met the condition"


@dataclass(frozen=True)
class NoneFitsObservations(NoneMeetsCondition):
    wording = "no path fits the observations: they cannot all be true, or are too unlikely for plain paths"


@dataclass(frozen=True)
class NoneGotThere(MorePaths):
    wording = "no path got there; raise {key}"


@dataclass(frozen=True)
class FewPathsDominate(MorePaths):
    effective: float

    wording = "a few paths dominate the average (effective sample size {effective:.3g}); raise {key}"


@dataclass(frozen=True)
class UnseenPathsMayDominate(MorePaths):
    wording = "paths too rare to have been seen may dominate the average; raise {key}"


@dataclass(frozen=True)
class AllAlike(MorePaths):
    wording = "every path gave the same value, so the error is only a scale; raise {key}"


@dataclass(frozen=True)
class FewPathsCarryError(MorePaths):
    wording = "the error rests on a few rare paths; raise {key}"


@dataclass(frozen=True)
class UncertainDivisor(MorePaths):
    wording = "the mean is too uncertain to divide by; raise {key}"


@dataclass(frozen=True)
class RareStarts(MorePaths):
    wording = "starts too rare to have been seen matter; raise {key}"


@dataclass(frozen=True)
class RareCollectiveEvent(Flag):
    wording = (
        "a collective event too rare to have been seen, such as a nucleation or an extinction, may matter;"
        ' method = "guided" samples such events'
    )


@dataclass(frozen=True)
class RareExcursion(MorePaths):
    """The same, for a mean that no guide steers towards."""

    wording = (
        "a collective event too rare to have been seen, such as a nucleation or an extinction, may matter;"
        ' raise {key}, or use method = "exact" or "tebd"'
    )


@dataclass(frozen=True)
class RareTrap(RareCollectiveEvent):
    wording = (
        "paths too rare to have been seen end up in a phase where they wait long enough to matter;"
        ' method = "splitting" weighs such phases'
    )


@dataclass(frozen=True)
class OtherSteadyState(Flag):
    wording = (
        "the steady state may lie partly in another phase, which paths take too long to enter or to leave;"
        ' method = "exact" or "dmrg" solves for it directly'
    )


@dataclass(frozen=True)
class NotEquilibrated(Flag):
    wording = "the starts may not be in equilibrium: test runs still disagree; raise solver.equilibration"


@dataclass(frozen=True)
class BlocksDisagree(NotEquilibrated):
    wording = "blocks disagree, so the starts may not be in equilibrium; raise solver.equilibration"


@dataclass(frozen=True)
class NotStationary(NotEquilibrated):
    wording = "the paths may not have reached their steady state: test runs still disagree; raise solver.equilibration"


@dataclass(frozen=True)
class StillDrifting(Flag):
    wording = "it still changes as the paths get longer, and may have no limit"


@dataclass(frozen=True)
class InfiniteWait(Flag):
    wording = "the mean is infinite: a path came to rest without the event"


@dataclass(frozen=True)
class EventNotMet(Flag):
    attempts: float
    time: float

    wording = (
        "the event is impossible or too rare: a path had not met it after {attempts:.0e} attempts, at t = {time:.3g}"
    )


@dataclass(frozen=True)
class Explosion(Flag):
    time: float

    wording = (
        "the network explodes: by t = {time:.3g}, a path's numbers and rates were growing without any sign of a bound"
    )
