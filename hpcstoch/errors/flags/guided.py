"""The flags of guided paths."""

from dataclasses import dataclass

from hpcstoch.planning.flag import Flag


@dataclass(frozen=True)
class Collapse(Flag):
    size: int
    remedy: str

    wording = "the populations of {size} paths collapse, so the value may be far off; try {remedy}"


@dataclass(frozen=True)
class RivalCollapses(Collapse):
    wording = "a competing phase may matter, and its populations of {size} paths collapse; try {remedy}"


@dataclass(frozen=True)
class PopulationsDieOut(Flag):
    size: int

    wording = "most populations of {size} paths die out; if what is asked can happen, raise solver.population"


@dataclass(frozen=True)
class HeavyTails(Flag):
    wording = "a few populations carry most of the variance, so the error is unsure; raise solver.population"


@dataclass(frozen=True)
class ConditionNotMet(Flag):
    wording = "no path, or too few, met the condition; it may be impossible"


@dataclass(frozen=True)
class StartsUnsettled(Flag):
    wording = "the starts may not be in equilibrium: test runs still disagree"


@dataclass(frozen=True)
class PhaseNotAnnealed(Flag):
    wording = "the paths that count start in another phase than most, and annealing cannot reach it on this lattice"


@dataclass(frozen=True)
class NumbersRunAway(Flag):
    wording = (
        "the numbers grow without a bound along the paths that count: the average is infinite, or the network explodes"
    )


@dataclass(frozen=True)
class NeverTypical(Flag):
    wording = "no tilt makes this value typical; it may lie outside the range, or between two phases"


@dataclass(frozen=True)
class StillChanging(Flag):
    time: float

    wording = "it still changes at t = {time:g}, the longest time that paths can afford; the dynamics is too slow"


@dataclass(frozen=True)
class RareEscapes(Flag):
    wording = "paths leave a phase too rarely to reach the limit of long times"


@dataclass(frozen=True)
class MixedNumbers(Flag):
    wording = (
        "the rules conserve the numbers and the start leaves them to chance, so rare numbers may decide the limit;"
        " set initial.numbers"
    )


@dataclass(frozen=True)
class SiteRemembers(Flag):
    wording = "this site still remembers its start at the longest time reached; the tilted dynamics is too slow"


@dataclass(frozen=True)
class TooManyTraps(Flag):
    count: int

    wording = "paths can wait in {count} other phases, which are too many to weigh; try splitting or exact"


@dataclass(frozen=True)
class RuleTooSlow(Flag):
    wording = "some jump is too slow beside the others to rule out a trap that few paths enter"


@dataclass(frozen=True)
class EndlessWait(Flag):
    wording = "the mean time is infinite: some paths reach a phase from which the event cannot happen"
    final = True
