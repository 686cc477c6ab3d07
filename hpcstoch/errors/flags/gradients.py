"""Why a derivative by a setting cannot be relied on."""

from dataclasses import dataclass

from hpcstoch.planning.flag import Flag


@dataclass(frozen=True)
class NeedsDifferences(Flag):
    """A method without sampling noise gives this to have the derivative taken by differences after all."""

    cause: str

    wording = "one backward solution does not give it, since {cause}"


@dataclass(frozen=True)
class NotSmooth(Flag):
    setting: str

    wording = "its differences do not settle: the observable is not smooth in {setting} here, or is too inexact"


@dataclass(frozen=True)
class NoValueNearby(Flag):
    setting: str
    reason: str

    wording = "the observable is flagged at nearby values of {setting}: {reason}"


@dataclass(frozen=True)
class NoLogarithm(Flag):
    wording = "the observable cannot be told from 0, which has no logarithm"


@dataclass(frozen=True)
class SeveralSteadyStates(Flag):
    wording = "paths end in different steady states, and the change of their shares is left out; start within one"
