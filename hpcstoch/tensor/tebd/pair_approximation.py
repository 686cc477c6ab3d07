"""Rough L and Q for a frame, each a product of factors on the line's carried clusters."""

from dataclasses import replace

import numpy as np

from hpcstoch.model.process import Process, Product, Stationary
from hpcstoch.observables.evolution import Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.tensor.tebd.circuit import circuit_for, work_tilt
from hpcstoch.tensor.tebd.closed_start import start_weights
from hpcstoch.tensor.tebd.factors import probe_band, site_factors
from hpcstoch.tensor.tebd.frame import PLAIN, REVERSED, SELF_CONSISTENT, Guess, Origin, RoughWeights
from hpcstoch.tensor.tebd.grid import coarse_grid, horizon, longest_step
from hpcstoch.tensor.tebd.kept import kept
from hpcstoch.tensor.tebd.layout import Layout
from hpcstoch.tensor.tebd.line import row_maxima
from hpcstoch.tensor.tebd.size import FRAME_NUMBERS, FRAME_STEPS

_STEADY_STEPS = 40  # coarsest steps, after which the estimate of a steady state is good enough for a frame
_ROUND_TRIPS = 2  # passes backward and forward again; more of them do not lower the χ that is needed
_FINENESS = 3  # steps of the self-consistent estimate for each step of the coarsest grid
_RARE = np.log(1e-6)  # stands in for the logarithm of zero
_GATE_NUMBERS = 2**17  # of the gates that are made at once
_RIPPLE = 2.0  # the range of ln L and ln Q where they are not estimated, so that other exponents give other frames
_LEAST_LOG = -60.0  # of a factor of L or Q beside the largest, so that single precision holds it
_LEAST_FACTOR = 1e-30
_LEAST_STEADY = -7.0  # ln of a factor of an estimated steady state; its zeros would magnify rounding without bound


@kept
def rough_weights(
    process: Process, layout: Layout, tilt: PathWeight, probe: Probe, origin: Origin, times: tuple[float, ...]
) -> RoughWeights:
    """For a probe that is read at each of `times`."""
    passes = _Passes(process, layout, tilt, probe, times, _FINENESS if origin == SELF_CONSISTENT else 1)
    line = passes.circuit.line
    shape = (len(passes.middles), *line.band_shape)
    # Irregular, and with the mean 0 in every state, so that it favours no phase by a factor exponential in N.
    irregular = np.cos(np.outer(np.arange(len(line.positions)) + 1, np.arange(line.d) + 1) ** 2)
    ripple = line.band_of_sites(_RIPPLE * irregular)
    log_l = log_q = np.broadcast_to(ripple, shape)
    if origin == REVERSED:
        steady = passes.steady_states()
        log_l, log_q = log_l - steady, log_q + steady
    elif origin != PLAIN:
        log_l = np.broadcast_to(ripple + passes.end, shape)  # should the passes overflow, it still aims at the probe
        guess = passes.start
        if isinstance(origin, Guess):
            guess = line.band_of_sites(_RARE * (np.arange(line.d) != origin.on(len(line.positions))[:, None]))
        forward = np.broadcast_to(_factors(guess), shape)
        for _ in range(_ROUND_TRIPS if origin == SELF_CONSISTENT else 1):
            backward = passes.run(forward, backward=True)
            forward = passes.run(backward, backward=False)
            if not (np.isfinite(forward).all() and np.isfinite(backward).all()):
                break
            log_l = np.log(backward, dtype=np.float32)
            log_q = np.log(forward, dtype=np.float32)
    return RoughWeights(passes.edges, passes.first, log_l, log_q)


def steady_estimate(undriven: Process, layout: Layout) -> np.ndarray:
    """Roughly ln P at long times, as a band."""
    times = (_STEADY_STEPS * longest_step(undriven),)
    return rough_weights(undriven, layout, PathWeight(), Probe(), SELF_CONSISTENT, times).log_q[-1].astype(float)


def weights_between_steps(
    process: Process, layout: Layout, tilt: PathWeight, probe: Probe, times: tuple[float, ...]
) -> np.ndarray:
    """ln L·Q before each coarse step and after the last, and then the weight of the paths that make no jump; as bands.

    Each holds the work that is done at that moment exactly, before a fit to the typical paths can lose a rare phase.
    """
    if horizon(tilt, times) == 0:
        return weight_without_steps(process, layout, tilt, probe)[None]
    rough = rough_weights(process, layout, tilt, probe, SELF_CONSISTENT, times)
    passes = _Passes(process, layout, tilt, probe, times, _FINENESS)
    work = np.tensordot(passes.tilting, passes.circuit.energy, 1)
    between = np.concatenate([passes.start[None], rough.log_q]) + work + np.concatenate([rough.log_l, passes.end[None]])
    return np.concatenate([between, [passes.start + work.sum(axis=0) + passes.end]])


def weight_without_steps(process: Process, layout: Layout, tilt: PathWeight, probe: Probe) -> np.ndarray:
    """ln L·Q at t = 0, if that is the only time, as a band. The start is in closed form."""
    circuit = circuit_for(process.model, layout, tilt)
    start = start_weights(process, layout).band(circuit.line, _RARE)
    return start + circuit.tilt_at_start() + probe_band(process, circuit.line, probe, 0.0, _RARE)


class _Passes:
    """Evolutions in the approximation. With foresight they go on past the last record time, untilted."""

    def __init__(
        self, process: Process, layout: Layout, tilt: PathWeight, probe: Probe, times: tuple[float, ...], fineness: int
    ) -> None:
        self._process = process
        circuit = self.circuit = circuit_for(process.model, layout, tilt)
        line = circuit.line
        grid = coarse_grid(process, tilt, times[-1:], False)
        room = min(FRAME_STEPS, max(1, FRAME_NUMBERS // circuit.energy[0].size))
        counts = np.ceil(grid.counts * min(fineness, room / grid.steps)).astype(int)
        self.edges = grid.edges
        self.first = np.append(0, np.cumsum(counts))
        starts = np.interp(np.arange(self.first[-1] + 1), self.first, grid.edges)
        self.middles = (starts[1:] + starts[:-1]) / 2
        self._levels = circuit.levels(self.middles)
        self._lengths = np.diff(starts)
        self._tilted_steps = int(np.searchsorted(self.middles, times[-1]))
        self._made: tuple[slice, np.ndarray] = slice(0, 0), np.empty(0)

        if isinstance(process.start, Stationary):
            self.start = steady_estimate(process.prelude(), layout)
        else:
            self.start = start_weights(process, layout).band(line, _RARE)
        self.end = probe_band(process, line, probe, times[-1], _RARE)

        # What is multiplied in before each step, and after the last.
        worked = circuit.work_levels(np.append(self.middles, np.inf).clip(max=times[-1]))
        self.tilting = -work_tilt(tilt).real * np.diff(worked, axis=0, prepend=[circuit.work_levels(0.0, True)])
        self._inserted: dict[int, np.ndarray] = {}
        for time, factor in tilt.inserted:
            if time <= grid.edges[-1]:
                self._insert(time, site_factors(line, [factor], _RARE))
        self._reads = np.zeros(len(self.middles), int)
        if tilt.foresight:
            self._insert(times[-1], self.end)
        else:
            np.add.at(self._reads, np.searchsorted(starts, times).clip(1, len(starts) - 1) - 1, 1)

    def steady_states(self) -> np.ndarray:
        """Roughly their logarithms for the parameters of each step: Boltzmann's, or else that of the middle step."""
        process, circuit = self._process, self.circuit
        model = process.model
        if any(rule.acceptance for rule in model.rules) and not model.freezes:
            betas = model.betas(self.middles).mean(axis=1)
            return np.log([_factors(circuit.work_band(-levels)) for levels in betas[:, None] * self._levels])
        disordered = Product(np.full((1, model.d), 1 / model.d))
        held = model.held(self.middles[len(self.middles) // 2])
        steady = steady_estimate(replace(process, model=held, start=disordered), circuit.line.layout)
        return steady.clip(min=_LEAST_STEADY)

    def run(self, other: np.ndarray, backward: bool) -> np.ndarray:
        """The factors of Q, or of L, in the middle of each step. `other` has those of the one that it meets there."""
        from hpcstoch.tensor.tebd.kernels.closure import closed_step

        circuit, line = self.circuit, self.circuit.line
        steps = range(len(self.middles))
        middles = np.empty((len(steps), *line.band_shape))
        logs = np.zeros(line.band_shape) if backward else self.start
        reads = 0
        for step in reversed(steps) if backward else steps:
            if backward and self._reads[step]:  # serve all later record times alike, by a geometric mean
                reads += self._reads[step]
                logs = logs + (self.end - logs) * self._reads[step] / reads
            edge = step + backward
            logs = logs + circuit.work_band(self.tilting[edge])
            own = _factors(logs + self._inserted[edge] if edge in self._inserted else logs)
            gates = self._gates(step)
            gates = np.ascontiguousarray(gates.swapaxes(-1, -2)) if backward else gates
            closed_step(
                own, np.array(other[step]), middles[step], line.fitted, line.slots, line.entries,
                gates, circuit.placement, circuit.first_gate, circuit.members[0], line.d,
            )  # fmt: skip
            logs = np.log(own)
        return middles.clip(min=_LEAST_FACTOR)

    def _insert(self, time: float, band: np.ndarray) -> None:
        edge = int(self.first[np.searchsorted(self.edges, time)])
        self._inserted[edge] = band + self._inserted.get(edge, 0.0)

    def _gates(self, step: int) -> np.ndarray:
        """They are made for many steps at once, since each call costs far more than a uniform chain's gates."""
        if not self._made[0].start <= step < self._made[0].stop:
            circuit = self.circuit
            size = 1 + _GATE_NUMBERS // circuit.gate_numbers
            first = step - step % size
            if step < self._tilted_steps:
                steps = slice(first, min(first + size, self._tilted_steps))
            else:
                steps = slice(max(first, self._tilted_steps), first + size)
                circuit = circuit_for(self._process.model, circuit.line.layout, PathWeight(circuit.tilt.quantity))
            self._made = steps, circuit.blocks(circuit.gates(self._levels[steps], self._lengths[steps])[:, :, 0])
        return self._made[1][step - self._made[0].start]


def _factors(logs: np.ndarray) -> np.ndarray:
    return np.exp((logs - row_maxima(logs)).clip(min=_LEAST_LOG))
