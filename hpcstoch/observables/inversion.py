"""Distributions from tilted sums: choosing the contours, and tightening them until they suffice."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcstoch.errors.flags.exact import ContourTooLong, NoFiniteSum, RangeUnknown, TooFarOut, TooFarOutForWidth
from hpcstoch.model.process import Process
from hpcstoch.observables.contour import MOST_POINTS, Contour
from hpcstoch.observables.formula import Backend
from hpcstoch.observables.saddles import RealAxis
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.planning.rows import Row

_LOSS = 2.0  # a contour serves the w for which its integrand is at most e^_LOSS times that at their own saddle
TYPED = 1e-4  # a number within this share of a step from a value of X is that value, as 0.33333 is 1/3


def distribution_rows(backend: Backend, process: Process, name: str, wanted: Any, time: float) -> Rounds[list[Row]]:
    """`wanted` is a `Distribution`."""
    axis = RealAxis(backend, process, wanted.quantity, time, wanted.width)
    part = wanted.part
    if wanted.at is None:
        low, high = yield from axis.span(wanted.decades * np.log(10))
        if not np.isfinite(high - low):
            return [Row(name, time).flagged(RangeUnknown())]
        ends = (low, high, wanted.points)
        at = every_value(axis.origin, axis.step, *ends) if axis.step else round_range(*ends)
    else:
        at = np.array(wanted.at)
    w, certain = _on_lattice(axis, at, part) if axis.step else (at, np.full(len(at), np.nan))
    rows: dict[float | None, Row] = {}
    if len(unknown := np.unique(w[np.isnan(certain)])):
        yield from axis.surround(unknown)
        if len(axis.s) == 1:
            return [Row(name, time, x).flagged(NoFiniteSum()) for x in at.tolist()]
        found = yield from together(_along(backend, line, name, time, part) for line in _contours(axis, unknown, part))
        rows = {row.at: row for some in found for row in some}
    far = TooFarOutForWidth() if wanted.width else TooFarOut()
    return [
        replace(rows.get(x) or Row(name, time).flagged(far), at=label)
        if np.isnan(known)
        else Row.from_value(name, time, known, 0.0, at=label)
        for label, x, known in zip(at.tolist(), w.tolist(), certain.tolist(), strict=True)
        # An automatic range ends where the tilts do, which may be past the last value that X can take.
        if wanted.at is not None or x in rows or not np.isnan(known) or not rows
    ]


def every_value(origin: float, step: float, low: float, high: float, points: int) -> np.ndarray:
    """The values that X can take in the range; every second or third of them, if they are more than `points`."""
    first, last = (int(np.round((end - origin) / step)) for end in (low, high))
    return (origin + step * np.arange(first, last + 1, 1 + (last - first) // points)).round(12) + 0.0


def _on_lattice(axis: RealAxis, at: np.ndarray, part: str) -> tuple[np.ndarray, np.ndarray]:
    """Where to invert for each of `at`, and the probability if it is sure to be 0 or 1; otherwise NaN."""
    steps = (at - axis.origin) / axis.step
    whole = np.abs(steps - np.round(steps)) < TYPED
    steps = np.where(whole, np.round(steps), steps)
    inverted = {"mass": steps, "below": np.floor(steps) + 0.5, "above": np.ceil(steps) - 0.5}[part]
    w = axis.origin + axis.step * inverted
    slack = axis.step / 4
    under = w < axis.low - slack
    over = w > axis.high + slack
    if part == "mass":
        return w, np.where(under | over | ~whole, 0.0, 1.0 if axis.high - axis.low < slack else np.nan)
    return w, np.where(under | over, over == (part == "below"), np.nan)


def round_range(low: float, high: float, points: int) -> np.ndarray:
    """Evenly spaced short decimals that cover the range."""
    spacing = (high - low) / max(points - 1, 1)
    digits = 1 - int(np.floor(np.log10(spacing)))
    spacing = np.ceil(spacing * 10.0**digits) / 10.0**digits
    return (round((low + high - spacing * (points - 1)) / 2, digits) + spacing * np.arange(points)).round(digits)


def _contours(axis: RealAxis, w: np.ndarray, part: str) -> list[Contour]:
    """Few lines that between them pass near every saddle. Of two tails the smaller is summed, for its precision."""
    sizes = axis.exponents(w)
    levelled = np.stack([axis.levelled(sizes, end) for end in (0, -1)], axis=1)
    reachable = ((sizes.argmin(axis=1)[:, None] != [0, len(axis.s) - 1]) | levelled).all(axis=1)
    if tail := part in ("below", "above"):
        sizes = np.where(axis.s == 0, np.inf, sizes - np.log(np.abs(axis.s).clip(1e-300, 1 / (axis.step or 1e-300))))
    # The images are bounded by tilts on both sides of the line, or else by the range of X.
    sizes[:, [0, -1]] = np.where(levelled & np.isfinite([axis.high, axis.low]), sizes[:, [0, -1]], np.inf)
    loss = sizes - sizes.min(axis=1, keepdims=True)
    contours = []
    waiting = reachable
    while waiting.any():
        serves = (loss <= _LOSS) & waiting[:, None]
        score = serves.sum(axis=0) - np.where(serves, loss, 0).max(axis=0) / (2 * _LOSS)
        index = int(np.where(serves[waiting.argmax()], score, -np.inf).argmax())
        summed = ("below" if axis.s[index] > 0 else "above") if tail else part
        contours.append(Contour(axis, index, w[serves[:, index]], summed))
        waiting = waiting & ~serves[:, index]
    return contours


def _along(backend: Backend, contour: Contour, name: str, time: float, part: str) -> Rounds[list[Row]]:
    # The first guess at the result: the tilted distribution is a bump about as wide as its images must be apart.
    breadth = contour.period(1e-3) * {"density": 1, "mass": 1 / (contour.axis.step or 1)}.get(part, abs(contour.c))
    expected = np.exp(-_LOSS) / max(breadth, 1.0 if contour.axis.step else 1e-300)
    allowed = min(backend.accuracy, 1e-2) * max(expected, 1e-9) / 4
    rows = [Row(name, time, at).flagged(ContourTooLong(MOST_POINTS)) for at in contour.w.tolist()]
    while (formula := (yield from contour.formula(backend, time, allowed, part != contour.part))) is not None:
        estimate = yield from backend.estimate(formula, (time,))
        rows = formula.rows(name, (time,), estimate)
        value = estimate.value
        with np.errstate(invalid="ignore"):  # both are infinite where the sum has cancelled to 0
            excess = np.nan_to_num(value.method / np.maximum(backend.accuracy / 2, value.rounding)).max()
        if excess <= 1 or allowed < 1e-16 * expected:
            break
        allowed /= 10 * min(excess, 1e6) if np.nanmax(value.method) < 0.1 else 1e6
    return rows
