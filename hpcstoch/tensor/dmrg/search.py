"""What one search for the leading eigenvectors, within one class of configurations, is asked to do."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpcstoch.errors.ladder import Ladder
from hpcstoch.model.drive import Knots
from hpcstoch.model.identity import Content
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Integral
from hpcstoch.tensor.dmrg.convergence import LEAST_RISE, RUNGS
from hpcstoch.tensor.dmrg.starts import Start

MARGIN = 5.0  # a search is beaten when its θ trails by this many of both errors

# leading: the leading eigenvectors.  stationary: the same, where θ is known to be 0.  gap: the next eigenvalue, as θ.
# surviving: the profile is that of the right eigenvector alone.
Goal = Literal["leading", "stationary", "gap", "surviving"]


@dataclass(frozen=True, eq=False)
class Varied(Content):
    """The derivatives of of_theta·θ + of_rate·x by the values of some knots."""

    process: Process  # the search's own, with a perturbation for each
    knots: tuple[Knots, ...]
    of_theta: float
    of_rate: float


@dataclass(frozen=True, eq=False)
class Search(Content):
    """Climbs to bond dimension `top`, unless it meets its `targets` first or is seen to end below θ = `to_beat`."""

    process: Process
    quantity: Count | Integral
    s: float
    table: np.ndarray  # the class, as `Diagram.table` gives it
    start: Start | None  # None for the stationary state without a tilt, or a guess at it
    goal: Goal
    targets: tuple[float, ...]  # errors of θ, of each cumulant and of the profile; infinite if any will do
    top: int
    fixed: int | None = None  # the job's bond dimension, if it gives one: then errors stop no search below `top`
    first: int = RUNGS[0]  # the rung on which it only looks for the phase
    keeps_vectors: bool = False  # whether the result holds the eigenvectors themselves
    varied: Varied | None = None  # these derivatives then take the place of the profile, among its numbers
    to_beat: float = -math.inf
    most_leak: float = math.inf  # see `Record.leak`
    resolving: float = math.inf  # a further target for θ, which would tell this phase from another
    degenerate: bool = False  # whether another start has led to another state of this class, with nearly the same θ

    @property
    def order(self) -> int:
        """Of the highest cumulant that is wanted."""
        return max(n for n, target in enumerate(self.targets[:-1]) if target < math.inf)

    @property
    def ladder(self) -> Ladder:
        return Ladder.up_to(self.top, (chi for chi in RUNGS if chi >= self.first), LEAST_RISE)
