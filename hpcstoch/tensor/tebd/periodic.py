"""Long times under drives that repeat, from what a sum gains over many periods.

The evolution runs for ever more periods, until the gain has stopped drifting and is the same from other starts. The
second test is for a phase that the paths reach, or that overtakes their weight, only much later.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from hpcstoch.errors.flags.tebd import NotYetPeriodic
from hpcstoch.model.drive import Curve
from hpcstoch.model.process import Process, Product, Stationary
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Backend, Estimate, Reading, Source, Value
from hpcstoch.observables.kinds import LongTime
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.planning.rows import Row
from hpcstoch.tensor.tebd.grid import coarse_grid
from hpcstoch.tensor.tebd.mixing import of_same_class, other_origins
from hpcstoch.tensor.tebd.runs import AcrossTimes

FEWEST_PERIODS = 8  # the first stretch of `Gain` is then one period
_MOST_STEPS = 2**13  # coarsest steps, after which a rate that still drifts is flagged
RUNS_SHARE = 0.3  # of the tolerance: for the runs, and as much for the drift
_RATE, _DRIFT, _EARLIER_DRIFT, _MEAN = range(4)

BackendOf = Callable[[Process], Backend]


class Gain(AcrossTimes):
    """What a sum gains per unit time in the last half of so many periods, the same at each of `times`.

    The columns are that, its change from the stretch half as long before it, the change before that, and the mean rate.
    """

    growth = None

    def __init__(self, observable: LongTime, period: float, periods: int) -> None:
        self._observable = observable
        self.times = tuple(period * (periods >> halvings) for halvings in (3, 2, 1, 0))
        order = {"scgf": 0, "cumulant": observable.order}.get(observable.part, 1)
        quantity = observable.quantity if observable.s or order else None
        self.sources = (Source(PathWeight(quantity, observable.s, order), Probe()),)
        self.at = (None,) * 4

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (reading,) = readings
        part, s = self._observable.part, self._observable.s
        if part == "scgf":
            totals, rounding = reading.log, reading.log_error
        elif part == "rate_function":
            totals = -reading.log - s * reading.cumulants[:, 0]
            rounding = reading.log_error + abs(s) * reading.cumulant_error[:, 0]
        else:
            totals, rounding = reading.cumulants[:, -1], reading.cumulant_error[:, -1]
        lengths = np.diff(self.times)
        first, second, last = np.diff(np.where(np.isnan(reading.log), np.nan, totals)) / lengths
        mean = last if part == "scgf" else np.diff(reading.cumulants[:, 0])[-1] / lengths[-1]
        raw = np.tile([last, last - second, second - first, mean], (len(self.times), 1))
        return Value(raw, np.full(raw.shape, 4 * (rounding[1:] / lengths).max()))


def repeated(process: Process, periods: int) -> Process:
    """With drives that go on for at least so many periods."""
    model = process.model
    assert model.period

    def longer(curve: Curve) -> Curve:
        return curve.repeated(math.ceil(periods / round(curve.times[-1] / (model.period or 1.0))))

    return replace(process, model=model.mapped(lambda parameter: parameter.following(longer)))


def periodic_rows(
    backend_of: BackendOf, process: Process, name: str, observable: LongTime, tolerance: float
) -> Rounds[list[Row]]:
    """`backend_of` gives estimates to `RUNS_SHARE` of the tolerance."""
    period = process.model.period
    assert period
    if isinstance(process.start, Stationary):  # the limit has forgotten it as it has its origin
        process = replace(process, start=process.start.origin)
    tilt = PathWeight(observable.quantity, observable.s)
    steps = coarse_grid(process, tilt, (period,), False).steps
    periods = FEWEST_PERIODS
    origins = None
    while True:
        gain = Gain(observable, period, periods)
        longer = repeated(process, periods)
        estimate = yield from backend_of(longer).estimate(gain, gain.times)
        remaining = _remaining(estimate, gain.times[-1] * _slowest_rate(process))
        settled = remaining <= RUNS_SHARE * tolerance
        if settled and not estimate.limit[-1, _RATE]:
            if origins is None:
                origins = yield from of_same_class(process, (yield from other_origins(process, tilt)))
            settled = yield from _forgets_start(backend_of, longer, origins, gain, estimate, tolerance)
        if settled or estimate.limit[-1, _RATE] or 2 * periods * steps > _MOST_STEPS:
            break
        periods *= 2
    row = gain.rows(name, gain.times, estimate)[-len(gain.at) + _RATE]
    details = {**row.details, "periods": periods}
    if observable.part == "rate_function":
        details["rate"] = float(estimate.value.raw[-1, _MEAN])
    assert estimate.error is not None
    error = estimate.error[-1, _RATE] + remaining
    row = Row.from_value(name, None, estimate.value.raw[-1, _RATE], error, note=estimate.note, details=details)
    if flag := estimate.limit[-1, _RATE]:
        return [row.flagged(flag)]
    return [row if settled else row.flagged(NotYetPeriodic(periods))]


def _remaining(estimate: Estimate, slowest_jumps: float) -> float:
    """A bound on the drift that is still to come. If each is at most half the one before, the last exceeds their sum.

    A mode as slow as the slowest jump has shown only the share `slowest_jumps` of itself.
    """
    assert estimate.error is not None
    last, earlier = np.abs(estimate.value.raw[-1, [_DRIFT, _EARLIER_DRIFT]])
    if not (last <= earlier / 2 or last <= estimate.error[-1, _DRIFT]):
        return np.inf
    return float(last / min(slowest_jumps / 4, 1.0))


def _slowest_rate(process: Process) -> float:
    rates = np.concatenate([np.zeros(1), *(rule.rate.bounds()[1] for rule in process.model.rules)])
    return float(rates[rates > 0].min(initial=np.inf))


def _forgets_start(
    backend_of: BackendOf, process: Process, origins: list[Product], gain: Gain, own: Estimate, tolerance: float
) -> Rounds[bool]:
    plans = (backend_of(replace(process, start=origin)).estimate(gain, gain.times) for origin in origins)
    for other in (yield from together(plans)):
        assert other.error is not None
        if not abs(other.value.raw[-1, _RATE] - own.value.raw[-1, _RATE]) <= tolerance + other.error[-1, _RATE]:
            return False
    return True
