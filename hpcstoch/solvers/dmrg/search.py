"""The work unit that sweeps from one start to the leading eigenvectors within one class of configurations."""

import math
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.measure.long_time import SCGF
from hpcstoch.planning.protocol import Arrays, Slice, Unit
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Count, Integral
from hpcstoch.solvers.dmrg.convergence import Record, ladder
from hpcstoch.solvers.dmrg.starts import amplitudes

if TYPE_CHECKING:
    from hpcstoch.solvers.dmrg.network import Line, Network

MARGIN = 5.0  # a search is beaten when its θ trails by this many of both errors
_SLICE_SECONDS = 0.8
_DURATIONS = (2.0, 16.0)  # the range of a site's evolution, in units of the fastest rate, once sweeps prove erratic
_DEPTH = 12  # of each site's Krylov space; it is doubled, up to three times, while sweeps converge slowly


@dataclass(frozen=True, eq=False)
class Search(Unit):
    """Climbs to bond dimension `top`, unless it meets its `targets` first or is seen to end below θ = `to_beat`.

    value, error   (θ, x, profile…); NaN if the arithmetic broke down, and infinite where no error can be estimated
    converged      whether the targets were met, as far as rounding allows
    chis, history  the rungs, and the numbers reached on each
    sweeps, discarded   how many there were, and the weight that the last one cut
    """

    process: Process
    quantity: Count | Integral
    s: float
    table: np.ndarray  # the class, as `Diagram.table` gives it
    start: int  # see `starts`
    targets: tuple[float, float, float]  # errors of θ, x and the profile; infinite if any will do
    top: int
    to_beat: float = -math.inf
    fixed: bool = False  # whether to climb to `top` whatever the errors
    degenerate: bool = False  # whether another start has led to another state of this class, with nearly the same θ

    @property
    def label(self) -> str:
        return f"dmrg on {self.process.lattice.size} sites, s = {self.s:.4g}, chi up to {self.top}"

    @property
    def cost(self) -> float:
        chi = min(self.top if self.fixed else 40, self._widest)
        return self.process.lattice.size * (0.01 + 4e-7 * self.process.model.d * chi**3)

    @property
    def memory(self) -> int:
        d, chi = self.process.model.d, 1.25 * self._widest
        per_site = 2 * (d + 3 * d)  # a tensor and about 3d channels of environment, and a packed copy of both
        return round(8 * chi**2 * (per_site * self.process.lattice.size + 8 * _DEPTH * d))

    @property
    def _widest(self) -> int:
        return min(self.top, self.process.model.d ** min(self.process.lattice.size // 2, 20))

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.solvers.dmrg.network import Network

        deadline = time.monotonic() + _SLICE_SECONDS
        lines = _lines(self.process, self.quantity, self.s, self.table.astype(np.int32).tobytes())
        size = self.process.lattice.size
        if state is None:
            network = Network.start(lines, self._amplitudes())
            # The log has a row for each sweep: χ, the weight cut, the overlap, and the numbers.
            state = {"log": np.empty((0, size + 5)), "rung": np.array(0), "cut": np.zeros(1)}
            state |= {"depth": np.array(_DEPTH), "duration": np.array(np.inf)}
        else:
            network = Network.unpack(lines, state)
        rungs = ladder(self.top)
        with np.errstate(all="ignore"):
            try:
                while not self._step(network, state, rungs):
                    if time.monotonic() > deadline:
                        return Slice(state | network.pack(), False, float(state["rung"]) / len(rungs))
            except np.linalg.LinAlgError:
                state["log"] = np.vstack([state["log"], [rungs[state["rung"]], *[np.nan] * (size + 4)]])
            return Slice(self._result(self._record(state, network)), True, 1.0)

    def _step(self, network: "Network", state: Arrays, rungs: list[int]) -> bool:
        """Improve the next site, and say whether the search is over. A sweep ends mid-line, where bases are best."""
        chi = rungs[state["rung"]]
        state["cut"] += network.move(chi, min(chi, 4 + chi // 4)) / 2
        network.improve(int(state["depth"]), float(state["duration"]) / (network.line.scale or 1.0))
        if network.centre != len(network.tensors) // 2 or network.turns % 2 or not network.turns:
            return False
        theta, rate, overlap = network.measure()
        profile = network.marginals @ self.process.model.values
        state["log"] = np.vstack([state["log"], [chi, state["cut"][0], overlap, theta, rate, *profile]])
        state["cut"] = np.zeros(1)
        record, targets = self._record(state, network), self._targets()
        if not np.isfinite(state["log"][-1]).all() or theta + MARGIN * record.errors()[SCGF] < self.to_beat:
            return True
        if not self.fixed and record.converged(targets):
            return True
        if record.erratic():
            state["duration"] = np.array(np.clip(state["duration"] / 2, *_DURATIONS))
        if not record.settled(targets):
            if record.slow(targets):
                state["depth"] = np.array(min(2 * state["depth"], _DEPTH * (8 if network.line.symmetric else 4)))
            return False
        state["rung"], state["depth"] = np.array(state["rung"] + 1), np.array(max(state["depth"] // 2, _DEPTH))
        return bool(state["rung"] == len(rungs)) or record.stalled()

    def _amplitudes(self) -> np.ndarray:
        from hpcstoch.generator.gauge import unbiased_amplitudes
        from hpcstoch.generator.terms import Generator

        lattice = self.process.lattice
        sites = np.argsort(lattice.line_positions())
        along = np.arange(lattice.size) / lattice.size
        if lattice.kind == "square":
            along = np.unravel_index(sites, lattice.shape)[np.argmax(lattice.shape)] / max(lattice.shape)
        elif lattice.kind == "chain":
            along = along[sites]
        return amplitudes(self.start, unbiased_amplitudes(Generator(lattice, self.process.model, None))[sites], along)

    def _record(self, state: Arrays, network: "Network") -> Record:
        log = state["log"]
        return Record(log[:, 0], log[:, 3:], log[:, 1], log[:, 2], network.line.scale, self.degenerate)

    def _targets(self) -> np.ndarray:
        return np.repeat(self.targets, [1, 1, self.process.lattice.size])

    def _result(self, record: Record) -> Arrays:
        by_site = np.concatenate([[0, 1], 2 + self.process.lattice.line_positions()])
        return {
            "value": record.numbers[-1, by_site],
            "error": record.errors()[by_site],
            "converged": np.array(record.converged(self._targets())),
            "chis": record.chis[record.rung_ends],
            "history": record.numbers[record.rung_ends][:, by_site],
            "sweeps": np.array(len(record.chis)),
            "discarded": np.array(record.discarded[-1]),
        }


@lru_cache(maxsize=1)
def _lines(process: Process, quantity: Count | Integral, s: float, table: bytes) -> tuple["Line", "Line"]:
    from hpcstoch.solvers.dmrg.network import Line

    line = Line.of(process, quantity, s, np.frombuffer(table, np.int32).reshape(-1, process.model.d))
    return line, line.mirrored()
