"""The [time] table."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.series import read_series, tidy
from hpcstoch.jobfile.table import Table
from hpcstoch.model.drive import Curve
from hpcstoch.model.refusals import InputError


@dataclass(frozen=True)
class Clock:
    tau: float | None = None
    reverse: bool = False
    record: tuple[float, ...] | None = None  # None in a job without [time]
    repeat: bool | None = None  # whether the drives repeat with the period τ for ever; None if the job does not say

    def duration(self, user: str) -> float:
        """τ, which the setting `user` cannot do without."""
        if self.tau is None:
            raise InputError("time.tau", f"missing, and {user} needs it")
        return self.tau

    def at_fraction(self, user: str, fraction: float) -> float:
        tau = self.duration(user)
        return tau if fraction == 1 else tidy(fraction * tau, max(fraction, 1) * tau)

    def read_moment(self, table: Table, name: str) -> float:
        """A time, or {fraction} of τ."""
        if not isinstance(table.take(name), dict):
            return table.get(name, values.number, 0)
        inner = table.table(name)
        inner.allow("fraction")
        return self.at_fraction(inner.name, inner.get("fraction", values.number, 0))

    def read_times(self, table: Table, name: str) -> list[float]:
        """A series of times, or {fractions = a series} of τ."""
        given = table.take(name)
        if not isinstance(given, dict) or given.keys() & {"from", "to", "count", "step"}:
            return read_series(table, name, least=0)
        inner = table.table(name)
        inner.allow("fractions", "from", "to", "count")
        return [self.at_fraction(inner.name, fraction) for fraction in read_series(inner, "fractions", least=0)]

    def directed(self, curve: Curve) -> Curve:
        """The curve as it is run: backwards, or over and over until the last record time."""
        if self.reverse:
            curve = _tidied(curve.reversed())
        if self.repeat:
            if self.periods * len(curve.pieces) > limits.SERIES:
                raise InputError("time.record", f"spans too many periods; a drive has at most {limits.SERIES:,} pieces")
            curve = curve.repeated(self.periods)
            if self.periods > 1:
                curve = _tidied(
                    replace(curve, times=np.append(curve.times[:-1], tidy(curve.times[-1], curve.times[-1])))
                )
        return curve

    @property
    def periods(self) -> int:
        """How many periods of a repeating drive the record times need."""
        assert self.tau and self.record
        return max(math.ceil(self.record[-1] / self.tau - 1e-9), 1)


def _tidied(curve: Curve) -> Curve:
    """A jump must fall on the record time meant for it, not a rounding later."""
    tau = curve.times[-1]
    times = np.array([*(tidy(time, tau) for time in curve.times[:-1]), tau])
    return replace(curve, times=times) if (np.diff(times) > 0).all() else curve


def read_clock(table: Table) -> Clock:
    table.allow("tau", "record", "reverse", "repeat")
    if not table.given:
        return Clock()
    tau = table.get("tau", values.number, 0) if "tau" in table or "record" not in table else None
    clock = Clock(tau, table.get("reverse", values.flag, default=False))
    if "repeat" in table:
        clock = replace(clock, repeat=table.get("repeat", values.flag))
    if clock.repeat and not clock.duration(table.key("repeat")):
        raise InputError(table.key("tau"), "must be positive, to be the period of the drives")
    table.given = {"record": {"fractions": [1.0]}, **table.given}
    return replace(clock, record=tuple(sorted(set(clock.read_times(table, "record")))))
