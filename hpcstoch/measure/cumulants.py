"""The mean and the variance of a path's quantity X, as derivatives of ln⟨e^{−sX}⟩ at s = 0."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcstoch.measure.evolution import Probe, Tilt
from hpcstoch.measure.formula import Backend, Estimate, Formula, Reading, Source, Value
from hpcstoch.measure.ranges import site_scale
from hpcstoch.measure.readouts import pins_of, tilt_of
from hpcstoch.planning.protocol import Rounds
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Pin, Quantity

# Central differences on s = −4h, …, 4h, of eighth order and of sixth, for −d/ds and d²/ds².
_STENCILS = {
    1: np.array([[-3, 32, -168, 672, 0, -672, 168, -32, 3], [0, 14, -126, 630, 0, -630, 126, -14, 0]]) / 840,
    2: np.array([[-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9], [0, 56, -756, 7560, -13720, 7560, -756, 56, 0]])
    / 5040,
}
_MOST_TRIES = 4


class Cumulant(Formula):
    method_limit = "the finite differences in the tilt"

    def __init__(self, quantity: Quantity, given: Pin | None, order: int, h: float) -> None:
        probe = Probe(pins=pins_of(given))
        self.sources = tuple(Source(tilt_of(quantity, j * h), probe, centre=Tilt()) for j in range(-4, 5))
        self.stencils = _STENCILS[order] / h**order

    def __call__(self, readings: Sequence[Reading]) -> Value:
        logs = np.array([reading.log - readings[4].log for reading in readings])
        best, second = self.stencils @ logs
        rounding = np.abs(self.stencils[0]) @ np.array([reading.log_error for reading in readings])
        return replace(readings[4].as_mean(best[:, None], rounding[:, None]), method=np.abs(best - second)[:, None])


def cumulant(
    backend: Backend, process: Process, times: tuple[float, ...], quantity: Quantity, given: Pin | None, order: int
) -> Rounds[tuple[Formula, Estimate]]:
    """The estimate at the widest spacing h, a power of two, whose own error does not matter."""
    h = 2.0 ** round(np.log2(0.03 / (site_scale(process, quantity, times[-1]) or 1.0)))
    value = yield from backend.rough(Cumulant(quantity, given, order, h), times)
    h /= 2 ** min(_halvings(value, order, backend.accuracy / 8), 3)  # truncation can pass for the stencil's error
    for _ in range(_MOST_TRIES):
        formula = Cumulant(quantity, given, order, h)
        estimate = yield from backend.estimate(formula, times)
        others = 0.0 if estimate.error is None else _largest(estimate.error - estimate.value.method)
        if not (halvings := _halvings(estimate.value, order, max(backend.accuracy / 5, others))):
            break
        h /= 2**halvings
    return formula, estimate


def _halvings(value: Value, order: int, allowed: float) -> int:
    """How often to halve h, which divides the stencil's error by 64 and multiplies the rounding by 2^order."""
    method, rounding, count = _largest(value.method), _largest(value.rounding), 0
    while method > max(allowed, 2**order * rounding):
        method, rounding, count = method / 64, rounding * 2**order, count + 1
    return count


def _largest(errors: np.ndarray | float) -> float:
    return float(np.nan_to_num(errors, nan=0.0, posinf=0.0).max())
