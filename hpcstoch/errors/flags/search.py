"""Why the drive that a search has found may not be the best."""

from dataclasses import dataclass

from hpcstoch.planning.flag import Flag


@dataclass(frozen=True)
class NoStart(Flag):
    wording = "the objective or its gradient has no value at any start"


@dataclass(frozen=True)
class FlatObjective(Flag):
    wording = "no knot changes the objective here; try another guess, or a later record time"


@dataclass(frozen=True)
class Saddle(Flag):
    wording = "the search ended where the objective still curves downwards, which is no optimum"


@dataclass(frozen=True)
class OptimumNotConverged(Flag):
    gap: float

    wording = "the optimum is not converged: about {gap:.2g} is left; raise optimize.max_evaluations"


@dataclass(frozen=True)
class RunawayDrive(Flag):
    key: str
    side: str

    wording = "{key} runs away, so there may be no optimum; give it `{side}`"


@dataclass(frozen=True)
class RampRefused(Flag):
    cause: str  # as the solver gives it

    wording = "{cause}"
