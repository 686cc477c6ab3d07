"""One evolution at one bond dimension and one time step, as a work unit."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from hpcstoch.measure.evolution import Evolution
from hpcstoch.planning.protocol import Arrays, Slice, Unit
from hpcstoch.solvers.tebd.circuit import circuit_for, work_tilt
from hpcstoch.solvers.tebd.frame import Frame, pair_estimate, probe_log_weights
from hpcstoch.solvers.tebd.grid import Grid
from hpcstoch.solvers.tebd.size import footprint
from hpcstoch.solvers.tebd.state import State

_SLICE_SECONDS = 0.4
_MOST_GATE_NUMBERS = 2**19
_EXCLUDED = -1e5  # its exponential is exactly zero, and unlike −inf it can be multiplied by zero


@dataclass(frozen=True, eq=False)
class TebdEvolution(Unit):
    """Gives the readings of `evolution`, truncating in `frame`; plainly, if that is None.

    Parameters are held at their value in the middle of each step. The work is then done between the steps, by
    exact diagonal factors, and the error is even in the step.
    """

    evolution: Evolution
    grid: Grid
    chi: int
    frame: Frame | None = field(metadata={"stored_name": "aim"})
    supernodes: bool = False

    @property
    def label(self) -> str:
        tilt = self.evolution.tilt
        weight = f" s={tilt.s:.4g}" * (tilt.s != 0) + "".join({f" a={p.a:g}" for p in self.evolution.probes[:1] if p.a})
        return f"tebd N={self.evolution.process.lattice.size}{weight} chi={self.chi} steps={self.grid.steps}"

    @property
    def cost(self) -> float:
        return 2e-3 + self._footprint[0] * (self.grid.steps + 2)

    @property
    def memory(self) -> int:
        return self._footprint[1]

    @property
    def _footprint(self) -> tuple[float, int]:
        return footprint(self.evolution.process, self.evolution.tilt, self.chi, self.supernodes)

    def advance(self, state: Arrays | None) -> Slice:
        with np.errstate(all="ignore"):  # a run that overflows gives a sum that is not finite, and is flagged
            run = _Run(self, state)
            allowed = max(1, int(_SLICE_SECONDS / self._footprint[0]))
            while run.segment < len(self.grid.counts) and allowed > 0:
                allowed -= run.steps(allowed)
        if run.segment == len(self.grid.counts):
            return Slice(run.readings, finished=True)
        done = self.grid.counts[: run.segment].sum() + run.step
        return Slice(run.saved(), finished=False, progress=done / self.grid.steps)


class _Run:
    """The state is Q·e^frame, with the work counted up to the levels `held`."""

    def __init__(self, unit: TebdEvolution, saved: Arrays | None) -> None:
        self.unit, self.process, tilt = unit, unit.evolution.process, unit.evolution.tilt
        self.circuit = circuit_for(self.process, tilt, unit.supernodes)
        self.s = work_tilt(tilt)
        self.frames = None
        if (chosen := unit.frame) is not None and unit.grid.steps:
            self.frames = pair_estimate(self.process, chosen.tilt, chosen.probe, chosen.origin, unit.evolution.times)
        if saved is None:
            self._begin()
            return
        self.state, self.frame, self.held = State.restored(saved), saved["frame"], saved["held"]
        self.segment, self.step = map(int, saved["position"])
        self.readings = {name[5:]: np.array(array) for name, array in saved.items() if name.startswith("read.")}

    def saved(self) -> Arrays:
        own = {"frame": self.frame, "held": self.held, "position": np.array([self.segment, self.step])}
        return self.state.saved() | own | {f"read.{name}": array for name, array in self.readings.items()}

    def steps(self, most: int) -> int:
        """Take some steps of the present segment, and return how many."""
        circuit, grid = self.circuit, self.unit.grid
        count = min(
            most, int(grid.counts[self.segment]) - self.step, 1 + _MOST_GATE_NUMBERS // circuit.tables[:, 0, 0].size
        )
        times = grid.boundaries(self.segment, self.step, self.step + count)
        middles = (times[1:] + times[:-1]) / 2
        levels = starts = ends = circuit.levels(middles)
        if self.unit.supernodes:
            starts, ends = circuit.levels(times[:-1]), circuit.levels(times[1:], before=True)
        gates = circuit.gates(levels, np.diff(times), -self.s * (ends - starts) if self.unit.supernodes else None)
        tilts, log_scale = circuit.tilts(-self.s * (starts - np.vstack([self.held, ends[:-1]])))
        self.state.log_scale += log_scale
        places = np.zeros(count) if self.frames is None else self.frames.places(middles)
        changes = [0, *(np.flatnonzero(np.diff(places)) + 1), count]
        if self.segment == self.step == 0:
            # The start's correlations go in first, by a step without gates, so that the first true step truncates well.
            identity = np.broadcast_to(np.eye(circuit.block), gates[:1].shape).copy()
            self._evolve(identity, tilts[:1], places[0])
            tilts[0] = 1
        for first, last in pairwise(changes):
            self._evolve(gates[first:last], tilts[first:last], places[first])
        self.held, self.step = ends[-1], self.step + count
        if self.step == grid.counts[self.segment]:
            self.segment, self.step = self.segment + 1, 0
            self._read(grid.edges[self.segment])
        return count

    def _evolve(self, gates: np.ndarray, tilts: np.ndarray, place: float) -> None:
        chosen = self.unit.frame
        frame = self.frames.band(place, chosen.exponent) if self.frames and chosen else np.zeros_like(self.frame)
        self.state.evolve(self.circuit, gates, tilts, frame, frame - self.frame)
        self.frame = frame

    def _begin(self) -> None:
        line, evolution = self.circuit.line, self.unit.evolution
        sites, edges = self.process.start_log_weights()
        allowed = np.isfinite(sites)
        chi = min(self.unit.chi, max(8, line.d ** min((line.length + 1) // 2, 20)))  # more than full rank only costs
        self.state = State.product(self.circuit, allowed, chi, complex if self.s.imag else float)
        self.frame = -line.band(np.where(allowed, sites, 0), edges)
        self.state.log_scale = -self.state.total(line, -self.frame)[0].real
        self.held, self.segment, self.step = self.circuit.levels(0.0, before=True), 0, 0
        shape = (len(evolution.times), len(evolution.probes))
        self.readings = {name: np.zeros(shape) for name in ("log_error", "mean", "variance")}
        self.readings["log_sum"] = np.zeros(shape, complex)
        for index, probe in enumerate(evolution.probes):
            if probe.marginals:
                self.readings[f"sites.{index}"] = np.zeros((shape[0], len(line.positions), line.d))
                self.readings[f"edges.{index}"] = np.zeros((shape[0], len(line.ends), line.d, line.d))
        self._read(0.0)

    def _read(self, time: float) -> None:
        evolution, line = self.unit.evolution, self.circuit.line
        if time not in evolution.times:
            return
        row = evolution.times.index(time)
        owed = self.circuit.work_band(-self.s * (self.circuit.levels(time) - self.held)) - self.frame
        values = line.band(np.array([self.process.model.values]))
        for index, probe in enumerate(evolution.probes):
            if len({pin.site for pin in probe.pins}) < len(set(probe.pins)):  # one site in two states
                self.readings["log_sum"][row, index] = -np.inf
                continue
            logs = owed + line.band(probe_log_weights(self.process, probe, _EXCLUDED))
            log, moments, windows = self.state.total(line, logs, values if probe.moments else None, probe.marginals)
            self.readings["log_sum"][row, index] = log
            self.readings["log_error"][row, index] = self._rounding(log)
            if probe.moments:
                self.readings["mean"][row, index] = moments[0]
                self.readings["variance"][row, index] = moments[1] - moments[0] ** 2
            if probe.marginals:
                self.readings[f"sites.{index}"][row] = line.site_marginals(windows)
                self.readings[f"edges.{index}"][row] = line.edge_marginals(windows)

    def _rounding(self, log: complex) -> float:
        """The rounding to expect in a sum without cancellation. Any more shows as a difference between runs."""
        sites, steps = self.process.lattice.size, self.unit.grid.counts[: self.segment].sum()
        return 2.2e-16 * (8 + 2 * sites + 4 * np.sqrt(sites * steps) + 4 * np.nan_to_num(abs(log.real), posinf=0))
