"""What can be asked of a process. With `given`, a mean is taken over the paths that have that state at time t."""

from dataclasses import dataclass, replace
from typing import Literal

from hpcstoch.problem.quantities import Count, Integral, Observable, Pin, Quantity, Work  # noqa: F401


@dataclass(frozen=True, eq=False)
class Magnetization(Observable):
    """⟨M⟩."""

    given: Pin | None = None


@dataclass(frozen=True, eq=False)
class Probability(Observable):
    event: Pin
    given: Pin | None = None


@dataclass(frozen=True, eq=False)
class Profile(Observable):
    """⟨z⟩ at each site, or the probability of `state` there; `at` is the site."""

    state: int | None = None
    given: Pin | None = None


@dataclass(frozen=True, eq=False)
class Correlation(Observable):
    """⟨z z′⟩ across each edge (`at` is the edge), or between `site` and each site (`at` is the latter)."""

    site: int | None = None


@dataclass(frozen=True, eq=False)
class ExpMagnetization(Observable):
    """⟨e^{aM}⟩."""

    a: float
    given: Pin | None = None

    def squared(self) -> "ExpMagnetization":
        return replace(self, a=2 * self.a)


@dataclass(frozen=True, eq=False)
class Exponential(Observable):
    """⟨e^{−sX}⟩ of a quantity X; for the work, s = kβ."""

    quantity: Quantity
    s: float
    given: Pin | None = None

    def squared(self) -> "Exponential":
        return replace(self, s=2 * self.s)


@dataclass(frozen=True, eq=False)
class Mean(Observable):
    quantity: Quantity
    given: Pin | None = None


@dataclass(frozen=True, eq=False)
class Variance(Observable):
    quantity: Quantity
    given: Pin | None = None


@dataclass(frozen=True, eq=False)
class RelativeVariance(Observable):
    """⟨O²⟩/⟨O⟩² − 1."""

    of: Exponential | ExpMagnetization | Magnetization | Probability


@dataclass(frozen=True, eq=False)
class PartitionFunction(Observable):
    """Z for the parameters at time t."""


@dataclass(frozen=True, eq=False)
class FreeEnergyChange(Observable):
    """ΔF = −ln(Z(t)/Z(0))/β, with Z(0) taken before any jump at t = 0."""


@dataclass(frozen=True, eq=False)
class DissipatedWork(Observable):
    """⟨W⟩ − ΔF."""


@dataclass(frozen=True, eq=False)
class ReversibleRatio(Observable):
    """⟨e^{−βW}⟩ given S, over its value in a reversible quench: P_eq(S, t) / P(S, t). Needs an equilibrium start."""

    given: Pin


@dataclass(frozen=True, eq=False)
class WorkDistribution(Observable):
    """The density of W + width·ξ at w, or its probability to lie below or above w; ξ is a standard normal.

    If `at` is None the solver picks `points` evenly spaced values of w, where the density is within about
    `decades` of its peak or as far as the solver can see.
    """

    part: Literal["density", "below", "above"]
    width: float
    at: tuple[float, ...] | None = None
    points: int = 41
    decades: float = 10.0


@dataclass(frozen=True, eq=False)
class CompressionError(Observable):
    """|compressed/exact − 1| for `of`, when its distribution at time t is cut to bond dimension chi."""

    of: Exponential | ExpMagnetization | Magnetization | Probability
    chi: int


@dataclass(frozen=True, eq=False)
class LongTime(Observable):
    """A property of the paths weighted by e^{−sX} as t → ∞, for the final parameters. Its rows have no time.

    scgf: θ(s) = lim ln⟨e^{−sX}⟩/t.  rate: x = −θ′(s), the mean of X/t.  rate_function: I(x) = −θ − s·x.
    profile: ⟨z⟩ at each site, far from both ends of the path; at s = 0 the stationary profile.
    """

    part: Literal["scgf", "rate", "rate_function", "profile"]
    quantity: Count | Integral
    s: float


def bounds_logarithm(observable: Observable) -> bool:
    """Whether a tolerance applies to the observable's `log_error`; otherwise it applies to its `error`."""
    return isinstance(
        observable,
        Exponential | ExpMagnetization | RelativeVariance | PartitionFunction | ReversibleRatio | WorkDistribution,
    )
