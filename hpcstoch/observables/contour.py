"""The inverse Laplace transform of G(s) = ⟨e^{−sX}⟩ along one line s = c + iy, by the trapezoidal rule.

The density of X + width·ξ is p(w) = ∫ e^{sw + s²·width²/2} G(s) dy/2π. Dividing the integrand by ±s gives the
probability below w if c > 0, and above w if c < 0. A spacing δy adds the images p(w + mP)·e^{−cmP}, with P = 2π/δy;
Chernoff's bound limits them.

If X has evenly spaced values, G is periodic and the integral runs over one period. It then gives the probability of
the value w. For the tails, w lies halfway between two values, and 2 sinh(s·step/2) takes the place of s.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import erfc, logsumexp

from hpcstoch.observables.formula import Backend, Formula, Reading, Value
from hpcstoch.observables.readouts import exponential_source
from hpcstoch.observables.saddles import Magnitudes, RealAxis
from hpcstoch.planning.protocol import Rounds

MOST_POINTS = 20_000
_MARGIN = 3.0  # added to logarithms of G that are only rough


@dataclass
class Contour:
    """The line through c, for some values of w. Sizes are relative to e^φ(c), the scale of the integrand."""

    axis: RealAxis
    index: int  # of c in the axis
    w: np.ndarray
    part: str  # density, mass, below or above

    def __post_init__(self) -> None:
        self.c = float(self.axis.s[self.index])
        phi = self.axis.exponents(self.w)
        self.log_scale = phi[:, self.index]
        self._rise = phi - self.log_scale[:, None] + _MARGIN
        self._distance = self.axis.s - self.c
        if self.part == "density":
            self._rise = self._rise - np.log(self.axis.width * np.sqrt(2 * np.pi))
        elif self.part != "mass":  # a tail is bounded only by tilts on its own side
            self._rise = np.where(self.axis.s * self.c >= 0, self._rise, np.inf)
        # Past these periods, the images at greater and at lesser w lie where X never is.
        room = np.array([self.axis.high - self.w, self.w - self.axis.low]) + self.axis.step / 4
        self._room = np.where(np.array([[self.part == "below"], [self.part == "above"]]), np.inf, room)
        self._sides = (self._distance < 0, self._distance > 0)

    def period(self, allowed: float) -> float:
        """The least P whose images stay below `allowed`."""
        needs = [(self._rise[:, side] - np.log(allowed / 4)) / np.abs(self._distance[side]) for side in self._sides]
        return float(np.minimum([need.min(axis=1, initial=np.inf) for need in needs], self._room).max())

    def images(self, period: float) -> np.ndarray:
        """A bound on all images, for each w."""
        total = np.zeros(len(self.w))
        for side, room in zip(self._sides, self._room, strict=True):
            fall = np.abs(self._distance[side]) * period
            logs = (self._rise[:, side] - fall - np.log(-np.expm1(-fall))).min(axis=1, initial=np.inf)
            total += np.exp(np.where(period >= room, -np.inf, logs))
        return total

    def beyond(self, y: np.ndarray | float) -> np.ndarray:
        """A bound on the integral from y on, since |G(c + iy)| ≤ G(c)."""
        width = self.axis.width
        if not width:
            return np.zeros_like(y)
        gaussian = np.exp(_MARGIN) * erfc(y * width / np.sqrt(2)) / (width * np.sqrt(2 * np.pi))
        return gaussian if self.part == "density" else gaussian / np.hypot(self.c, y)

    def log_weights(self, y: np.ndarray, spacing: float) -> np.ndarray:
        """The logarithm of what multiplies G(s)·e^{sw} in the sum over y ≥ 0."""
        s = self.c + 1j * y
        weights = (s * self.axis.width) ** 2 / 2 + np.log(np.where(y == 0, 0.5, 1) * spacing / np.pi)
        step = self.axis.step
        outward = s * np.sign(self.c)
        if self.part in ("density", "mass"):
            return weights + np.log(step or 1.0)
        return weights - np.log(2 * np.sinh(outward * step / 2) / step if step else outward)

    def points(self, period: float, allowed: float) -> tuple[np.ndarray, float] | None:
        """The values of y and their spacing, for images at least this far apart; None if they are too many."""
        if step := self.axis.step:
            half = int(np.ceil(np.clip(period / step, 1, 2 * MOST_POINTS))) // 2  # of an odd number round the circle
            spacing = 2 * np.pi / (step * (2 * half + 1))
            return (spacing * np.arange(half + 1), spacing) if half < MOST_POINTS else None
        if not np.isfinite(period):
            return None
        grain = 2.0 ** (np.floor(np.log2(2 * np.pi / period)) - 2)
        spacing = float(grain * np.floor(2 * np.pi / period / grain))
        y = spacing * np.arange(MOST_POINTS)
        y = y[: 1 + np.count_nonzero(self.beyond(y) > allowed)]
        return None if self.beyond(y[-1]) > allowed else (y, spacing)

    def formula(self, backend: Backend, time: float, allowed: float, complement: bool) -> Rounds["Inversion | None"]:
        """The sum whose images and omitted terms are each below `allowed`; None if it is too long.

        Every term up to the Gaussian's end is looked at roughly, because atoms in X make G revive.
        """
        if (points := self.points(self.period(allowed), allowed)) is None:
            return None
        y, spacing = points
        rough = yield from backend.rough(Magnitudes((self.c + 1j * y).tolist(), self.axis.quantity), (time,))
        with np.errstate(invalid="ignore"):  # a term is as large as its error allows
            logs = rough.raw[0] + np.log1p(rough.rounding[0]) - rough.raw[0, 0]
        logs = np.pad(np.nan_to_num(logs, nan=0.0).clip(max=0), 1, mode="edge")
        logs = np.max([logs[:-2], logs[1:-1], logs[2:]], axis=0)  # in case a term sits on a zero of G
        sizes = np.exp(logs + _MARGIN + self.log_weights(y, spacing).real - (self.c * self.axis.width) ** 2 / 2)
        ascending = np.argsort(sizes[1:], kind="stable") + 1
        omitted = ascending[np.cumsum(sizes[ascending]) < allowed]
        neglected = self.images(2 * np.pi / spacing) + self.beyond(y[-1]) + sizes[omitted].sum()
        return Inversion(self, np.delete(y, omitted), spacing, neglected, complement)


class Inversion(Formula):
    """The logarithm of the sum over some y, or of one minus it."""

    logarithmic = True
    growth = None
    method_limit = "cancellation along the contour, as between atoms of the distribution; a larger width helps"

    def __init__(
        self, contour: Contour, y: np.ndarray, spacing: float, neglected: np.ndarray, complement: bool
    ) -> None:
        tilts = contour.c + 1j * y
        centre = complex(contour.c, 2.0 ** np.ceil(np.log2(max(y[-1], spacing))))
        self.sources = tuple(exponential_source(contour.axis.quantity, s, centre) for s in tilts.tolist())
        self.at = contour.w.tolist()
        self.complement = complement
        self._log_weights = contour.log_weights(y, spacing) + np.outer(contour.w, tilts)
        self._log_neglected = contour.log_scale + np.log(neglected.clip(min=1e-300))

    def __call__(self, readings: Sequence[Reading]) -> Value:
        terms = self._log_weights + np.array([reading.log_sum[0] for reading in readings])
        peak = terms.real.max(axis=1)
        total = np.exp(terms - peak[:, None]).real.sum(axis=1)
        size = peak + np.log(np.abs(total))
        positive = total > 0
        if self.complement:
            rest = 1 - total * np.exp(peak)
            size = np.where(rest > 0.5, np.log1p(-total * np.exp(peak)), np.log(np.abs(rest)))
            positive = rest > 0
        errors = np.array([reading.log_error[0] for reading in readings]).clip(max=1e300) + 1e-15 * (1 + np.abs(terms))
        log_rounding = logsumexp(terms.real + np.log(errors), axis=1)
        raw = np.where(positive, size, np.nan)
        rounding = 2e-16 * self.complement + np.exp(log_rounding - size)
        return Value(raw[None], rounding[None], np.exp(self._log_neglected - size)[None])
