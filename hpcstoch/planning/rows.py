"""One number with its error: the result type of every solver."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from hpcstoch.planning.flag import Flag, NotFinite

_LOG_RANGE = (math.log(sys.float_info.min), math.log(sys.float_info.max))


@dataclass(frozen=True, slots=True)
class Row:
    """None stands for null. No field is ever NaN or infinite: build rows with `from_value` or `from_log`."""

    observable: str
    time: float | None
    at: float | None = None  # the w of a density, or the site or edge of a profile
    value: float | None = None
    error: float | None = None
    log_value: float | None = None
    log_error: float | None = None
    reliable: bool = True
    note: str = ""
    # Further columns: chi, steps, step_error, truncation_error, paths, effective_paths, ...
    details: Mapping[str, float] = field(default_factory=dict)
    # The runs behind a converged number: (chi, steps, estimate). Steps are 0 where there are none, and the estimate
    # is a logarithm if a tolerance bounds `log_error`.
    history: tuple[tuple[float, float, float], ...] = ()
    method: str = ""  # the name of the one that gave this row
    flags: tuple[Flag, ...] = field(default=(), compare=False)  # behind the note; they are not stored

    @classmethod
    def from_value(cls, observable: str, time: float | None, value: float, error: float | None, **more: Any) -> "Row":
        if not math.isfinite(value):
            row = cls(observable, time, **more)
            return row if not row.reliable else row.flagged(NotFinite())
        value, error = float(value), _finite(error)
        log, log_error = (math.log(value), error and _finite(error / value)) if value > 0 else (None, None)
        return cls(observable, time, value=value, error=error, log_value=log, log_error=log_error, **more)

    @classmethod
    def from_log(cls, observable: str, time: float | None, log: float, log_error: float | None, **more: Any) -> "Row":
        """The row of a mean e^log; −inf is an exact zero."""
        if not math.isfinite(log):
            zero = log == -math.inf
            return cls.from_value(observable, time, 0.0 if zero else math.nan, None if log_error is None else 0, **more)
        log_error = _finite(log_error)
        value = math.exp(log) if _LOG_RANGE[0] < log < _LOG_RANGE[1] else None
        error = None if value is None or log_error is None else _finite(value * log_error)
        return cls(observable, time, value=value, error=error, log_value=float(log), log_error=log_error, **more)

    def flagged(self, flag: Flag) -> "Row":
        flags = (*self.flags, flag)
        return replace(self, reliable=False, note=f"{self.note}; {flag}" if self.note else str(flag), flags=flags)


def _finite(number: float | None) -> float | None:
    return float(number) if number is not None and math.isfinite(number) else None
