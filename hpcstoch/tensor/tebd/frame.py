"""The frame in which a distribution is truncated.

The result is Σ L·Q, where L(z, t) is the weight that the rest of the evolution and the observable give to z. Plain
truncation keeps what is large in Q, which need not be what L asks for. So the state that is evolved is F·Q, with
F = √(L/Q): then both it and its partner L/F are √(L·Q), and what truncation drops is nearly orthogonal to the
partner. Any F gives the same result at large χ. This one needs only rough L and Q, from the pair approximation.

Where phases compete, that approximation can misjudge one of them by e^N, and no practical χ then keeps it. So there
are several estimates to choose from, and `branches` compares them.
"""

from dataclasses import dataclass

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import Integral, Quantity
from hpcstoch.observables.evolution import Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.tensor.tebd.circuit import circuit_for, work_tilt
from hpcstoch.tensor.tebd.grid import coarse_grid, longest_step
from hpcstoch.tensor.tebd.kept import kept
from hpcstoch.tensor.tebd.line import row_maxima
from hpcstoch.tensor.tebd.size import FRAME_NUMBERS, FRAME_STEPS

# Where L and Q come from: the pair approximation, iterated from the start; nowhere, which is plain truncation; or,
# for FROM_PHASE + z, one pass each way from the guess that all sites stay in the state z. REVERSED takes the Boltzmann
# weight for Q and its inverse for L, and is evolved `backward`.
REVERSED, SELF_CONSISTENT, PLAIN, FROM_PHASE = -1, 0, 1, 2

EXCLUDED = -1e5  # the logarithm of no weight: its exponential is 0, and unlike −inf it can be multiplied by zero
_STEADY_STEPS = 40  # coarsest steps, after which the estimate of a steady state is good enough for a frame
_ROUND_TRIPS = 2  # passes backward and forward again; more of them do not lower the χ that is needed
_FINENESS = 3  # steps of the self-consistent estimate for each step of the coarsest grid
_RARE = np.log(1e-6)  # stands in for the logarithm of zero
_GATE_NUMBERS = 2**17  # of the gates that are made at once
_RIPPLE = 2.0  # the range of ln L and ln Q where they are not estimated, so that other exponents give other frames
_LEAST_LOG, _LEAST_FACTOR = -60.0, 1e-30  # of a factor of L or Q beside the largest, so that single precision holds it


@dataclass(frozen=True, eq=False)
class Frame(Content):
    """The frame F = L^exponent / Q^(1 − exponent) for this probe of this real tilt; ½ is the balance."""

    tilt: PathWeight
    probe: Probe
    exponent: float = 0.5
    origin: int = SELF_CONSISTENT


def is_untilted(frame: Frame | None) -> bool:
    """Whether the frame aims at typical paths, so that L = 1."""
    return frame is not None and frame.origin != PLAIN and (frame.tilt, frame.probe) == (PathWeight(), Probe())


class PairEstimate:
    """ln L and ln Q as bands, in the middle of each of some coarse steps; `probe` is read at each of `times`."""

    def __init__(self, process: Process, tilt: PathWeight, probe: Probe, origin: int, times: tuple[float, ...]) -> None:
        self._circuit = circuit = circuit_for(process, tilt)
        line = circuit.line
        grid = coarse_grid(process, tilt, times[-1:], False)
        room = min(FRAME_STEPS, max(1, FRAME_NUMBERS // circuit.energy[0].size))
        fineness = min(_FINENESS if origin == SELF_CONSISTENT else 1, room / grid.steps)
        counts = np.ceil(grid.counts * fineness).astype(int)
        self._edges, self._first = grid.edges, np.append(0, np.cumsum(counts))
        starts = np.interp(np.arange(self._first[-1] + 1), self._first, grid.edges)
        middles = (starts[1:] + starts[:-1]) / 2
        self._levels, self._lengths = circuit.levels(middles), np.diff(starts)
        passed = np.vstack([circuit.work_levels(0.0, before=True), circuit.work_levels(np.append(middles, times[-1]))])
        self._tilting = -work_tilt(tilt).real * np.diff(passed, axis=0)
        self._made = -1, np.empty(0)
        self._reads = np.bincount(np.searchsorted(starts, times).clip(1, len(starts) - 1) - 1)

        if isinstance(process.start, Stationary):
            self._start = steady_estimate(process, tilt.quantity)
        else:
            sites, edges = process.start_log_weights()
            self._start = line.band(np.where(np.isfinite(sites), sites, _RARE), edges)
        self._end = line.band(probe_log_weights(process, probe, _RARE))
        self._fitted = line.band(np.ones((1, line.d)), np.ones((1, line.d, line.d)))[:, :, 0] > 0
        self._fitted[line.ends.ravel(), 0] &= line.reach == 0

        shape = (len(self._lengths), *self._start.shape)
        ripple = line.band(_RIPPLE * np.cos(np.outer(np.arange(len(line.positions)) + 1, np.arange(line.d)) ** 2))
        self._log_q = self._log_l = np.broadcast_to(ripple, shape)
        if origin == REVERSED:
            betas = process.model.betas(middles).mean(axis=1)
            boltzmann = np.log([_factors(circuit.work_band(-levels)) for levels in betas[:, None] * self._levels])
            self._log_q, self._log_l = ripple + boltzmann, ripple - boltzmann
        if origin in (REVERSED, PLAIN):
            return
        # Should the approximation overflow, the frame still aims at the probe, and still varies with its exponent.
        self._log_l = np.broadcast_to(ripple + self._end, shape)
        phase = line.band(_RARE * (np.arange(line.d)[None] != origin - FROM_PHASE))
        forward = np.broadcast_to(_factors(self._start if origin == SELF_CONSISTENT else phase), shape)
        with np.errstate(all="ignore"):
            for _ in range(_ROUND_TRIPS if origin == SELF_CONSISTENT else 1):
                backward = self._pass(forward, backward=True)
                forward = self._pass(backward, backward=False)
                if not (np.isfinite(forward).all() and np.isfinite(backward).all()):
                    break
                self._log_q, self._log_l = np.log(forward, dtype=np.float32), np.log(backward, dtype=np.float32)

    def places(self, times: np.ndarray) -> np.ndarray:
        """The coarse step of each time, in quarters. The frame changes when this does, and never across a break."""
        segment = np.searchsorted(self._edges, times, side="right").clip(1, len(self._edges) - 1) - 1
        place = np.interp(times, self._edges, self._first) - 0.5
        return np.round(4 * place.clip(self._first[segment], self._first[segment + 1] - 1)) / 4

    def bands(self, places: np.ndarray, exponent: float) -> np.ndarray:
        """ln F at each place."""
        low, high, part = places.astype(int), np.ceil(places).astype(int), (places % 1)[:, None, None, None]
        steps, index = np.unique([low, high], return_inverse=True)
        logs = exponent * self._log_l[steps].astype(float) - (1 - exponent) * self._log_q[steps]
        at_low, at_high = logs[index.reshape(2, -1)]
        return (1 - part) * at_low + part * at_high

    def _gates(self, step: int) -> np.ndarray:
        """They are made for many steps at once, since each call costs far more than a uniform chain's gates."""
        size = 1 + _GATE_NUMBERS // self._circuit.gate_numbers
        if self._made[0] != step // size:
            steps = slice(step - step % size, step - step % size + size)
            gates = self._circuit.gates(self._levels[steps], self._lengths[steps])
            self._made = step // size, self._circuit.blocks(gates[:, :, 0])
        return self._made[1][step % size]

    def _pass(self, other: np.ndarray, backward: bool) -> np.ndarray:
        from hpcstoch.tensor.tebd.kernels.closure import closed_step

        circuit = self._circuit
        line, steps = circuit.line, range(len(self._lengths))
        middles = np.empty((len(steps), *self._start.shape))
        logs, reads = self._end if backward else self._start, 0
        for step in reversed(steps) if backward else steps:
            if backward and self._reads[step]:  # serve all later record times alike, by a geometric mean
                reads += self._reads[step]
                logs = logs + (self._end - logs) * self._reads[step] / reads
            own = _factors(logs + circuit.work_band(self._tilting[step + backward]))
            gates = self._gates(step)
            gates = np.ascontiguousarray(gates.swapaxes(-1, -2)) if backward else gates
            closed_step(
                own, np.array(other[step]), middles[step], self._fitted, line.slots, line.entries,
                gates, circuit.placement, circuit.first_gate, circuit.members[0], line.d,
            )  # fmt: skip
            logs = np.log(own)
        return middles.clip(min=_LEAST_FACTOR)


pair_estimate = kept(PairEstimate)


def steady_estimate(process: Process, quantity: Quantity | None) -> np.ndarray:
    """Roughly ln P of a stationary start, as a band of the line on which this quantity is evolved."""
    times = (_STEADY_STEPS * longest_step(process),)
    tilt = PathWeight(quantity if isinstance(quantity, Integral) else None)
    estimate = pair_estimate(process.prelude(), tilt, Probe(), SELF_CONSISTENT, times)
    return -estimate.bands(estimate.places(np.array(times)), 0.0)[0]


def probe_log_weights(process: Process, probe: Probe, excluded: float) -> np.ndarray:
    """The logarithm of a probe's weight on each site, (sites, d), with `excluded` where a pin rules a state out."""
    logs = np.tile(probe.a * np.array(process.model.values), (process.lattice.size, 1))
    for pin in probe.pins:
        logs[pin.site, np.arange(process.model.d) != pin.state] += excluded
    return logs


def _factors(logs: np.ndarray) -> np.ndarray:
    return np.exp((logs - row_maxima(logs)).clip(min=_LEAST_LOG))
