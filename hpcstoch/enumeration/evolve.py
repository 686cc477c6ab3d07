"""The work unit that evolves Q(z, t) on all configurations."""

import math
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.enumeration.configurations import local_sum, refusal
from hpcstoch.enumeration.distribution import Distribution
from hpcstoch.enumeration.readings import read
from hpcstoch.generator.terms import Generator
from hpcstoch.measure.evolution import Evolution
from hpcstoch.planning.protocol import Arrays, Slice, Unit
from hpcstoch.problem.quantities import Work

if TYPE_CHECKING:
    from hpcstoch.enumeration.stepper import Stepper

__all__ = ["ExactEvolution", "refusal"]

_SLICE_SECONDS = 0.7
_READING = "reading."


@dataclass(frozen=True, eq=False)
class ExactEvolution(Unit):
    """Gives the arrays that `Evolution` lists. `log_sum` is NaN where the tilted rates overflow a double.

    Where a slice ends has no effect on the steps taken, so the result does not depend on timing.
    """

    evolution: Evolution

    @property
    def label(self) -> str:
        tilt = self.evolution.tilt
        weighted = "" if tilt.quantity is None else f", s = {tilt.s:.4g}"
        return f"exact evolution of {self.evolution.process.lattice.size} sites{weighted}"

    @property
    def cost(self) -> float:
        process, end = self.evolution.process, self.evolution.times[-1]
        sites, d = process.lattice.size, process.model.d
        driven = min(end, process.model.breaks()[-1])
        products = (600 + 8 * sites * driven if driven else 50) + 2 * sites * (end - driven)
        return products * (2e-5 + 5e-10 * d**sites * sites * (d - 1)) * (4 if self._s.imag else 1)

    @property
    def memory(self) -> int:
        process = self.evolution.process
        return 8 * process.model.d**process.lattice.size * (64 if self._s.imag else 28)

    @property
    def _s(self) -> complex:
        s = complex(self.evolution.tilt.s)
        return s if s.imag else s.real

    def read(self, q: Distribution) -> Arrays:
        """What is kept of Q at each recorded time."""
        return read(self.evolution.process, self.evolution.probes, q)

    def advance(self, state: Arrays | None) -> Slice:
        deadline = time.monotonic() + _SLICE_SECONDS
        state = self._start() if state is None else state
        q = Distribution.unpack(state)
        while state["stop"] < len(state["stops"]):
            self._step(q, state)
            if time.monotonic() > deadline and state["stop"] < len(state["stops"]):
                return Slice(state | q.pack(), False, q.time / max(self.evolution.times[-1], 1e-300))
        _stepper.cache_clear()
        return Slice({k.removeprefix(_READING): v for k, v in state.items() if k.startswith(_READING)}, True, 1.0)

    def _start(self) -> Arrays:
        process, times = self.evolution.process, self.evolution.times
        q = Distribution.from_log(local_sum(process.lattice, *process.start_log_weights()), bool(self._s.imag))
        stops = np.unique(np.concatenate([process.model.breaks(), times]))
        stops = stops[stops <= times[-1]]
        kinks = _stepper(self.evolution).generator.kinks() if times[-1] else np.empty(0)
        assert kinks is not None
        # `control` is the next step's length, the growth rate of Q, and the time until which `floor` holds.
        control = {"control": np.zeros(3), "floor": np.empty(0)}
        return q.pack() | control | {"stops": stops, "stop": np.array(0), "kinks": kinks}

    def _step(self, q: Distribution, state: Arrays) -> None:
        """One step towards the next stop, which is a break of the model or a recorded time; or what is due there."""
        stop = float(state["stops"][state["stop"]])
        if q.time == stop or not math.isfinite(q.error):
            self._arrive(q, stop, state)
            return
        stepper = _stepper(self.evolution)
        if stepper.generator.basis.is_constant(q.time, stop):
            stepper.constant_step(q, self._s, stop)
            return
        step, growth, until = state["control"].tolist()
        if until < 0:
            state["floor"], moment = stepper.look_ahead(q, self._s.real, stop)
            until = q.time + moment
            step = moment / 10 if state["floor"].size or not step else step
        kinks = state["kinks"][(state["kinks"] > q.time + 1e-12 * stop) & (state["kinks"] < stop * (1 - 1e-12))]
        scale = q.log_scale
        step, following = stepper.driven_step(q, self._s, kinks.min(initial=stop), step, growth, state["floor"])
        state["floor"] = state["floor"] * math.exp(scale - q.log_scale) if q.time < until else np.empty(0)
        state["control"] = np.array([step, following, until])

    def _arrive(self, q: Distribution, t: float, state: Arrays) -> None:
        process = self.evolution.process
        if isinstance(self.evolution.tilt.quantity, Work) and t in process.model.breaks():
            after, before = process.model.energy_tables(t), process.model.energy_tables(t, before=True)
            sites, edges = after[0] - before[0], after[1] - before[1]
            if sites.any() or edges.any():
                q.weigh(local_sum(process.lattice, sites, edges), self._s)
        recorded = np.flatnonzero(np.array(self.evolution.times) == t)
        for name, values in self.read(q).items() if len(recorded) else ():
            if _READING + name not in state:
                state[_READING + name] = np.zeros((len(self.evolution.times), *values.shape), values.dtype)
            state[_READING + name][recorded] = values
        state["stop"] = np.array(state["stop"] + 1)
        state["control"][2] = -1.0


@lru_cache(maxsize=1)
def _stepper(evolution: Evolution) -> "Stepper":
    from hpcstoch.enumeration.stepper import Stepper

    return Stepper(Generator(evolution.process.lattice, evolution.process.model, evolution.tilt.quantity))
