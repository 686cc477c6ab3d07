"""The time course of a driven parameter."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.clock import Clock
from hpcstoch.jobfile.series import read_series, tidy
from hpcstoch.jobfile.table import Table
from hpcstoch.model.drive import Curve
from hpcstoch.model.problem import FreeDrive
from hpcstoch.model.refusals import InputError


@dataclass(frozen=True)
class TableDrive:
    """A drive that runs through listed values."""

    curve: Curve
    times: list[float]
    values: list[float]
    direction: Callable[[int], Curve]  # the curve's derivative by the value of this number
    free: FreeDrive | None = None


def read_curve(drive: Table, kind: str, clock: Clock) -> Curve:
    tau = clock.duration(drive.name)
    if kind == "jump":
        at = clock.read_moment(drive, "at") if "at" in drive else drive.take("at", 0.0)
        _check_within(drive.key("at"), at, tau)
        return Curve.table([at, at], [0.0, 1.0], tau)
    return Curve.tanh(tau) if kind == "tanh" else Curve.linear(tau)


def read_sine(drive: Table, phase: float, clock: Clock) -> Curve:
    tau = clock.duration(drive.name)
    period = values.positive(drive.key("period"), clock.read_moment(drive, "period"))
    _check_pieces(drive.key("period"), 2 * tau / period)
    return Curve.sine(period, phase, tau)


def read_table(drive: Table, clock: Clock) -> TableDrive:
    tau = clock.duration(drive.name)
    key, times = drive.key("times"), clock.read_times(drive, "times")
    levels = values.listed(drive.key("values"), read_series(drive, "values"), len(times), "time")
    if (np.diff(times) < 0).any():
        raise InputError(key, "must not decrease; give a time twice for a jump")
    if repeat := drive.get("repeat", values.flag, default=False):
        if times[0] != 0 or times[-1] == 0:
            raise InputError(key, "a repeated table starts at 0 and ends at its period")
        _check_pieces(key, math.ceil(tau / times[-1]) * len(times))
    else:
        _check_within(key, times[-1], tau)

    def through(levels: list[float]) -> Curve:
        return clock.directed(_repeated(times, levels, tau) if repeat else Curve.table(times, levels, tau))

    return TableDrive(through(levels), times, levels, lambda k: through([float(i == k) for i in range(len(times))]))


def read_free(drive: Table, setting: str, clock: Clock, least: float, most: float) -> TableDrive:
    """The parameter cannot be below `least` or above `most`, whatever the job says."""
    if (tau := clock.duration(drive.name)) == 0:
        raise InputError("time.tau", f"must be positive, for {setting} to have a course")
    if clock.repeat:
        raise InputError("time.repeat", f"must be false while {setting} is free")
    start, end = (drive.get(name, values.number, least, most) for name in ("from", "to"))
    count = drive.get("knots", values.integer, 2, limits.KNOTS)
    low, high = (drive.get(name, values.number) if name in drive else None for name in ("low", "high"))
    if low is not None and low < least:
        raise InputError(drive.key("low"), f"is {low:g}, but {setting} must never be negative")
    if high is not None and high > most:
        raise InputError(drive.key("high"), f"is {high:g}, but {setting} must never exceed {most:g}")
    lowest, highest = least if low is None else low, most if high is None else high
    if not lowest < highest:
        raise InputError(drive.key("low" if high is None else "high"), f"leaves no room from {lowest:g} to {highest:g}")
    guess = np.linspace(start, end, count).clip(lowest, highest).tolist()
    if "guess" in drive:
        guess = read_series(drive, "guess")
        guess = values.listed(drive.key("guess"), guess * count if len(guess) == 1 else guess, count, "knot")
        if outside := [value for value in guess if not lowest <= value <= highest]:
            raise InputError(drive.key("guess"), f"{outside[0]:g} is outside the bounds, {lowest:g} to {highest:g}")
    if clock.reverse:
        start, end, guess = end, start, guess[::-1]
    bounds = (bound if math.isfinite(bound) else None for bound in (lowest, highest))
    free = FreeDrive(setting, start, end, tau, tuple(guess), *bounds)
    knots = free.knots(guess)
    return TableDrive(knots.curve, free.times, guess, knots.directions.__getitem__, free)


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
