"""The work units that find the leading eigenvectors. Only `advance` imports the sweeps, and with them Numba."""

import time
from dataclasses import dataclass

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Integral
from hpcstoch.planning.protocol import BULK, Arrays, Slice, Unit
from hpcstoch.tensor.dmrg import size
from hpcstoch.tensor.dmrg.search import Search

LAST_COMPARED = 40  # up to this bond dimension, a result holds the state from which another search can go on
SLICE_SECONDS = 0.8
_STATE = BULK + "state."


@dataclass(frozen=True, eq=False)
class EigenSearch(Search, Unit):
    """The result holds:

    value, error   (θ, four cumulants, profile…); an error is infinite if none is known
    marginals      (sites, d): the distribution of each site, by which phases are told apart
    converged      whether the targets were met, as far as rounding allows
    hidden         the part of the error that slow modes could hide
    attainable     the least `targets` that the slowest mode and rounding allow
    chis, history  the rungs, and the numbers reached on each
    sweeps, discarded, leak   how many there were, the weight that the last one cut, and `Record.leak`
    scale          the greatest rate
    symmetric      whether the generator is, in its gauge
    at_rest        a lower bound on θ, from a start that keeps its gauge; else −inf
    resumable      whether the state is among the BULK arrays
    left, right, order   BULK, if it `keeps_vectors`: see `eigenvector_arrays`

    If the arithmetic broke down, the result is only a `value` that is NaN.
    """

    earlier: str | None = None  # the key of the search that this one continues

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
        kept = size.kept_bytes(self.process, self.top) if self.keeps_vectors else 0
        return size.peak_bytes(self.process, self.order + (self.goal == "gap"), self.top) + kept

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.tensor.dmrg.sweeps import Sweeps

        deadline = time.monotonic() + SLICE_SECONDS
        continues = state is None and self.earlier is not None
        if continues:
            state = _state_in(self.received[0])
        with np.errstate(all="ignore"):
            try:
                sweeps = Sweeps(self, state)
                over = continues and sweeps.decide()
                while not (over or sweeps.step()):
                    if time.monotonic() > deadline:
                        rungs = self.ladder.rungs
                        return Slice(sweeps.pack(), finished=False, progress=rungs.index(sweeps.chi) / len(rungs))
            except np.linalg.LinAlgError:
                return Slice({"value": np.array([np.nan])}, finished=True)
            result = sweeps.result() | {"resumable": np.array(sweeps.chi <= LAST_COMPARED and self.varied is None)}
            if self.keeps_vectors:
                result |= {BULK + key: array for key, array in sweeps.eigenvectors().items()}
        if result["resumable"]:
            result |= {_STATE + key: array for key, array in sweeps.pack().items()}
        return Slice(result, finished=True)


def _state_in(result: Arrays) -> Arrays:
    return {key.removeprefix(_STATE): array for key, array in result.items() if _STATE in key}


@dataclass(frozen=True, eq=False)
class LocalGrowth(Unit):
    """Gives `growth`: the part of a finished search's θ that arises at each position of the line."""

    search: EigenSearch

    label = "growth along the line"

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.search.key,)

    @property
    def cost(self) -> float:
        return size.SETUP_SECONDS * self.search.process.lattice.size

    @property
    def memory(self) -> int:
        return self.search.memory

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.tensor.dmrg.sweeps import Sweeps

        with np.errstate(all="ignore"):
            return Slice({"growth": Sweeps(self.search, _state_in(self.received[0])).local_growth()}, finished=True)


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

        return Slice(equilibrium_result(self.process, self.quantity, self.table), finished=True)
