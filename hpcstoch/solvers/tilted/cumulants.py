"""The mean and the variance of a path's quantity X, as derivatives of ln⟨e^{−sX}⟩ at s = 0."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.problem.observables import Count, Integral, Pin, Quantity
from hpcstoch.problem.process import Process
from hpcstoch.solvers.protocol import Rounds
from hpcstoch.solvers.tilted.evolution import Probe, Tilt
from hpcstoch.solvers.tilted.formula import Backend, Formula, Reading, Source, Value
from hpcstoch.solvers.tilted.readouts import pins_of, tilt_of

# Central differences on s = −4h, …, 4h, of eighth order and of sixth, for −d/ds and d²/ds².
_STENCILS = {
    1: np.array([[-3, 32, -168, 672, 0, -672, 168, -32, 3], [0, 14, -126, 630, 0, -630, 126, -14, 0]]) / 840,
    2: np.array([[-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9], [0, 56, -756, 7560, -13720, 7560, -756, 56, 0]])
    / 5040,
}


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
        return Value(best[:, None], rounding[:, None], np.abs(best - second)[:, None], readings[4].impossible[:, None])


def cumulant_formula(
    backend: Backend, process: Process, times: tuple[float, ...], quantity: Quantity, given: Pin | None, order: int
) -> Rounds[Formula]:
    """The formula with the widest spacing h, a power of two, whose own error does not matter."""
    h = 2.0 ** round(np.log2(0.03 / _site_scale(process, quantity, times[-1])))
    best, least = Cumulant(quantity, given, order, h), np.inf
    while True:
        formula = Cumulant(quantity, given, order, h)
        value = yield from backend.rough(formula, times)
        method, rounding = (np.nan_to_num(part, nan=0.0, posinf=0.0).max() for part in (value.method, value.rounding))
        if method + rounding >= least:
            return best
        best, least = formula, method + rounding
        excess = method / max(backend.accuracy / 8, rounding, 1e-300)
        if excess <= 1:
            return best
        h /= 2.0 ** max(1, int(np.log2(excess) / (6 + order)))


def _site_scale(process: Process, quantity: Quantity, time: float) -> float:
    """Roughly how much one site can change the quantity by."""
    if isinstance(quantity, Count):
        scale = max([abs(jump.increment(quantity.name)) for jump in process.model.jumps], default=1.0)
    elif isinstance(quantity, Integral):
        scale = np.abs(quantity.table).max() * time
    else:
        scale = process.work_range(time)
    return scale or 1.0
