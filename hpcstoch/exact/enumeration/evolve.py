"""The work unit that evolves Q(z, t) on all configurations that can be reached."""

import time
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.exact.enumeration.costs import Costs
from hpcstoch.exact.enumeration.course import BackwardCourse, Course
from hpcstoch.exact.enumeration.readings import read
from hpcstoch.exact.enumeration.weights import Weights
from hpcstoch.exact.spaces.search import space_of
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.identity import Content
from hpcstoch.model.process import Stationary
from hpcstoch.observables.evolution import Evolution
from hpcstoch.planning.protocol import Arrays, Slice, Unit

if TYPE_CHECKING:
    from hpcstoch.exact.enumeration.gradient import AdjointEvolution

SLICE_SECONDS = 0.7
_READING = "reading."
_LATER = "later."  # by the number of a record time: the factors after it, as `Weights.as_factor` gives them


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
    def costs(self) -> Costs:
        return Costs.expected(self.evolution)

    @property
    def cost(self) -> float:
        return self.costs.total()

    @property
    def memory(self) -> int:
        return self.costs.memory()

    def asked(self) -> tuple[Content | None, ...]:
        """All its quantities, events and factors."""
        tilt = self.evolution.tilt
        parts: list[Content | None] = [tilt.quantity, tilt.until, *(factor for _, factor in tilt.inserted)]
        for probe in self.evolution.probes:
            parts += [probe.of, *probe.pins, *probe.factors]
        return tuple(dict.fromkeys(parts))

    def space(self) -> Space:
        process = self.evolution.process
        merging = not any(probe.marginals for probe in self.evolution.probes)
        return space_of(process, self.asked(), matrix=isinstance(process.start, Stationary), merging=merging)

    def course(self, space: Space) -> Course:
        return Course(self.evolution, space)

    def read(self, space: Space, q: Weights) -> Arrays:
        """What is kept of Q at each record time."""
        return read(space, self.evolution.probes, q)

    def advance(self, state: Arrays | None) -> Slice:
        if self.evolution.tilt.knots:
            return _adjoint(self).advance(state)
        deadline = time.monotonic() + SLICE_SECONDS
        forward, backward = _courses(self)
        if state is None:
            state = (backward or forward).start() | {"backwards": np.array(backward is not None)}
        q = Weights.unpack(state)
        while state["backwards"] or not forward.finished(state):
            course = backward if backward and state["backwards"] else forward
            for t in course.step(q, state):
                self._record(course, q, t, state)
            if course is backward and course.finished(state):
                state |= forward.start() | {"backwards": np.array(False)}
                q = Weights.unpack(state)
            if time.monotonic() > deadline and not course.finished(state):
                progress = 0.0 if state["backwards"] else q.time / max(self.evolution.times[-1], 1e-300)
                return Slice(state | q.pack(), False, progress)
        _courses.cache_clear()
        return Slice({k.removeprefix(_READING): v for k, v in state.items() if k.startswith(_READING)}, True, 1.0)

    def _record(self, course: Course, q: Weights, t: float, state: Arrays) -> None:
        times = self.evolution.times
        for number in np.flatnonzero(np.array(times) == t).tolist():
            if isinstance(course, BackwardCourse):
                state[f"{_LATER}{number}"] = q.as_factor()
                continue
            later = state.pop(f"{_LATER}{number}", None)
            for name, values in self.read(course.space, q if later is None else q.times(later)).items():
                if _READING + name not in state:
                    state[_READING + name] = np.zeros((len(times), *values.shape), values.dtype)
                state[_READING + name][number] = values


@lru_cache(maxsize=1)
def _courses(unit: ExactEvolution) -> tuple[Course, BackwardCourse | None]:
    evolution = unit.evolution
    space = unit.space()
    foresees = evolution.tilt.foresight and any(t > evolution.times[0] for t, _ in evolution.tilt.inserted)
    return unit.course(space), BackwardCourse(evolution, space) if foresees else None


@lru_cache(maxsize=1)
def _adjoint(unit: ExactEvolution) -> "AdjointEvolution":
    from hpcstoch.exact.enumeration.gradient import AdjointEvolution

    return AdjointEvolution(unit.evolution, unit.space())
