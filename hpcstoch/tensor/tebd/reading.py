"""What the probes read from a state, in the form that `Evolution` describes."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.exact.enumeration.series import factorials, logarithm
from hpcstoch.model.quantities import AllIn, Seen, Work
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.planning.protocol import Arrays
from hpcstoch.tensor.tebd.factors import probe_band, quantity_band, rules_out_all, site_factors, whole_factors
from hpcstoch.tensor.tebd.line import WindowedLine
from hpcstoch.tensor.tebd.mps import Mps
from hpcstoch.tensor.tebd.overlap import Total, overlap
from hpcstoch.tensor.tebd.state import State
from hpcstoch.tensor.tebd.support import impossible_from
from hpcstoch.tensor.tebd.tally import collected, exponential_series

_EPSILON = np.finfo(float).eps


class WeightedState:
    """The function state·Π factors·e^logs, where `logs` is a band."""

    def __init__(self, line: WindowedLine, state: State, logs: np.ndarray, factors: Sequence[Mps] = ()) -> None:
        self._line = line
        self._state = state
        self._logs = logs
        self._factors = [state.as_mps(), *factors] if factors else []

    def total(self, series: np.ndarray | None = None, marginals: bool = False) -> Total:
        if self._factors:
            return overlap(self._line, self._factors, self._logs, series, marginals)
        return self._state.total(self._line, self._logs, series, marginals)


class Readings:
    """Filled in one record time after another. A sum that is never read stays zero."""

    def __init__(self, evolution: Evolution, line: WindowedLine, saved: Arrays | None = None) -> None:
        self._evolution = evolution
        self._line = line
        if saved is None:
            self.arrays = self._blank()
        else:
            self.arrays = {name[5:]: np.array(array) for name, array in saved.items() if name.startswith("read.")}

    def saved(self) -> Arrays:
        return {f"read.{name}": array for name, array in self.arrays.items()}

    def bands(self, probe: Probe, time: float) -> list[np.ndarray]:
        """The logarithm of its weight. If paths end in an absorbing state, a second band takes that one away."""
        if rules_out_all(probe):
            return []
        until = self._evolution.tilt.until
        band = probe_band(self._evolution.process, self._line, probe, time)
        return [band, band + site_factors(self._line, [until])] if isinstance(until, AllIn) else [band]

    def read(
        self,
        row: int,
        state: State,
        owed: np.ndarray,
        work: np.ndarray,
        drift: float,
        factors: Sequence[Mps] = (),
        tallied: np.ndarray | None = None,
    ) -> None:
        """Fill in a row of all but the gradient, from Q = state·Π factors·e^owed.

        work       a band: what the orders of the state have not yet counted
        drift      the relative error of the state that no other run would show
        tallied    the coefficients of ln⟨e^{εX}⟩, if they are not in the state
        """
        process, time = self._evolution.process, self._evolution.times[row]
        for index, probe in enumerate(self._evolution.probes):
            own = [*factors, *whole_factors(process, self._line, probe.factors, time)]
            if parts := [WeightedState(self._line, state, owed + band, own) for band in self.bands(probe, time)]:
                self.read_probe(row, index, parts, state.logs, work, drift, tallied)

    def read_probe(
        self,
        row: int,
        index: int,
        parts: list[WeightedState],
        series_logs: np.ndarray,
        work: np.ndarray,
        drift: float,
        tallied: np.ndarray | None = None,
    ) -> None:
        """The sum is that of the first part, less that of the second if there is one."""
        evolution, line, arrays = self._evolution, self._line, self.arrays
        probe, time, at = evolution.probes[index], evolution.times[row], (row, index)
        if self._is_impossible(time):
            return
        measured = series = None
        if probe.moments:
            measured = line.entering(quantity_band(evolution.process, line, probe.of, time))
            series = exponential_series(measured, 2)
        totals = [part.total(series, probe.marginals) for part in parts]
        log, shares = difference(totals)
        # The rounding to expect in a sum without cancellation. Any more shows as a difference between runs.
        size = np.nan_to_num(abs(totals[0].log.real), posinf=0)
        error = (_EPSILON * (8 + 2 * len(line.positions) + 4 * size) + drift) * np.abs(shares).sum()
        if log.real == -np.inf and self._is_likelihood(probe):  # truncation may have lost it, so this proves nothing
            log = np.nan
        if log.real == -np.inf or (len(totals) > 1 and time == 0 and error > 0.5):  # absorbed from the start
            return
        shares = shares.real
        arrays["log_sum"][at] = log
        arrays["log_error"][at] = error
        if measured is not None:
            _, mean, half_square = shares @ [total.series[:, 0] for total in totals]
            arrays["mean"][at] = mean
            arrays["variance"][at] = 2 * half_square - mean**2
            if probe.moments > 2:  # about the mean, whose powers would swamp them
                series = exponential_series(measured - mean / line.windows, 4)
                moments = shares @ [part.total(series).series[:, 0] for part in parts]
                arrays["higher"][at] = (logarithm(moments) * factorials(5))[3:]
        if probe.marginals:
            windows = np.tensordot(shares, [total.windows for total in totals], 1)
            arrays[f"sites.{index}"][row] = line.marginals(windows, line.positions[:, None])
            arrays[f"edges.{index}"][row] = line.marginals(windows, line.ends)
        if order := evolution.tilt.order:
            coefficients = tallied
            if coefficients is None:
                series = exponential_series(line.entering(work), order)
                whole = shares @ [collected(part.total(series).series) for part in parts]
                coefficients = (series_logs + logarithm(whole))[1:]
            self._store_cumulants(at, coefficients * factorials(order + 1)[1:], error)

    def _is_impossible(self, time: float) -> bool:
        tilt = self._evolution.tilt
        since = impossible_from(self._evolution.process, tilt.inserted)
        return since <= time or (tilt.foresight and since < np.inf)

    def _is_likelihood(self, probe: Probe) -> bool:
        """Whether observations are all that could rule out a path."""
        tilt = self._evolution.tilt
        observed = bool(tilt.inserted) and all(isinstance(factor, Seen) for _, factor in tilt.inserted)
        return observed and not (probe.pins or probe.factors or tilt.until)

    def _store_cumulants(self, at: tuple[int, int], cumulants: np.ndarray, error: float) -> None:
        orders = np.arange(1, len(cumulants) + 1)
        spread = np.sqrt(len(self._line.positions) + np.abs(cumulants[1:2]).sum())
        # A sudden jump does all its work before the mean is taken out.
        at_once = abs(cumulants[0]) * isinstance(self._evolution.tilt.quantity, Work)
        self.arrays["cumulants"][at] = cumulants
        self.arrays["cumulant_error"][at] = (
            error * (np.abs(cumulants) + spread**orders) + 8 * _EPSILON * at_once**orders
        )

    def _blank(self) -> Arrays:
        line, tilt, probes = self._line, self._evolution.tilt, self._evolution.probes
        shape = (len(self._evolution.times), len(probes))
        arrays = {name: np.zeros(shape) for name in ("log_error", "mean", "variance")}
        arrays["log_sum"] = np.full(shape, -np.inf, complex)
        for index, probe in enumerate(probes):
            if probe.marginals:
                arrays[f"sites.{index}"] = np.zeros((shape[0], len(line.positions), line.d))
                arrays[f"edges.{index}"] = np.zeros((shape[0], len(line.ends), line.d, line.d))
        knots = sum(len(some.directions) for some in tilt.knots)
        sizes = {"cumulants": tilt.order, "cumulant_error": tilt.order, "gradient": knots, "gradient_error": knots}
        sizes["higher"] = 2 * any(probe.moments > 2 for probe in probes)
        return arrays | {name: np.zeros((*shape, size)) for name, size in sizes.items() if size}


def rounding_of_steps(sites: int, steps: int) -> float:
    return 4 * _EPSILON * np.sqrt(sites * steps)


def difference(totals: list[Total]) -> tuple[complex, np.ndarray]:
    """The logarithm of the first sum less the second, if there is one, and the signed share of each in that."""
    if len(totals) == 1 or np.isneginf(totals[0].log.real):
        return totals[0].log, np.eye(len(totals))[0]
    ratio = np.exp(totals[1].log - totals[0].log)
    log = np.log(np.exp(1j * totals[0].log.imag) * (1 - ratio)) + totals[0].log.real
    return log, np.array([1.0, -ratio]) / (1 - ratio)
