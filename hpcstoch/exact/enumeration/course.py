"""Q taken from stop to stop, where a stop is a break of the drive, the time of a factor, or a record time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.exact.enumeration.start import start_logs
from hpcstoch.exact.enumeration.weights import Weights
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.drive import Curve
from hpcstoch.observables.evolution import Evolution
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays

if TYPE_CHECKING:
    from hpcstoch.exact.enumeration.integrator import Integrator


@dataclass(frozen=True)
class Course:
    """Its state holds Q, the number of the next `stop`, and the integrator's `control` and `floor`."""

    evolution: Evolution
    space: Space

    @property
    def moments(self) -> list[float]:
        """At which something is due."""
        evolution = self.evolution
        return [*evolution.process.model.breaks(), *evolution.times, *(t for t, _ in evolution.tilt.inserted)]

    @cached_property
    def stops(self) -> np.ndarray:
        stops = np.unique(self.moments)
        return stops[stops <= self.evolution.times[-1]]

    def start(self) -> Arrays:
        tilt = self.evolution.tilt
        logs, error = start_logs(self.space)
        q = Weights.from_log(logs, bool(tilt.s.imag), tilt.order)
        q.error += error
        q.keep(~self.space.meets(tilt.until))
        return self.starting_from(q)

    @staticmethod
    def starting_from(q: Weights) -> Arrays:
        return q.pack() | {"control": np.zeros(4), "floor": np.empty(0), "stop": np.array(0)}

    def finished(self, state: Arrays) -> bool:
        return bool(state["stop"] == len(self.stops))

    def step(self, q: Weights, state: Arrays) -> Iterator[float]:
        """Take one step towards the next stop, or else do what is due there. Yields its time when Q can be read."""
        number = int(state["stop"])
        stop = float(self.stops[number])
        if q.time != stop and math.isfinite(q.error) and q.envelope.any():
            with np.errstate(all="ignore"):  # a step that overflows has an infinite error, and is not taken
                self.integrator_until(stop).step(q, float(self.stops[number - 1]), stop, state)
            return
        q.time = stop
        yield from self._arrive(q, number)
        state["stop"] = np.array(number + 1)
        state["control"][2] = -1.0

    @cached_property
    def integrator(self) -> "Integrator":
        from hpcstoch.exact.enumeration.integrator import Integrator
        from hpcstoch.exact.enumeration.operator import Operator

        return Integrator(self.evolution, Operator(self.space, self.evolution.tilt))

    def integrator_until(self, stop: float) -> "Integrator":
        return self.integrator

    def sudden_works(self, t: float) -> list[np.ndarray | None]:
        return [self.space.sudden_work(self.evolution.tilt.quantity, t)]

    def _arrive(self, q: Weights, number: int) -> Iterator[float]:
        for work in self.sudden_works(q.time):
            if work is not None:
                q.weigh(work, self.evolution.tilt.s)
        self._insert(q, q.time)
        yield q.time

    def _insert(self, q: Weights, t: float) -> None:
        if factors := [factor for when, factor in self.evolution.tilt.inserted if when == t]:
            q.multiply(np.sum([self.space.log_factor(factor, t) for factor in factors], axis=0))


class BackwardCourse(Course):
    """The mean of the factors after t, from each configuration at t. Its clock runs back from the last factor."""

    @cached_property
    def stops(self) -> np.ndarray:
        return self._end - self._times

    def start(self) -> Arrays:
        q = Weights.from_log(np.zeros(self.space.size))
        q.log_scale += math.log(self.space.size)
        return self.starting_from(q)

    @cached_property
    def integrator(self) -> "Integrator":
        from hpcstoch.exact.enumeration.integrator import Integrator
        from hpcstoch.exact.enumeration.operator import Operator

        process = self.evolution.process
        model = process.model.mapped(lambda parameter: parameter.following(lambda curve: _mirrored(curve, self._end)))
        process = replace(process, model=model)
        tilt = PathWeight(inserted=tuple((self._end - t, factor) for t, factor in self.evolution.tilt.inserted[::-1]))
        mirrored = Evolution(process, tilt, (float(self.stops[-1]),), ())
        return Integrator(mirrored, Operator(replace(self.space, process=process), tilt, transposed=True))

    @property
    def _end(self) -> float:
        return self.evolution.tilt.inserted[-1][0]

    @cached_property
    def _times(self) -> np.ndarray:
        """Those of the stops."""
        times = np.unique(self.moments)
        return times[(self.evolution.times[0] <= times) & (times <= self._end)][::-1]

    def _arrive(self, q: Weights, number: int) -> Iterator[float]:
        t = float(self._times[number])
        yield t
        self._insert(q, t)


def _mirrored(curve: Curve, end: float) -> Curve:
    """Its value at t is the curve's at end − t, until `end`."""
    starts = curve.times[curve.times < end]
    offset, scale, omega, phase = np.vstack([curve.pieces, [curve.final, 0, 0, 0]])[: len(starts)][::-1].T
    pieces = np.stack([offset, scale, -omega, phase + omega * end], axis=1)
    return Curve(curve.shape, np.append(0.0, end - starts[::-1]), pieces, float(curve(end)), float(curve(0.0)))
