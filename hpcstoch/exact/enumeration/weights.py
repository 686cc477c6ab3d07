"""Q over all configurations, held so that it cannot overflow and no underflow goes unnoticed."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from hpcstoch.exact.enumeration import series
from hpcstoch.planning.protocol import Arrays

ROUNDING = 4e-16  # of one operation on doubles, with a margin
_TOP = 600  # the greatest entry is near 2^_TOP, which leaves room to grow in a step and most of the range below
_FLOOR = math.exp(-660.0)  # far enough above the smallest double that a step cannot lose an entry


def log_totals(logs: np.ndarray, numbers: np.ndarray, size: int) -> np.ndarray:
    """The logarithm of the total weight with each number, from the logarithms of the weights."""
    peaks = np.full(size, -np.inf)
    np.maximum.at(peaks, numbers, logs)
    shares = np.exp(logs - np.nan_to_num(peaks, neginf=0.0)[numbers])
    with np.errstate(divide="ignore"):
        return peaks + np.log(np.bincount(numbers, shares, size))


@dataclass
class Weights:
    """Q = e^{log_scale}·2^{−_TOP}·vector, and the time that it has reached.

    `envelope` is Q for the real part of s. It is never negative and bounds |Q|, and every error is measured beside it.
    Entries that would underflow are raised to a floor, and what that adds evolves on as `excess`.

    For cumulants, Q at the tilt s − δ is e^{Σ logs[n]·δⁿ}·Σ moments[n]·δⁿ. After each step `logs` takes over all that
    is common to the configurations, so the moments stay small and nothing cancels, however much X has grown.
    """

    moments: np.ndarray  # (1 + order, configurations); the first row is the envelope
    wave: np.ndarray  # Q for a complex s; empty for a real one
    excess: np.ndarray  # empty until something is raised
    logs: np.ndarray  # (1 + order,); the first is 0
    log_rounding: np.ndarray  # of each of those
    log_scale: float = 0.0
    error: float = 0.0  # bounds |wrong − true| / envelope in every configuration, `excess` aside
    time: float = 0.0
    spread: float = 0.0  # the greatest scale that X has had in the moments; the nth has the error error·spreadⁿ/n!

    @property
    def envelope(self) -> np.ndarray:
        return self.moments[0]

    @property
    def order(self) -> int:
        return len(self.moments) - 1

    @classmethod
    def from_log(cls, log_weights: np.ndarray, oscillates: bool = False, order: int = 0) -> "Weights":
        """The normalised distribution with these weights."""
        moments = np.zeros((1 + order, len(log_weights)))
        moments[0, np.isfinite(log_weights)] = 2.0**_TOP
        wave = moments[0].astype(complex) if oscillates else np.empty(0, complex)
        q = cls(moments[:1], wave, np.empty(0), np.zeros(1), np.zeros(1))
        q.weigh(np.where(np.isfinite(log_weights), log_weights, 0.0), -1.0)
        q.log_scale = -math.log(math.ldexp(q.envelope.sum(), -_TOP))
        q.moments = moments
        q.logs = np.zeros(1 + order)
        q.log_rounding = np.zeros(1 + order)
        return q

    @classmethod
    def unpack(cls, state: Arrays) -> "Weights":
        logs, rounding = state["logs"]
        return cls(state["envelope"], state["wave"], state["excess"], logs, rounding, *state["numbers"].tolist())

    def pack(self) -> Arrays:
        numbers = np.array([self.log_scale, self.error, self.time, self.spread])
        logs = np.array([self.logs, self.log_rounding])
        return {"envelope": self.moments, "wave": self.wave, "excess": self.excess, "logs": logs, "numbers": numbers}

    def keep(self, wanted: np.ndarray) -> None:
        """Take away the weight of all other configurations."""
        for vector in (self.moments, self.wave, self.excess):
            if vector.size:
                vector *= wanted
        self.normalise()

    def weigh(self, x: np.ndarray, s: complex) -> None:
        """Add x to X, which multiplies Q by e^{−s·x}."""
        if not self.envelope.any():
            return
        self._multiply(-s.real * x)
        if self.wave.size:
            self.wave = self.wave * np.exp(-1j * s.imag * x)
            self.error += ROUNDING * abs(s.imag) * np.abs(x).max()
        if self.order:
            mean = self.envelope @ x / self.envelope.sum()
            self.moments[:] = series.product(self.moments, series.exponential(x - mean, self.order))
            self.logs[1] += mean
        self.normalise()

    def multiply(self, logs: np.ndarray) -> None:
        """By a factor with these logarithms, which may be −inf."""
        self.keep(logs > -np.inf)
        if self.envelope.any():
            self._multiply(np.where(logs > -np.inf, logs, 0.0))
            self.normalise()

    def as_factor(self) -> np.ndarray:
        """The logarithm of each entry, the share of it that is excess, and its error; shape (3, configurations)."""
        mantissa, logs = self.split(self.envelope)
        logs += self.log_scale + np.log(np.where(mantissa > 0, mantissa, 1.0))
        excess = np.abs(self.relative(self.excess)) if self.excess.size else np.zeros(len(logs))
        return np.array([logs, excess, np.full(len(logs), self.error)])

    def times(self, factor: np.ndarray) -> "Weights":
        """The product with what `as_factor` gives."""
        logs, excess, error = factor
        product = copy.deepcopy(self)
        product.multiply(logs)
        product.error += error[0]
        if excess.any():
            product.excess = product.envelope * excess + (np.abs(product.excess) if product.excess.size else 0.0)
        return product

    def relative(self, vector: np.ndarray) -> np.ndarray:
        """A vector over the envelope."""
        return vector / np.where(self.envelope > 0, self.envelope, 1.0)

    def _multiply(self, log_factors: np.ndarray) -> None:
        present = self.envelope > 0
        mantissa, logs = self.split(self.envelope)
        logs += log_factors
        peak = logs[present].max()
        half = np.where(present, np.exp(np.clip((logs - peak) / 2, -700.0, 0.0)), 0.0)
        envelope = np.where(present, np.maximum(np.ldexp(mantissa * half, _TOP) * half, 1e-305), 0.0)
        if self.wave.size:
            self.wave = self.relative(self.wave) * envelope
        if self.excess.size:
            self.excess = self.relative(self.excess) * envelope
        self.moments[:] = self.relative(self.moments) * envelope
        self.log_scale += peak
        self.error += ROUNDING * (np.abs(log_factors).max() + abs(peak) + 4)

    def normalise(self) -> None:
        """Bring the greatest entry back to the top of the range, without rounding, and centre the moments."""
        if not (greatest := self.envelope.max()) > 0:
            return
        if power := math.frexp(greatest)[1] - _TOP:
            for vector in (self.moments, self.wave, self.excess):
                vector *= 2.0 ** (-power // 2)  # by halves, as the whole factor may be beyond the range
                vector *= 2.0 ** (-power - -power // 2)
            self.log_scale += power * math.log(2)
        if self.order:
            totals = self.moments.sum(axis=1) / self.envelope.sum()
            self.spread = max(self.spread, series.scale(np.abs(self.moments).sum(axis=1)))
            self.moments[:] = series.quotient(self.moments, totals[:, None])
            self.logs += series.logarithm(totals)
            self.log_rounding += ROUNDING / 2 * np.abs(self.logs)
        if self.envelope.min() < _FLOOR:
            low = (self.envelope < _FLOOR) & (self.envelope != 0)
            if low.any():
                self.raise_to(_FLOOR * low)

    def raise_to(self, floor: np.ndarray) -> None:
        """Entries below the floor are not known: raise them to it, and count all of their weight as excess."""
        low = self.envelope < floor
        self.excess = self.excess if self.excess.size else np.zeros_like(self.envelope)
        self.envelope[low] = self.excess[low] = floor[low]

    @staticmethod
    def split(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mantissas m and logarithms x such that the vector stands for m·e^{x + log_scale}; x is −inf for zeros."""
        mantissa, power = np.frexp(vector)
        return mantissa, np.where(vector == 0, -np.inf, (power - _TOP) * math.log(2))
