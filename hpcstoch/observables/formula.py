"""A formula turns readings of tilted distributions into numbers; a backend gets the readings and judges the numbers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcstoch.errors.flags.common import BadSum, Exceeds, ImpossibleCondition, ImpossibleObservations, SumLostInError
from hpcstoch.model.quantities import Condition, Observations, Pin, Seen
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays, Rounds
from hpcstoch.planning.rows import Row

_OPTIONAL = ("cumulants", "cumulant_error", "gradient", "gradient_error", "higher")


@dataclass(frozen=True)
class Source:
    """One probe of one tilted distribution. Sources that will be subtracted name a common `centre`, and are then
    discretised alike, as suits that tilt."""

    tilt: PathWeight
    probe: Probe
    centre: PathWeight | None = None

    @property
    def sites(self) -> set[int]:
        """Those that the sum singles out."""
        return self.tilt.sites | {pin.site for pin in self.probe.pins}

    def given(self, condition: Condition | None) -> "Source":
        """The same sum over the paths that meet a condition: at the record time, or all the observations."""
        if condition is None:
            return self
        if isinstance(condition, Observations):
            return replace(self, tilt=replace(self.tilt.inserting(condition.seen), foresight=True))
        if isinstance(condition, Pin):
            return replace(self, probe=replace(self.probe, pins=pins_of(*self.probe.pins, condition)))
        return replace(self, probe=replace(self.probe, factors=(*self.probe.factors, condition)))

    def moved(self, to: Callable[[int], int]) -> "Source":
        return Source(self.tilt.moved(to), self.probe.moved(to), self.centre and self.centre.moved(to))


EVERYTHING = Source(PathWeight(), Probe())


def pins_of(*pins: Pin | None) -> tuple[Pin, ...]:
    return tuple(sorted({pin for pin in pins if pin is not None}, key=lambda pin: (pin.site, pin.state)))


@dataclass(frozen=True)
class Reading:
    """One probe's part of a unit's result; each array has the times as its first axis."""

    log_sum: np.ndarray
    log_error: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    sites: np.ndarray
    edges: np.ndarray
    cumulants: np.ndarray  # (times, order)
    cumulant_error: np.ndarray
    gradient: np.ndarray  # (times, values)
    gradient_error: np.ndarray
    higher: np.ndarray = field(default_factory=lambda: np.empty(0))  # (times, 2)

    @classmethod
    def of(cls, result: Arrays, evolution: Evolution, probe: Probe) -> "Reading":
        index = evolution.probes.index(probe)
        columns = (result[name][:, index] for name in ("log_sum", "log_error", "mean", "variance"))
        marginals = (result.get(f"{name}.{index}", np.empty(0)) for name in ("sites", "edges"))
        optional = (result[name][:, index] if name in result else np.empty(0) for name in _OPTIONAL)
        return cls(*columns, *marginals, *optional)

    @classmethod
    def exactly(cls, log_sum: complex, mean: float = 0.0) -> "Reading":
        """A reading at one time that has no error, and nothing but a sum and a mean."""
        zero, nothing = np.zeros(1), np.zeros((1, 1))
        return cls(np.array([log_sum], complex), zero, np.array([mean]), zero, *[nothing] * 7)

    @property
    def log(self) -> np.ndarray:
        """The real logarithm; NaN where the sum has come out negative."""
        return np.where(np.abs(self.log_sum.imag) < 1, self.log_sum.real, np.nan)

    @property
    def impossible(self) -> np.ndarray:
        return np.isneginf(self.log_sum.real)

    @property
    def total(self) -> np.ndarray:
        """The sum itself."""
        return np.exp(self.log_sum).real

    @property
    def relative_error(self) -> np.ndarray:
        """`log_error`, or 0 where the sum is."""
        return np.where(self.impossible, 0, self.log_error)

    def as_mean(self, raw: np.ndarray, rounding: np.ndarray) -> "Value":
        """The value of a mean, (times, columns), that has been divided by this sum and fails if it is negative."""
        log = self.log[:, None]
        return Value(np.where(np.isnan(log), np.nan, raw), rounding, void=self.impossible[:, None], condition=log)


@dataclass(frozen=True)
class Value:
    """A formula's result at one resolution. Each array is (times, columns), or broadcasts to that."""

    raw: np.ndarray  # what is extrapolated: the number or its logarithm; NaN where a sum came out negative
    rounding: np.ndarray  # what the readings' own errors can do to it
    method: np.ndarray | float = 0.0  # the formula's own error, which no resolution cures
    void: np.ndarray | bool = False  # the state that is given cannot occur
    condition: np.ndarray | float = 0.0  # ln of the sum by which a mean is divided; runs must agree on it too


@dataclass(frozen=True)
class Estimate:
    """A backend's best value. Arrays are (times, columns); `error` bounds that of `value.raw`, or is None."""

    value: Value
    error: np.ndarray | None
    limit: np.ndarray  # of objects: the flag that makes a number doubtful, or ""
    note: str = ""
    settings: dict[str, np.ndarray | float] = field(default_factory=dict)  # chi, steps, ...
    parts: dict[str, np.ndarray] = field(default_factory=dict)  # of the error
    history: Sequence[tuple[int, int, np.ndarray]] = ()  # (chi, steps, raw) of each run


class Formula(ABC):
    sources: tuple[Source, ...]
    at: Sequence[float | None] = (None,)  # of each column
    logarithmic = False  # `raw` is the logarithm of the result
    growth: int | None = 1  # on a long uniform chain `raw` is linear in N (1), constant (0) or neither (None)
    method_limit = ""  # what to blame when `Value.method` is too large

    @property
    def sites(self) -> set[int]:
        return {site for source in self.sources for site in source.sites}

    @property
    def impossibility(self) -> Flag:
        """The flag of a row whose condition cannot be met."""
        inserted = (factor for source in self.sources for _, factor in source.tilt.inserted)
        observed = any(isinstance(factor, Seen) for factor in inserted)
        return ImpossibleObservations() if observed else ImpossibleCondition()

    @abstractmethod
    def __call__(self, readings: Sequence[Reading]) -> Value: ...

    def evaluate(self, sources: Sequence[Source], evolutions: Sequence[Evolution], results: Sequence[Arrays]) -> Value:
        """The value from each source's evolution and its result. `sources` may be this formula's on a shorter chain."""
        parts = zip(results, evolutions, sources, strict=True)
        with np.errstate(all="ignore"):
            return self([Reading.of(result, evolution, source.probe) for result, evolution, source in parts])

    def result(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The number to report, a logarithm if `logarithmic`, and the size of its derivative by `raw`."""
        return raw, 1.0

    def rows(self, name: str, times: Sequence[float], estimate: Estimate) -> list[Row]:
        shape = estimate.value.raw.shape
        with np.errstate(all="ignore"):
            number, slope = self.result(estimate.value.raw)
            errors = None if estimate.error is None else estimate.error * slope
            details = {key: part * slope for key, part in estimate.parts.items()} | estimate.settings
            history = [(chi, steps, self.result(raw)[0]) for chi, steps, raw in estimate.history]
        columns = {key: np.broadcast_to(column, shape) for key, column in details.items()}
        void = np.broadcast_to(estimate.value.void, shape)
        build = Row.from_log if self.logarithmic else Row.from_value
        rows = []
        for index in np.ndindex(shape):
            time, at, limit = times[index[0]], self.at[index[1]], estimate.limit[index]
            if void[index]:
                rows.append(Row(name, time, at).flagged(self.impossibility))
                continue
            more: dict[str, Any] = {
                "at": at,
                "reliable": not limit,
                "note": "; ".join(filter(None, (estimate.note, str(limit)))),
                "flags": (limit,) if isinstance(limit, Flag) else (),
                "details": {key: column[index].item() for key, column in columns.items() if np.isfinite(column[index])},
                "history": tuple((chi, steps, float(x[index])) for chi, steps, x in history if np.isfinite(x[index])),
            }
            error = None if errors is None else float(errors[index])
            row = build(name, time, float(number[index]), error, **more)
            if self.logarithmic and row.value == 0 and error is not None:  # zero has no logarithm, so this is absolute
                row = replace(row, error=error if np.isfinite(error) else None)
            rows.append(row)
        return rows


class Backend(ABC):
    """A way to evolve the tilted distributions of one process."""

    accuracy: float  # what the formulas should aim at in their own approximations

    @abstractmethod
    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        """A cheap value, good enough to choose a formula's parameters."""

    @abstractmethod
    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        """The best value."""


def limits(
    formula: Formula, value: Value, error: np.ndarray, tolerance: float, otherwise: str | np.ndarray
) -> np.ndarray:
    """For each number, "" if its error is within the tolerance, or else a flag that says what kept it from that."""
    with np.errstate(all="ignore"):
        slope = formula.result(value.raw)[1]
        causes = np.where(2 * value.rounding >= error, "rounding", otherwise)
        causes = np.where(2 * value.method >= error, formula.method_limit, causes)
        within = error * slope <= tolerance
    causes, within, failed, lost = np.broadcast_arrays(
        causes, within, np.isnan(value.raw), ~(value.rounding + value.method < 0.5)
    )
    flags = np.full(causes.shape, "", object)
    flags[~within] = [Exceeds(tolerance, str(cause)) for cause in causes[~within]]
    flags[failed] = BadSum()
    flags[failed & lost] = SumLostInError()
    return flags


def unrefined(formula: Formula, value: Value, tolerance: float, note: str = "") -> Estimate:
    """The estimate from a single value, whose only errors are those that it knows of itself."""
    error = np.broadcast_to(value.rounding + value.method, value.raw.shape)
    return Estimate(value, error, limits(formula, value, error, tolerance, "rounding"), note)
