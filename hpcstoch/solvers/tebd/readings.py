"""What the probes read from a state."""

from typing import NamedTuple

import numpy as np

from hpcstoch.measure.evolution import Evolution, Probe
from hpcstoch.planning.protocol import Arrays
from hpcstoch.problem.quantities import AllIn, Work
from hpcstoch.solvers.tebd.circuit import Circuit, work_tilt
from hpcstoch.solvers.tebd.course import Held
from hpcstoch.solvers.tebd.cumulants import collected, cumulants_of, exponential_series, logarithm
from hpcstoch.solvers.tebd.frame import EXCLUDED, probe_log_weights
from hpcstoch.solvers.tebd.state import State, Total

_EPSILON = np.finfo(float).eps


class Moment(NamedTuple):
    """A record time, and how it was reached."""

    row: int
    steps: int
    state: State
    held: Held
    unsettled: float  # of the start
    tallied: np.ndarray | None  # the coefficients of ln⟨e^{εX}⟩, if they are not in the state


def blank_readings(evolution: Evolution, circuit: Circuit) -> Arrays:
    line, tilt, shape = circuit.line, evolution.tilt, (len(evolution.times), len(evolution.probes))
    readings = {name: np.zeros(shape) for name in ("log_error", "mean", "variance")}
    readings["log_sum"] = np.full(shape, -np.inf, complex)
    for index, probe in enumerate(evolution.probes):
        if probe.marginals:
            readings[f"sites.{index}"] = np.zeros((shape[0], len(line.positions), line.d))
            readings[f"edges.{index}"] = np.zeros((shape[0], len(line.ends), line.d, line.d))
    values = sum(len(knots.directions) for knots in tilt.knots)
    for names, size in ((("cumulants", "cumulant_error"), tilt.order), (("gradient", "gradient_error"), values)):
        readings |= {name: np.zeros((*shape, size)) for name in names if size}
    return readings


def probe_bands(evolution: Evolution, circuit: Circuit, probe: Probe) -> list[np.ndarray]:
    """The logarithm of the probe's weight. If paths end in an absorbing state, a second band takes that one away."""
    if len({pin.site for pin in probe.pins}) < len(set(probe.pins)):  # one site in two states
        return []
    logs, until = probe_log_weights(evolution.process, probe, EXCLUDED), evolution.tilt.until
    if not isinstance(until, AllIn):
        return [circuit.line.band(logs)]
    return [circuit.line.band(logs), circuit.line.band(logs + EXCLUDED * (np.arange(circuit.line.d) != until.state))]


def difference(totals: list[Total]) -> tuple[complex, np.ndarray]:
    """The logarithm of the first sum less the second, if there is one, and the signed share of each in that."""
    if len(totals) == 1 or np.isneginf(totals[0].log.real):
        return totals[0].log, np.eye(len(totals))[0]
    ratio = np.exp(totals[1].log - totals[0].log)
    log = np.log(np.exp(1j * totals[0].log.imag) * (1 - ratio)) + totals[0].log.real
    return log, np.array([1.0, -ratio]) / (1 - ratio)


def read(readings: Arrays, evolution: Evolution, circuit: Circuit, moment: Moment) -> None:
    """Fill in one row of all readings but the gradient."""
    line, tilt, state, time = circuit.line, evolution.tilt, moment.state, evolution.times[moment.row]
    work = circuit.work_band(circuit.work_levels(time) - moment.held.work_levels)
    owed, sites = -work_tilt(tilt) * work - moment.held.frame, evolution.process.lattice.size
    for index, probe in enumerate(evolution.probes):
        at, bands, series = (moment.row, index), [owed + band for band in probe_bands(evolution, circuit, probe)], None
        if probe.moments:
            summed = (
                circuit.work_band(circuit.levels(time))
                if probe.energy
                else line.band(np.array([evolution.process.model.values]))
            )
            series = exponential_series(line.entering(summed), 2)
        if not (totals := [state.total(line, band, series, marginals=probe.marginals) for band in bands]):
            continue
        log, shares = difference(totals)
        # The rounding to expect in a sum without cancellation. Any more shows as a difference between runs.
        size = np.nan_to_num(abs(totals[0].log.real), posinf=0)
        error = _EPSILON * (8 + 2 * sites + 4 * np.sqrt(sites * moment.steps) + 4 * size) + sites * moment.unsettled
        error *= np.abs(shares).sum()
        if np.isneginf(log.real) or (len(totals) > 1 and moment.steps == 0 and error > 0.5):  # absorbed from the start
            continue
        readings["log_sum"][at], readings["log_error"][at], shares = log, error, shares.real
        if probe.moments:
            _, mean, half_square = shares @ [total.series[:, 0] for total in totals]
            readings["mean"][at], readings["variance"][at] = mean, 2 * half_square - mean**2
        if probe.marginals:
            windows = np.tensordot(shares, [total.windows for total in totals], 1)
            readings[f"sites.{index}"][moment.row] = line.site_marginals(windows)
            readings[f"edges.{index}"][moment.row] = line.edge_marginals(windows)
        if tilt.order:
            if (coefficients := moment.tallied) is None:
                series = exponential_series(line.entering(work), tilt.order)
                whole = shares @ [collected(state.total(line, band, series).series) for band in bands]
                coefficients = state.logs[1:] + logarithm(whole)
            readings["cumulants"][at] = cumulants = cumulants_of(coefficients)
            spread = np.sqrt(sites + np.abs(cumulants[1:2]).sum())
            orders, at_once = np.arange(1, tilt.order + 1), abs(cumulants[0]) * isinstance(tilt.quantity, Work)
            cancelled = 8 * _EPSILON * at_once**orders  # a sudden jump does all its work before the mean is taken out
            readings["cumulant_error"][at] = error * (np.abs(cumulants) + spread**orders) + cancelled
