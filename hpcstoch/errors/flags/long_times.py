"""The flags of limits of long times, which `exact` and `dmrg` share."""

from dataclasses import dataclass

from hpcstoch.planning.flag import Flag


@dataclass(frozen=True)
class Tied(Flag):
    wording = (
        "several phases or classes of configurations share the leading eigenvalue to within its error, and differ here"
    )


@dataclass(frozen=True)
class CumulantDiverges(Flag):
    final = True
    wording = "the paths end in classes with different rates, so this cumulant grows faster than t and has no limit"


@dataclass(frozen=True)
class NothingRelaxes(Flag):
    final = True
    wording = "no jump can happen, so nothing relaxes"


@dataclass(frozen=True)
class NeverAbsorbed(Flag):
    final = True
    wording = "no path is ever absorbed"


@dataclass(frozen=True)
class OutgrownAtRest(Flag):
    least: float

    wording = "a phase was missed, in which θ is at least {least:.4g}"
