"""Parameters that change in time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from hpcstoch.model.identity import Content


@dataclass(frozen=True, eq=False)
class Curve(Content):
    """A number that changes from t = 0 to τ = times[-1], in pieces that are each smooth and monotonic.

    From times[i] to times[i + 1] it is offset + scale·f(omega·t + phase), with these four in pieces[i], and with
    f(x) = x, sin x or tanh(sin x) by `shape`. It is `initial` before t = 0 and `final` from τ on. It may jump at
    any of `times`, 0 and τ included, and at that moment already has its new value.
    """

    shape: Literal["linear", "sine", "tanh"]
    times: np.ndarray  # (pieces + 1,), increasing from 0
    pieces: np.ndarray  # (pieces, 4)
    initial: float
    final: float
    name: str = ""  # keeps a curve whose values are varied apart from any other that happens to equal it

    @classmethod
    def table(cls, times: Sequence[float], values: Sequence[float], tau: float) -> "Curve":
        """Straight lines through points in [0, τ], level beyond them. A time given twice is a jump."""
        t = np.array([0.0, *times, tau])
        v = np.array([values[0], *values, values[-1]], dtype=float)
        lasts = np.flatnonzero(np.diff(t) > 0)
        length = np.diff(t)[lasts]
        pieces = np.stack([v[lasts], np.diff(v)[lasts], 1 / length, -t[lasts] / length], axis=1)
        return cls("linear", np.append(t[lasts], tau), pieces, float(values[0]), float(values[-1]))

    @classmethod
    def linear(cls, tau: float) -> "Curve":
        """From 0 to 1 at a steady pace."""
        return cls.table([0.0, tau], [0.0, 1.0], tau)

    @classmethod
    def tanh(cls, tau: float) -> "Curve":
        """From 0 to 1 as ½[1 + tanh(sin((t/τ − ½)π)) / tanh 1]."""
        if tau == 0:
            return cls.linear(tau)
        return cls("tanh", np.array([0.0, tau]), np.array([[0.5, 0.5 / np.tanh(1), np.pi / tau, -np.pi / 2]]), 0, 1)

    @classmethod
    def sine(cls, period: float, phase: float, tau: float) -> "Curve":
        """sin(2πt/period + phase) until τ, split at its turning points."""
        omega = 2 * np.pi / period
        turns = np.arange((np.pi / 2 - phase) % np.pi / omega, tau, period / 2)
        turns = turns[(turns > 1e-9 * period) & (turns < tau - 1e-9 * period)]
        times = np.unique(np.concatenate([[0.0], turns, [tau]]))
        pieces = np.tile([0.0, 1.0, omega, phase], (len(times) - 1, 1))
        return cls("sine", times, pieces, float(np.sin(phase)), float(np.sin(omega * tau + phase)))

    def __call__(self, t: ArrayLike, before: bool = False) -> np.ndarray:
        """The value at t, or just before t."""
        index, (offset, scale, _, _), x = self._locate(t, before)
        f = x if self.shape == "linear" else np.sin(x) if self.shape == "sine" else np.tanh(np.sin(x))
        return np.where(index < 0, self.initial, np.where(index < len(self.pieces), offset + scale * f, self.final))

    def slope(self, t: ArrayLike, before: bool = False) -> np.ndarray:
        """The time derivative, jumps left out."""
        index, (_, scale, omega, _), x = self._locate(t, before)
        f = 1.0 if self.shape == "linear" else np.cos(x) / (1.0 if self.shape == "sine" else np.cosh(np.sin(x)) ** 2)
        return np.where((index < 0) | (index >= len(self.pieces)), 0.0, scale * omega * f)

    def extremes(self) -> np.ndarray:
        """The values on both sides of each of `times`, in order; the curve is monotonic from one to the next."""
        return np.stack([self(self.times, before=True), self(self.times)], axis=1).ravel()

    def rounding(self) -> float:
        """How far rounding can move a value. A short piece at a late time takes the difference of large numbers."""
        offset, scale, omega, phase = np.abs(self.pieces).T
        return 1e-15 * float((offset + scale * (1 + omega * self.times[1:] + phase)).max(initial=0.0))

    def repeated(self, cycles: int) -> "Curve":
        """This course from 0 to τ so many times over, and then the start of the next."""
        tau = self.times[-1]
        starts = tau * np.arange(cycles)
        times = np.append(np.add.outer(starts, self.times[:-1]), cycles * tau)
        pieces = np.tile(self.pieces, (cycles, 1))
        pieces[:, 3] -= pieces[:, 2] * np.repeat(starts, len(self.pieces))
        return Curve(self.shape, times, pieces, self.initial, float(self(0.0)), self.name)

    def reversed(self) -> "Curve":
        """The curve whose value at t is this one's at τ − t."""
        tau = self.times[-1]
        offset, scale, omega, phase = self.pieces[::-1].T
        pieces = np.stack([offset, scale, -omega, phase + omega * tau], axis=1)
        return Curve(self.shape, tau - self.times[::-1], pieces, self.final, self.initial, self.name)

    def _locate(self, t: ArrayLike, before: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        t = np.asarray(t, dtype=float)
        index = self.times.searchsorted(t, side="left" if before else "right") - 1
        piece = self._columns[:, index]
        return index, piece, piece[2] * t + piece[3]

    @cached_property
    def _columns(self) -> np.ndarray:
        """(4, pieces + 1); the last, of zeros, serves the times outside all pieces."""
        return np.vstack([self.pieces, np.zeros(4)]).T


@dataclass(frozen=True, eq=False)
class Drive(Content):
    """amplitude·curve(t)."""

    amplitude: np.ndarray
    curve: Curve


@dataclass(frozen=True, eq=False)
class Parameter(Content):
    """`base` plus its drives. All their arrays have shape (1,) if it is uniform, or else one entry for each place.

    There are two drives where a sine's phase differs between places, and otherwise at most one.
    """

    base: np.ndarray
    drives: tuple[Drive, ...] = ()

    @classmethod
    def constant(cls, value: ArrayLike) -> "Parameter":
        return cls.of(value, [])

    @classmethod
    def ramp(cls, start: ArrayLike, end: ArrayLike, curve: Curve) -> "Parameter":
        """`start` where the curve is 0 and `end` where it is 1."""
        return cls.driven(start, np.subtract(end, start), curve)

    @classmethod
    def driven(cls, base: ArrayLike, amplitude: ArrayLike, curve: Curve | None) -> "Parameter":
        return cls.of(base, [] if curve is None else [(amplitude, curve)])

    @classmethod
    def of(cls, base: ArrayLike, drives: Sequence[tuple[ArrayLike, Curve]]) -> "Parameter":
        """In its simplest form: uniform if all places are alike, and without drives that have no amplitude."""
        parts = (np.atleast_1d(part) for part in (base, *(amplitude for amplitude, _ in drives)))
        rows = np.array(np.broadcast_arrays(*parts), dtype=float)
        if rows.shape[1] == 0:
            rows = np.zeros((len(rows), 1))
        if (rows == rows[:, :1]).all():
            rows = rows[:, :1].copy()
        found = (Drive(row, curve) for row, (_, curve) in zip(rows[1:], drives, strict=True) if row.any())
        return cls(rows[0], tuple(found))

    @property
    def uniform(self) -> bool:
        return len(self.base) == 1

    @property
    def curves(self) -> list[Curve]:
        return [drive.curve for drive in self.drives]

    def __call__(self, t: ArrayLike, before: bool = False) -> np.ndarray:
        """The values at t, or just before t; shape (*t.shape, 1 or places)."""
        values = self.base + np.zeros((*np.shape(t), 1))
        for drive in self.drives:
            values += drive.amplitude * drive.curve(t, before)[..., None]
        return values

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each place's least and greatest value over all time. With two drives, neither need be reached."""
        low, high = self.base, self.base
        for drive in self.drives:
            levels = drive.curve.extremes()
            ends = drive.amplitude * np.array([[levels.min()], [levels.max()]])
            low = low + ends.min(axis=0)
            high = high + ends.max(axis=0)
        return low, high

    def at(self, places: np.ndarray) -> "Parameter":
        """The parameter of other places, each with the value of the one of this number."""
        if self.uniform:
            return self
        return Parameter.of(self.base[places], [(drive.amplitude[places], drive.curve) for drive in self.drives])

    def scaled(self, factor: float, plus: float = 0.0) -> "Parameter":
        return Parameter.of(plus + factor * self.base, [(factor * d.amplitude, d.curve) for d in self.drives])

    def following(self, curves: Callable[[Curve], Curve]) -> "Parameter":
        """With another curve in the place of each."""
        return Parameter(self.base, tuple(Drive(drive.amplitude, curves(drive.curve)) for drive in self.drives))


ONE = Parameter.constant(1.0)


@dataclass(frozen=True, eq=False)
class Knots(Content):
    """The values through which a curve of straight pieces runs, as things to take derivatives by.

    Raising value k by ε adds ε·directions[k] to the curve. A direction breaks only where the curve does. If its
    `initial` is not 0, it also changes the parameters before t = 0, and so a Gibbs start.
    """

    curve: Curve  # one of `Model.curves`
    directions: tuple[Curve, ...]
