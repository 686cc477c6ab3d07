"""The flags of `exact`, and of distributions that are found along contours."""

from dataclasses import dataclass

from hpcstoch.planning.flag import Flag


@dataclass(frozen=True)
class TooManyConfigurations(Flag):
    configurations: int
    jumps: int

    wording = (
        "the start reaches more than {configurations:,} configurations or {jumps:,} jumps between them, which is "
        "the most that exact can list; use another method"
    )


@dataclass(frozen=True)
class EigenvalueNotFound(Flag):
    wording = "the search for the eigenvalue did not converge"


@dataclass(frozen=True)
class LostInRounding(Flag):
    wording = "rounding leaves this uncertain"


@dataclass(frozen=True)
class CloseEigenvalues(LostInRounding):
    wording = "the two leading eigenvalues are too close for rounding"


@dataclass(frozen=True)
class NoFractionalError(Flag):
    wording = "the exact value is zero to rounding, so it has no fractional error"


@dataclass(frozen=True)
class MeanIsInfinite(Flag):
    final = True
    wording = "the mean time is infinite: some paths reach configurations from which the event cannot happen"


@dataclass(frozen=True)
class NeverHappens(MeanIsInfinite):
    wording = "the mean time is infinite: the event cannot happen"


@dataclass(frozen=True)
class PassageNotFound(Flag):
    wording = "it lies beyond the range of doubles, or the iterations that find it did not converge"


@dataclass(frozen=True)
class VectorsUncertain(Flag):
    wording = "the eigenvectors are uncertain, as another class or phase has nearly the same eigenvalue"


@dataclass(frozen=True)
class NoFiniteSum(Flag):
    wording = "no tilt gave a finite sum"


@dataclass(frozen=True)
class RangeUnknown(NoFiniteSum):
    wording = "no tilt gave a finite sum, so the range is unknown; give `at`"


@dataclass(frozen=True)
class TooFarOut(Flag):
    wording = "this is too far outside the range of the distribution"


@dataclass(frozen=True)
class TooFarOutForWidth(TooFarOut):
    wording = "this is too far outside the range of the distribution for this width"


@dataclass(frozen=True)
class ContourTooLong(Flag):
    points: int

    wording = "the range is too wide for `width` or the values' spacing: a contour would need over {points:,} points"
