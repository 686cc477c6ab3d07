"""L, the weight that the rest of a path gives to each configuration, evolved back in time."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.tensor.tebd.mps import Mps
from hpcstoch.tensor.tebd.state import State, Storage
from hpcstoch.tensor.tebd.timeline import Timeline


def turned(
    timeline: Timeline, time: float, chi: int, logs: np.ndarray, factors: Sequence[Mps] = (), order: int = 0
) -> State:
    """The state with which a way back begins: e^logs, a band, times the factors."""
    circuit, line = timeline.circuit, timeline.circuit.line
    tilt = circuit.tilt
    ones = np.ones((line.length, line.d))
    ones[len(line.positions) :, 1:] = 0
    storage = Storage(chi, line.width, circuit.block, fixed=order == 0, pairs=not (tilt.s.imag or tilt.knots))
    state = State.product(ones, storage).widened(complex if tilt.s.imag else float, order)
    pause = timeline.turning(time, logs, order)
    state.evolve(circuit.wiring, pause.steps, pause.log_scale)
    state.multiply(factors)
    return state


def go_back(state: State, timeline: Timeline, first: int, last: int, turn: int) -> None:
    """Take these steps backwards, on a way that began after `turn` steps. Only factors of single sites count."""
    while last > first:
        start = timeline.batch_start(first, last)
        batch = timeline.backward(start, last, turn, len(state.logs) - 1)
        state.evolve(timeline.circuit.wiring, batch.steps, batch.log_scale)
        last = start
