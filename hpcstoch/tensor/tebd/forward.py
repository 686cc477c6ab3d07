"""The way forward from a start, with the readings at each record time."""

import numpy as np

from hpcstoch.exact.enumeration.series import factorials, logarithm
from hpcstoch.model.quantities import AllIn, Pin, Work
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.planning.protocol import Arrays, Slice
from hpcstoch.tensor.tebd.circuit import circuit_for, work_tilt
from hpcstoch.tensor.tebd.course import Course
from hpcstoch.tensor.tebd.frame import EXCLUDED, Frame, is_untilted, probe_log_weights
from hpcstoch.tensor.tebd.grid import Grid
from hpcstoch.tensor.tebd.kernels.tables import Tape
from hpcstoch.tensor.tebd.start import InitialState
from hpcstoch.tensor.tebd.state import State, Storage, Total
from hpcstoch.tensor.tebd.tally import CumulantTally, carried_order, collected, exponential_series, is_tallied

TAPE_SHARE = 8  # the states that are kept during a batch may take this many times the room of its tables
_EPSILON = np.finfo(float).eps


class Forward:
    """Begins at a start, or goes on from what `saved` gave."""

    def __init__(
        self, evolution: Evolution, grid: Grid, frame: Frame | None, supernodes: bool, origin: InitialState | Arrays
    ) -> None:
        self.evolution, tilt = evolution, evolution.tilt
        self.circuit = circuit = circuit_for(evolution.process, tilt, supernodes)
        self._order = carried_order(evolution, supernodes)
        if isinstance(origin, InitialState):
            self.state = origin.state.widened(complex if tilt.s.imag else float, self._order)
            if not is_untilted(frame) or tilt.s.imag:
                self.state.partners = self.state.partners[:0]
            self._initial, self._unsettled = origin.frame, origin.unsettled
            if isinstance(tilt.until, Pin):  # it may have happened at the start
                ended = np.zeros((len(circuit.line.positions), circuit.line.d))
                ended[tilt.until.site, tilt.until.state] = EXCLUDED
                self._initial = origin.frame - circuit.line.band(ended)
            self.step = self._row = 0
            self._tallied, self.readings = np.zeros(tilt.order), self._blank_readings()
        else:
            self.state, self._initial, self._tallied = State.restored(origin), origin["initial"], origin["tallied"]
            (self.step, self._row), self._unsettled = map(int, origin["position"]), float(origin["unsettled"])
            self.readings = {name[5:]: np.array(array) for name, array in origin.items() if name.startswith("read.")}
        self.course = Course(evolution, circuit, grid, frame, self._initial)
        self._tally = CumulantTally(circuit, self.course) if is_tallied(evolution, supernodes) else None

    def saved(self) -> Arrays:
        own = {"initial": self._initial, "tallied": self._tallied, "unsettled": np.array(self._unsettled)}
        own["position"] = np.array([self.step, self._row])
        return self.state.saved() | own | {f"read.{name}": array for name, array in self.readings.items()}

    def advance(self, allowed: int) -> Slice:
        """Take at most this many steps."""
        if self.reads_all(allowed):
            return Slice(self.readings, finished=True)
        return Slice(self.saved(), finished=False, progress=self.step / self.course.steps)

    def reads_all(self, allowed: int) -> bool:
        times, last = self.evolution.times, self.step + allowed
        while self._row < len(times):
            goal = self.course.reaches(times[self._row])
            if self.step == goal:
                self.read()
            elif self.step == last:
                return False
            else:
                self.take(min(goal, last))
        return True

    def take(self, last: int, tape: Tape | None = None) -> None:
        """One batch of the steps before this one. A tape with room for all of them gets the state before each sweep."""
        last = self.course.batch_end(self.step, last, self.state.numbers // TAPE_SHARE if self._tally else 0)
        batch, count = self.course.forward(self.step, last, self._order, self.state.preserving), last - self.step
        tape = self.state.blank_tape(count if self._tally else 0) if tape is None else tape.part(0, 2 * count)
        self.state.evolve(self.circuit, batch.steps, batch.log_scale, tape)
        if self._tally:
            self._tallied = self._tallied + self._tally.gained(self.step, batch, tape)
        self.step = last

    def read(self) -> None:
        """Fill in the next row of all readings but the gradient."""
        owed, work = self.owed()
        tallied = None  # the coefficients of ln⟨e^{εX}⟩, if they are not in the state
        if self._tally:
            time, held = self.evolution.times[self._row], self.course.held(self.step)
            tallied = self._tallied + self._tally.owed(self.step, time, self.state, held)
        for index, probe in enumerate(self.evolution.probes):
            if bands := [owed + band for band in self.probe_bands(probe)]:
                self._read_probe(index, bands, work, tallied)
        self._row += 1

    def owed(self) -> tuple[np.ndarray, np.ndarray]:
        """Two bands: ln of what turns the state into Q at the record time, and the work that is not yet counted."""
        circuit, held = self.circuit, self.course.held(self.step)
        work = circuit.work_band(circuit.work_levels(self.evolution.times[self._row]) - held.work_levels)
        return -work_tilt(self.evolution.tilt) * work - held.frame, work

    def probe_bands(self, probe: Probe) -> list[np.ndarray]:
        """The logarithm of its weight. If paths end in an absorbing state, a second band takes that one away."""
        if probe.contradictory:
            return []
        line, until = self.circuit.line, self.evolution.tilt.until
        logs = probe_log_weights(self.evolution.process, probe, EXCLUDED)
        absorbed = [logs + EXCLUDED * (np.arange(line.d) != until.state)] if isinstance(until, AllIn) else []
        return [line.band(table) for table in (logs, *absorbed)]

    def turned(self, band: np.ndarray, pairs: bool) -> State:
        """The state with which a way back begins, from one of a probe's bands. `pairs` is as for `Storage`."""
        circuit, storage = self.circuit, Storage(self.state.chi, fixed=self._order == 0, pairs=pairs)
        ones = State.product(circuit, np.ones((1, circuit.line.d)), storage)
        state = ones.widened(self.state.carry.dtype.type, self._order)
        pause = self.course.turning(self.evolution.times[0], band, self._order)
        state.evolve(circuit, pause.steps, pause.log_scale)
        return state

    def _read_probe(self, index: int, bands: list[np.ndarray], work: np.ndarray, tallied: np.ndarray | None) -> None:
        circuit, line, state, readings = self.circuit, self.circuit.line, self.state, self.readings
        process, tilt, probe = self.evolution.process, self.evolution.tilt, self.evolution.probes[index]
        at, sites, series = (self._row, index), process.lattice.size, None
        if probe.moments:
            energy = circuit.work_band(circuit.levels(self.evolution.times[self._row]))
            summed = energy if probe.energy else line.band(np.array([process.model.values]))
            series = exponential_series(line.entering(summed), 2)
        totals = [state.total(line, band, series, marginals=probe.marginals) for band in bands]
        log, shares = difference(totals)
        # The rounding to expect in a sum without cancellation. Any more shows as a difference between runs.
        size = np.nan_to_num(abs(totals[0].log.real), posinf=0)
        error = _EPSILON * (8 + 2 * sites + 4 * np.sqrt(sites * self.step) + 4 * size) + sites * self._unsettled
        error *= np.abs(shares).sum()
        if log.real == -np.inf or (len(totals) > 1 and self.step == 0 and error > 0.5):  # absorbed from the start
            return
        readings["log_sum"][at], readings["log_error"][at], shares = log, error, shares.real
        if probe.moments:
            _, mean, half_square = shares @ [total.series[:, 0] for total in totals]
            readings["mean"][at], readings["variance"][at] = mean, 2 * half_square - mean**2
        if probe.marginals:
            windows = np.tensordot(shares, [total.windows for total in totals], 1)
            readings[f"sites.{index}"][self._row] = line.marginals(windows, line.positions[:, None])
            readings[f"edges.{index}"][self._row] = line.marginals(windows, line.ends)
        if tilt.order:
            if (coefficients := tallied) is None:
                series = exponential_series(line.entering(work), tilt.order)
                whole = shares @ [collected(state.total(line, band, series).series) for band in bands]
                coefficients = (state.logs + logarithm(whole))[1:]
            readings["cumulants"][at] = cumulants = coefficients * factorials(tilt.order + 1)[1:]
            spread = np.sqrt(sites + np.abs(cumulants[1:2]).sum())
            orders, at_once = np.arange(1, tilt.order + 1), abs(cumulants[0]) * isinstance(tilt.quantity, Work)
            cancelled = 8 * _EPSILON * at_once**orders  # a sudden jump does all its work before the mean is taken out
            readings["cumulant_error"][at] = error * (np.abs(cumulants) + spread**orders) + cancelled

    def _blank_readings(self) -> Arrays:
        line, tilt, probes = self.circuit.line, self.evolution.tilt, self.evolution.probes
        shape = (len(self.evolution.times), len(probes))
        readings = {name: np.zeros(shape) for name in ("log_error", "mean", "variance")}
        readings["log_sum"] = np.full(shape, -np.inf, complex)
        for index, probe in enumerate(probes):
            if probe.marginals:
                readings[f"sites.{index}"] = np.zeros((shape[0], len(line.positions), line.d))
                readings[f"edges.{index}"] = np.zeros((shape[0], len(line.ends), line.d, line.d))
        values = sum(len(knots.directions) for knots in tilt.knots)
        for names, size in ((("cumulants", "cumulant_error"), tilt.order), (("gradient", "gradient_error"), values)):
            readings |= {name: np.zeros((*shape, size)) for name in names if size}
        return readings


def difference(totals: list[Total]) -> tuple[complex, np.ndarray]:
    """The logarithm of the first sum less the second, if there is one, and the signed share of each in that."""
    if len(totals) == 1 or np.isneginf(totals[0].log.real):
        return totals[0].log, np.eye(len(totals))[0]
    ratio = np.exp(totals[1].log - totals[0].log)
    log = np.log(np.exp(1j * totals[0].log.imag) * (1 - ratio)) + totals[0].log.real
    return log, np.array([1.0, -ratio]) / (1 - ratio)
