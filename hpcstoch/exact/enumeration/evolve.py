"""The work unit that evolves Q(z, t) on all configurations."""

import math
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.exact.enumeration.configurations import meets, sudden_work
from hpcstoch.exact.enumeration.costs import Costs
from hpcstoch.exact.enumeration.readings import read
from hpcstoch.exact.enumeration.start import start_logs
from hpcstoch.exact.enumeration.weights import Weights
from hpcstoch.observables.evolution import Evolution
from hpcstoch.planning.protocol import Arrays, Slice, Unit

if TYPE_CHECKING:
    from hpcstoch.exact.enumeration.gradient import AdjointEvolution
    from hpcstoch.exact.enumeration.integrator import Integrator

_SLICE_SECONDS = 0.7
_READING = "reading."


@dataclass(frozen=True, eq=False)
class ExactEvolution(Unit):
    """Gives the arrays that `Evolution` lists. `log_sum` is NaN where the tilted rates overflow a double.

    Where a slice ends has no effect on the steps taken, so the result does not depend on timing.
    """

    evolution: Evolution

    revision = 2  # 1 could end the series too soon for a complex s, in a long stretch without a drive

    @property
    def label(self) -> str:
        tilt = self.evolution.tilt
        weighted = "" if tilt.quantity is None else f", s = {tilt.s:.4g}"
        return f"exact evolution of {self.evolution.process.lattice.size} sites{weighted}"

    @property
    def cost(self) -> float:
        return Costs(self.evolution).total()

    @property
    def memory(self) -> int:
        return Costs(self.evolution).memory()

    def read(self, q: Weights) -> Arrays:
        """What is kept of Q at each recorded time."""
        return read(self.evolution.process, self.evolution.probes, q)

    def advance(self, state: Arrays | None) -> Slice:
        if self.evolution.tilt.knots:
            return _gradient(self.evolution).advance(state)
        deadline = time.monotonic() + _SLICE_SECONDS
        state = self._start() if state is None else state
        q = Weights.unpack(state)
        while state["stop"] < len(state["stops"]):
            self._step(q, state)
            if time.monotonic() > deadline and state["stop"] < len(state["stops"]):
                return Slice(state | q.pack(), False, q.time / max(self.evolution.times[-1], 1e-300))
        _integrator.cache_clear()
        return Slice({k.removeprefix(_READING): v for k, v in state.items() if k.startswith(_READING)}, True, 1.0)

    def _start(self) -> Arrays:
        process, tilt, times = self.evolution.process, self.evolution.tilt, self.evolution.times
        logs, error = start_logs(process)
        q = Weights.from_log(logs, bool(tilt.s.imag), tilt.order)
        q.error += error
        q.keep(~meets(process, tilt.until))
        stops = np.unique(np.concatenate([process.model.breaks(), times, [tilt.since]]))
        stops = stops[stops <= times[-1]]
        kinks = _integrator(self.evolution).operator.generator.kinks() if times[-1] else np.empty(0)
        assert kinks is not None
        # `control` is the next step's length, the growth rate of Q, the time until which `floor` holds, and dX/dt.
        control = {"control": np.zeros(4), "floor": np.empty(0)}
        return q.pack() | control | {"stops": stops, "stop": np.array(0), "kinks": kinks}

    def _step(self, q: Weights, state: Arrays) -> None:
        """One step towards the next stop, which is a break of the model or a recorded time; or what is due there."""
        stop = float(state["stops"][state["stop"]])
        if q.time == stop or not math.isfinite(q.error) or not q.envelope.any():
            self._arrive(q, stop, state)
        else:
            with np.errstate(all="ignore"):  # a step that overflows has an infinite error, and is not taken
                _integrator(self.evolution).step(q, float(state["stops"][state["stop"] - 1]), stop, state)

    def _arrive(self, q: Weights, t: float, state: Arrays) -> None:
        process, tilt, q.time = self.evolution.process, self.evolution.tilt, t
        if (work := sudden_work(process, tilt.quantity, t)) is not None:
            q.weigh(work, tilt.s)
        if tilt.earlier is not None and t == tilt.since:
            q.keep(meets(process, tilt.earlier))
        recorded = np.flatnonzero(np.array(self.evolution.times) == t)
        for name, values in self.read(q).items() if len(recorded) else ():
            if _READING + name not in state:
                state[_READING + name] = np.zeros((len(self.evolution.times), *values.shape), values.dtype)
            state[_READING + name][recorded] = values
        state["stop"] = np.array(state["stop"] + 1)
        state["control"][2] = -1.0


@lru_cache(maxsize=1)
def _integrator(evolution: Evolution) -> "Integrator":
    from hpcstoch.exact.enumeration.integrator import Integrator

    return Integrator(evolution)


@lru_cache(maxsize=1)
def _gradient(evolution: Evolution) -> "AdjointEvolution":
    from hpcstoch.exact.enumeration.gradient import AdjointEvolution

    return AdjointEvolution(evolution)
