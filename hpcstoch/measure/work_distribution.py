"""Densities and tail probabilities of the work: choosing the contours, and tightening them until they suffice."""

import numpy as np

from hpcstoch.measure.contour import MOST_POINTS, Contour
from hpcstoch.measure.formula import Backend
from hpcstoch.measure.kinds import WorkDistribution
from hpcstoch.measure.saddles import RealAxis
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.planning.rows import Row
from hpcstoch.problem.process import Process

_LOSS = 2.0  # a contour serves the w for which its integrand is at most e^_LOSS times that at their own saddle


def distribution_rows(
    backend: Backend, process: Process, name: str, wanted: WorkDistribution, time: float
) -> Rounds[list[Row]]:
    axis = RealAxis(backend, process, time, wanted.width)
    if wanted.at is None:
        low, high = yield from axis.span(wanted.decades * np.log(10))
        w = _round_range(low, high, wanted.points)
    else:
        w = np.array(wanted.at)
    yield from axis.surround(w)
    contours = _contours(axis, np.unique(w), wanted.part == "density")
    found = yield from together(_along(backend, contour, name, time, wanted.part) for contour in contours)
    rows = {row.at: row for some in found for row in some}
    far = "w is too far outside the range of W for this width"
    return [rows.get(at) or Row(name, time, at).flagged(far) for at in w.tolist()]


def _round_range(low: float, high: float, points: int) -> np.ndarray:
    """Evenly spaced short decimals that cover the range."""
    spacing = (high - low) / max(points - 1, 1)
    digits = 1 - int(np.floor(np.log10(spacing)))
    spacing = np.ceil(spacing * 10.0**digits) / 10.0**digits
    return (round((low + high - spacing * (points - 1)) / 2, digits) + spacing * np.arange(points)).round(digits)


def _contours(axis: RealAxis, w: np.ndarray, density: bool) -> list[Contour]:
    """Few lines that between them pass near every saddle. Of two tails the smaller is summed, for its precision."""
    sizes = axis.exponents(w)
    reachable = (sizes.argmin(axis=1) > 0) & (sizes.argmin(axis=1) < len(axis.s) - 1)
    if not density:
        sizes = np.where(axis.s == 0, np.inf, sizes - np.log(np.abs(axis.s).clip(min=1e-300)))
    sizes[:, [0, -1]] = np.inf  # the images are bounded by tilts on both sides of the line
    loss = sizes - sizes.min(axis=1, keepdims=True)
    contours, waiting = [], reachable
    while waiting.any():
        serves = (loss <= _LOSS) & waiting[:, None]
        score = serves.sum(axis=0) - np.where(serves, loss, 0).max(axis=0) / (2 * _LOSS)
        index = int(np.where(serves[waiting.argmax()], score, -np.inf).argmax())
        part = "density" if density else "below" if axis.s[index] > 0 else "above"
        contours.append(Contour(axis, index, w[serves[:, index]], part))
        waiting = waiting & ~serves[:, index]
    return contours


def _along(backend: Backend, contour: Contour, name: str, time: float, part: str) -> Rounds[list[Row]]:
    # The first guess at the result: the tilted distribution is a bump about as wide as its images must be apart.
    expected = np.exp(-_LOSS) / (contour.period(1e-3) * (1 if part == "density" else abs(contour.c)) + 1e-300)
    allowed = min(backend.accuracy, 1e-2) * max(expected, 1e-9) / 4
    far = f"width is too small for the range of W: the contour would need over {MOST_POINTS:,} points"
    rows = [Row(name, time, at).flagged(far) for at in contour.w.tolist()]
    while (formula := (yield from contour.formula(backend, time, allowed, part != contour.part))) is not None:
        estimate = yield from backend.estimate(formula, (time,))
        rows, value = formula.rows(name, (time,), estimate), estimate.value
        excess = np.nan_to_num(value.method / np.maximum(backend.accuracy / 2, value.rounding)).max()
        if excess <= 1 or allowed < 1e-16 * expected:
            break
        allowed /= 10 * min(excess, 1e6) if np.nanmax(value.method) < 0.1 else 1e6
    return rows
