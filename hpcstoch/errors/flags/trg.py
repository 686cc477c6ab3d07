"""The flags of `trg`."""

from dataclasses import dataclass

from hpcstoch.planning.flag import Flag


@dataclass(frozen=True)
class FailedContraction(Flag):
    chi: int


@dataclass(frozen=True)
class NotPositive(FailedContraction):
    wording = "the truncated sum is not positive at chi = {chi}"


@dataclass(frozen=True)
class MeanOutOfRange(FailedContraction):
    wording = "the truncated mean lies outside the range of what is averaged at chi = {chi}"


@dataclass(frozen=True)
class WallsTruncated(FailedContraction):
    wording = "the lattice is frustrated, and its domain walls weigh less than what truncation drops at chi = {chi}"


@dataclass(frozen=True)
class WallsBelowRounding(FailedContraction):
    wording = "the lattice is frustrated, and its domain walls weigh less than rounding at chi = {chi}"


@dataclass(frozen=True)
class TooNearZero(Flag):
    wording = "a probability or a variance in it is too small to tell from zero"


@dataclass(frozen=True)
class LimitedByRounding(Flag):
    wording = "limited by rounding"


@dataclass(frozen=True)
class FewerStatesThanPhases(Flag):
    states: int

    wording = "chi is below the {states} states of a site, and may have lost a phase"


@dataclass(frozen=True)
class NoPathGiven(Flag):
    wording = "no path had the given state"
