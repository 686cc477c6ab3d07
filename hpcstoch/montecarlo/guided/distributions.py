"""Densities and tails, from a ladder of real tilts. Each value is read from the tilt that makes it typical."""

import math
from dataclasses import dataclass

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import PathQuantity
from hpcstoch.montecarlo.guided.estimates import Pooled, Sum, refined
from hpcstoch.montecarlo.guided.pilots import Piloted, Settings, piloted
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.units import SAME_VALUE, Readout
from hpcstoch.observables.kinds import Distribution
from hpcstoch.observables.ranges import even_spacing, extremes
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.planning.rows import Row

_SPACING = 2.2  # between the means of successive tilts, in standard deviations
_MOST_RUNGS = 200  # on each side
_MOST_STRETCH = 3.0  # of a step in s over the one before, where the distribution narrows towards the end of its range
_REACH = 4.0  # standard deviations beyond which a tilt's paths say nothing
_MOST_HALVINGS = 4  # of a step in s that passes a phase transition, and so leaps over the values between
_NEVER_TYPICAL = "no tilt makes this value typical; it may lie outside the range, or between two phases"


@dataclass(frozen=True)
class Rung:
    """A tilt of the blurred variable X + width·ξ."""

    s: float
    pilot: Piloted
    mean: float
    deviation: float
    log: float  # of ⟨e^{−s(X + width·ξ)}⟩


def distribution_rows(
    process: Process, name: str, wanted: Distribution, time: float, settings: Settings
) -> Rounds[list[Row]]:
    spacing = None if wanted.width else even_spacing(process, wanted.quantity)
    low, high = extremes(process, wanted.quantity, time)
    centre = yield from _rung(process, wanted, time, 0.0, settings)
    sides = yield from together(_ladder(process, wanted, time, centre, sign, settings) for sign in (1, -1))
    rungs = [*reversed(sides[0]), centre, *sides[1]]
    at = np.array(wanted.at) if wanted.at is not None else _points(process, wanted, rungs, spacing, time)
    # Chernoff's bound is tightest at the saddle, where the paths are typical.
    best = np.argmin([rung.log + rung.s * at for rung in rungs], axis=0)
    plans = [_rows(name, wanted, time, rungs[index], at[best == index], settings) for index in np.unique(best)]
    rows = {row.at: row for some in (yield from together(plans)) for row in some}
    for x in at[(at < low - SAME_VALUE) | (at > high + SAME_VALUE)].tolist() if not wanted.width else ():
        rows[x] = Row.from_value(name, time, float(wanted.part == ("below" if x > high else "above")), 0.0, at=x)
    return [rows[x] for x in at.tolist()]


def _rung(process: Process, wanted: Distribution, time: float, s: float, settings: Settings) -> Rounds[Rung]:
    target = (
        Target(process, time, a=-s)
        if not isinstance(wanted.quantity, PathQuantity)
        else Target(process, time, wanted.quantity, s)
    )
    pilot, blur = (yield from piloted(target, (), settings)), wanted.width**2
    return Rung(s, pilot, pilot.mean - s * blur, math.sqrt(pilot.variance + blur), pilot.log + s**2 * blur / 2)


def _ladder(
    process: Process, wanted: Distribution, time: float, last: Rung, sign: int, settings: Settings
) -> Rounds[list[Rung]]:
    """Outwards from the untilted rung: towards low values for the sign +1."""
    ends = extremes(process, wanted.quantity, time)
    rungs: list[Rung] = []
    step = _SPACING / (last.deviation or 1.0)
    goal = -math.inf if wanted.at is None else min(sign * x for x in wanted.at)
    goal = goal if wanted.width else max(goal, min(sign * end for end in ends))
    while (
        len(rungs) < _MOST_RUNGS
        and not last.pilot.doubt
        and sign * last.mean - goal > max(last.deviation * _SPACING / 2, 1e-6)
    ):
        depth = -(last.log + last.s * last.mean) + abs(last.s) * last.deviation * _SPACING / 2
        if (wanted.at is None and depth > wanted.decades * math.log(10)) or (last.deviation == 0 and len(rungs) > 1):
            break
        step = min(_SPACING / (last.deviation or 1e-300), _MOST_STRETCH * step)
        for _ in range(_MOST_HALVINGS):
            rung = yield from _rung(process, wanted, time, float(f"{last.s + sign * step:.3g}"), settings)
            if abs(rung.mean - last.mean) <= _SPACING * (rung.deviation + last.deviation) or rung.pilot.doubt:
                break
            step /= 2
        rungs.append(last := rung)
    return rungs


def _points(
    process: Process, wanted: Distribution, rungs: list[Rung], spacing: tuple[float, float] | None, time: float
) -> np.ndarray:
    """Evenly spaced values over the decades that are wanted, as far as the ladder reaches."""
    x = np.linspace(rungs[0].mean - 2 * rungs[0].deviation, rungs[-1].mean + 2 * rungs[-1].deviation, 2001)
    x = x if wanted.width else x.clip(*extremes(process, wanted.quantity, time))
    low, high = x[np.min([rung.log + rung.s * x for rung in rungs], axis=0) >= -wanted.decades * math.log(10)][[0, -1]]
    if spacing is not None:
        origin, step = spacing
        first, last = math.ceil((low - origin) / step - 0.01), math.floor((high - origin) / step + 0.01)
        return origin + step * np.arange(first, last + 1, math.ceil((last - first + 1) / wanted.points))
    digits = 2 - math.floor(math.log10((high - low) / wanted.points or 1.0))
    return np.unique(np.linspace(low, high, wanted.points).round(digits))


def _rows(
    name: str, wanted: Distribution, time: float, rung: Rung, at: np.ndarray, settings: Settings
) -> Rounds[list[Row]]:
    """Of two tails, the one that the tilt points to is summed, and the other is what is left of 1."""
    tail, part = wanted.part in ("below", "above"), wanted.part
    part = ("below" if rung.s > 0 else "above") if tail and rung.s else part
    near = np.abs(at - rung.mean) <= _REACH * rung.deviation + 1e-6
    near |= tail & (part != wanted.part or rung.s == 0) & ((at > rung.mean) == (wanted.part == "below"))
    shift = 0.0
    if part != wanted.part and not wanted.width:  # the other tail must leave out the value itself
        shift = math.copysign(4 * SAME_VALUE, -rung.s) * max(1.0, np.abs(at).max())
    readout = Readout(at=tuple((at[near] + shift).tolist()), part=part, width=wanted.width)

    def evaluate(pooled: list[Pooled]) -> tuple[np.ndarray, float]:
        logs = pooled[0][0][:, None] + np.log(pooled[0][1][:, 1:]) + rung.s * at[near]
        return logs if part == wanted.part else np.log1p(-np.exp(logs)), 1.0

    rows = [Row(name, time, x).flagged(_NEVER_TYPICAL) for x in at[~near].tolist()]
    if near.any():
        found = yield from refined([Sum.of(rung.pilot, readout)], evaluate, settings)
        for index, (x, log, error) in enumerate(zip(at[near].tolist(), found.value, found.error, strict=True)):
            rows.append(Row.from_log(name, time, log, error, at=x, **found.verdict(index, s=rung.s)))
    return rows
