"""The time course of a driven parameter."""

import math

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.clock import Clock
from hpcstoch.jobfile.series import read_series, tidy
from hpcstoch.jobfile.table import Table
from hpcstoch.problem.drive import Curve
from hpcstoch.problem.errors import InputError


def read_curve(drive: Table, kind: str, clock: Clock) -> Curve:
    tau = clock.duration(drive.name)
    if kind == "jump":
        at = _read_moment(drive, "at", clock) if "at" in drive else drive.take("at", 0.0)
        _check_within(drive.key("at"), at, tau)
        return Curve.table([at, at], [0.0, 1.0], tau)
    if kind == "sine":
        period = values.positive(drive.key("period"), _read_moment(drive, "period", clock))
        _check_pieces(drive.key("period"), 2 * tau / period)
        return Curve.sine(period, drive.get("phase", values.number, -1000, 1000, default=0), tau)
    if kind == "table":
        return _read_table(drive, clock, tau)
    return Curve.tanh(tau) if kind == "tanh" else Curve.linear(tau)


def _read_moment(drive: Table, name: str, clock: Clock) -> float:
    """A time, or {fraction} of τ."""
    if not isinstance(drive.take(name), dict):
        return drive.get(name, values.number, 0)
    inner = drive.table(name)
    inner.allow("fraction")
    return clock.at_fraction(inner.name, inner.get("fraction", values.number, 0))


def _read_table(drive: Table, clock: Clock, tau: float) -> Curve:
    key, times = drive.key("times"), clock.read_times(drive, "times")
    levels = values.listed(drive.key("values"), read_series(drive, "values"), len(times), "time")
    if (np.diff(times) < 0).any():
        raise InputError(key, "must not decrease; give a time twice for a jump")
    if drive.get("repeat", values.flag, default=False):
        if times[0] != 0 or times[-1] == 0:
            raise InputError(key, "a repeated table starts at 0 and ends at its period")
        _check_pieces(key, math.ceil(tau / times[-1]) * len(times))
        return _repeated(times, levels, tau)
    _check_within(key, times[-1], tau)
    return Curve.table(times, levels, tau)


def _repeated(times: list[float], levels: list[float], tau: float) -> Curve:
    """The table over and over, cut off at τ. A period that would start at τ does not."""
    cycles = max(math.ceil(tau / times[-1] - 1e-9), 1)
    course = np.add.outer(times[-1] * np.arange(cycles), times).ravel()
    course = np.array([tau if abs(time - tau) <= 1e-9 * times[-1] else tidy(time, tau or time) for time in course])
    course, heights = np.maximum.accumulate(course), np.tile(levels, cycles)
    kept = int(np.searchsorted(course, tau, side="right"))
    last = np.interp(tau, course[kept - 1 : kept + 1], heights[kept - 1 : kept + 1])
    return Curve.table([*course[:kept], tau], [*heights[:kept], last], tau)


def _check_within(key: str, time: float, tau: float) -> None:
    if time > tau:
        raise InputError(key, f"{time} is after time.tau = {tau}, when all driving ends")


def _check_pieces(key: str, pieces: float) -> None:
    if pieces > limits.SERIES:
        raise InputError(key, f"gives a drive of {pieces:.3g} pieces before time.tau; the limit is {limits.SERIES:,}")
