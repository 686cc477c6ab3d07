"""The work units that find the leading eigenvectors within one class of configurations."""

import math
import time
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpcstoch.errors.settings import rungs_up_to
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Integral
from hpcstoch.planning.protocol import BULK, Arrays, Slice, Unit
from hpcstoch.tensor.dmrg import size
from hpcstoch.tensor.dmrg.convergence import RUNG_RATIO, RUNGS

MARGIN = 5.0  # a search is beaten when its θ trails by this many of both errors
LAST_COMPARED = 40  # up to this bond dimension, a result holds the state from which another search can go on
_SLICE_SECONDS = 0.8

# leading: the leading eigenvectors.  stationary: the same, where θ is known to be 0.  gap: the next eigenvalue, as θ.
# surviving: the profile is that of the right eigenvector alone.
Goal = Literal["leading", "stationary", "gap", "surviving"]


@dataclass(frozen=True, eq=False)
class EigenSearch(Unit):
    """Climbs to bond dimension `top`, unless it meets its `targets` first or is seen to end below θ = `to_beat`.

    value, error   (θ, four cumulants, profile…); an error is infinite if none is known
    converged      whether the targets were met, as far as rounding allows
    hidden         the part of the error that slow modes could hide
    attainable     the least `targets` that the slowest mode and rounding allow
    chis, history  the rungs, and the numbers reached on each
    sweeps, discarded, leak   how many there were, the weight that the last one cut, and `Record.leak`
    resumable      whether the state is among the BULK arrays

    If the arithmetic broke down, the result is only a `value` that is NaN.
    """

    process: Process
    quantity: Count | Integral
    s: float
    table: np.ndarray  # the class, as `Diagram.table` gives it
    start: int  # see `starts`
    goal: Goal
    targets: tuple[float, ...]  # errors of θ, of each cumulant and of the profile; infinite if any will do
    top: int
    fixed: int | None = None  # the job's bond dimension, if it gives one: then errors stop no search below `top`
    to_beat: float = -math.inf
    most_leak: float = math.inf  # see `Record.leak`
    resolving: float = math.inf  # a further target for θ, which would tell this phase from another
    degenerate: bool = False  # whether another start has led to another state of this class, with nearly the same θ
    earlier: str | None = None  # the key of the search that this one continues

    revision = 3

    @property
    def order(self) -> int:
        """Of the highest cumulant that is wanted."""
        return max(n for n, target in enumerate(self.targets[:-1]) if target < math.inf)

    @property
    def rungs(self) -> list[int]:
        return rungs_up_to(RUNGS, self.top, RUNG_RATIO)

    @property
    def inputs(self) -> tuple[str, ...]:
        return () if self.earlier is None else (self.earlier,)

    @property
    def label(self) -> str:
        return f"dmrg on {self.process.lattice.size} sites, s = {self.s:.4g}, chi up to {self.top}"

    @property
    def cost(self) -> float:
        top = self.top if self.fixed else min(self.top, size.likely_chi(self.process, self.targets))
        return size.seconds(self.process, self.order + (self.goal == "gap"), top)

    @property
    def memory(self) -> int:
        return size.peak_bytes(self.process, self.order + (self.goal == "gap"), self.top)

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.tensor.dmrg.sweeps import Sweeps

        deadline, continues = time.monotonic() + _SLICE_SECONDS, state is None and self.earlier is not None
        if continues:
            state = {key.removeprefix(BULK): array for key, array in self.received[0].items() if BULK in key}
        with np.errstate(all="ignore"):
            try:
                sweeps = Sweeps(self, state)
                over = continues and sweeps.decide()
                while not (over or sweeps.step()):
                    if time.monotonic() > deadline:
                        return Slice(sweeps.pack(), False, self.rungs.index(sweeps.chi) / len(self.rungs))
            except np.linalg.LinAlgError:
                return Slice({"value": np.array([np.nan])}, True, 1.0)
            result = sweeps.result() | {"resumable": np.array(sweeps.chi <= LAST_COMPARED)}
        kept = {BULK + key: array for key, array in sweeps.pack().items()} if result["resumable"] else {}
        return Slice(result | kept, True, 1.0)


@dataclass(frozen=True, eq=False)
class Equilibrium(Unit):
    """What a search gives at s = 0 up to the first cumulant, where detailed balance says what the eigenvector is."""

    process: Process
    quantity: Count | Integral
    table: np.ndarray

    @property
    def label(self) -> str:
        return f"the equilibrium of {self.process.lattice.size} sites"

    @property
    def cost(self) -> float:
        return size.SETUP_SECONDS * self.process.lattice.size

    @property
    def memory(self) -> int:
        return size.peak_bytes(self.process, 0, size.EXACT_START)

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.tensor.dmrg.sweeps import equilibrium_result

        return Slice(equilibrium_result(self), True, 1.0)
