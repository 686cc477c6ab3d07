"""A product or a Gibbs start, with or without fixed numbers of sites in each state."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from hpcstoch.model.process import Process, Product
from hpcstoch.tensor.tebd.factors import with_number
from hpcstoch.tensor.tebd.kept import kept
from hpcstoch.tensor.tebd.layout import Layout
from hpcstoch.tensor.tebd.line import WindowedLine, line_for
from hpcstoch.tensor.tebd.mps import Mps
from hpcstoch.tensor.tebd.overlap import overlap
from hpcstoch.tensor.tebd.state import State, Storage


class InitialState(NamedTuple):
    state: State  # real
    frame: np.ndarray  # the state is P·e^frame
    unsettled: float = 0.0  # a bound on how far the local probabilities are from their limit


class StartWeights(NamedTuple):
    """P is e^(logs − log_sum) on the configurations that are allowed, and that have the start's numbers."""

    allowed: np.ndarray  # (length, d), by position
    logs: np.ndarray  # a band
    log_sum: float

    def band(self, line: WindowedLine, excluded: float) -> np.ndarray:
        """`logs`, with `excluded` for the states that are not allowed."""
        return self.logs + line.band_of_sites(excluded * ~self.allowed[line.positions])


@kept
def start_weights(process: Process, layout: Layout) -> StartWeights:
    line, start = line_for(layout), process.start
    allowed = np.zeros((line.length, line.d), bool)
    allowed[:, 0] = True
    if isinstance(start, Product):
        allowed[line.positions] = start.probabilities > 0
        logs = line.band_of_sites(np.log(np.where(start.probabilities > 0, start.probabilities, 1.0)))
    else:
        allowed[line.positions] = True
        logs = -line.band_of_sum(process.start_energy())
    if start.numbers is None:
        return StartWeights(allowed, logs, _independent(allowed, layout).total(line, logs).log.real)
    allowed[line.positions] &= np.array(start.numbers) > 0
    logs = logs + _chemical_potentials(line, _independent(allowed, layout), logs, np.array(start.numbers))
    return StartWeights(allowed, logs, overlap(line, [_sector(line, allowed, start.numbers)], logs).log.real)


def closed_start(process: Process, layout: Layout, storage: Storage, frame: np.ndarray | None) -> InitialState:
    """Without numbers, all weights but the zeros are left to the frame, so nothing is truncated.

    With them the state has a bond for each count so far, and is cut in `frame`.
    """
    allowed, logs, log_sum = start_weights(process, layout)
    state = State.product(allowed, storage)
    if process.start.numbers is None:
        frame = -logs
    else:
        assert frame is not None
        line = line_for(layout)
        state.become(_sector(line, allowed, process.start.numbers).times(Mps.exponential(line.along(logs + frame))))
    state.log_scale -= log_sum
    return InitialState(state, frame)


def _independent(allowed: np.ndarray, layout: Layout) -> State:
    return State.product(allowed, Storage(1, layout.width, layout.block))


def _sector(line: WindowedLine, allowed: np.ndarray, numbers: tuple[int, ...]) -> Mps:
    """The commonest state needs no count of its own, and nor does one that is not allowed at all."""
    counted = [state for state in np.argsort(numbers, kind="stable")[:-1].tolist() if numbers[state]]
    return reduce(Mps.times, (with_number(line, state, numbers[state]) for state in counted), Mps.product(allowed))


def _chemical_potentials(line: WindowedLine, sites: State, logs: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """A band that makes these numbers the mean ones. It changes nothing among the configurations that have them, but
    keeps their weight from underflowing, and tells a frame at which densities the start lies."""
    from scipy.optimize import minimize

    def grand_potential(potentials: np.ndarray) -> tuple[float, np.ndarray]:
        total = sites.total(line, logs + line.band_of_sites(potentials[None]), marginals=True)
        means = line.marginals(total.windows, line.positions[:, None]).sum(axis=0)
        return total.log.real - potentials @ numbers, means - numbers

    potentials = minimize(grand_potential, np.zeros(line.d), jac=True, method="BFGS", options={"gtol": 0.1}).x
    return line.band_of_sites(potentials[None])
