"""Q over all configurations, held so that it cannot overflow and no underflow goes unnoticed."""

import math
from dataclasses import dataclass

import numpy as np

from hpcstoch.planning.protocol import Arrays

_TOP = 600  # the greatest entry is near 2^_TOP, which leaves room to grow in a step and most of the range below
_LOG_FLOOR = -660.0
_FLOOR = math.exp(_LOG_FLOOR)


@dataclass
class Distribution:
    """Q = e^{log_scale}·2^{−_TOP}·vector, and the time that it has reached.

    `envelope` is Q for the real part of s. It is never negative and bounds |Q|, and every error is measured beside it.
    Entries that would underflow are raised to a floor, and what that adds evolves on as `excess`.
    """

    envelope: np.ndarray
    wave: np.ndarray  # Q for a complex s; empty for a real one
    excess: np.ndarray  # empty until something is raised
    log_scale: float = 0.0
    error: float = 0.0  # bounds |wrong − true| / envelope in every configuration, `excess` aside
    time: float = 0.0

    @classmethod
    def from_log(cls, log_weights: np.ndarray, oscillates: bool) -> "Distribution":
        """The normalised distribution with these weights."""
        ones = np.where(np.isfinite(log_weights), 2.0**_TOP, 0.0)
        q = cls(ones, ones.astype(complex) if oscillates else np.empty(0, complex), np.empty(0))
        q.weigh(np.where(np.isfinite(log_weights), log_weights, 0.0), -1.0)
        q.log_scale = -math.log(math.ldexp(q.envelope.sum(), -_TOP))
        return q

    @classmethod
    def unpack(cls, state: Arrays) -> "Distribution":
        return cls(state["envelope"], state["wave"], state["excess"], *state["numbers"].tolist())

    def pack(self) -> Arrays:
        numbers = np.array([self.log_scale, self.error, self.time])
        return {"envelope": self.envelope, "wave": self.wave, "excess": self.excess, "numbers": numbers}

    def weigh(self, x: np.ndarray, s: complex) -> None:
        """Multiply by e^{−s·x}."""
        present = self.envelope > 0
        mantissa, logs = self.split(self.envelope)
        logs -= s.real * x
        peak = logs[present].max()
        half = np.where(present, np.exp(np.clip((logs - peak) / 2, -700.0, 0.0)), 0.0)
        weighed = np.ldexp(mantissa * half, _TOP) * half
        divisor = np.where(present, self.envelope, 1.0)
        if self.wave.size:
            self.wave = self.wave / divisor * weighed * np.exp(-1j * s.imag * x)
        if self.excess.size:
            self.excess = self.excess / divisor * weighed
        self.envelope = np.where(present, np.maximum(weighed, 1e-305), 0.0)
        self.log_scale += peak
        self.error += 4e-16 * (abs(s) * np.abs(x).max() + abs(peak) + 4)
        self.normalise()

    def normalise(self) -> None:
        """Bring the greatest entry back to the top of the range, without rounding."""
        power = math.frexp(self.envelope.max())[1] - _TOP
        if power:
            for vector in (self.envelope, self.wave, self.excess):
                vector *= 2.0**-power
            self.log_scale += power * math.log(2)
        if self.envelope.min() < _FLOOR:
            low = (self.envelope < _FLOOR) & (self.envelope != 0)
            if low.any():
                self.excess = self.excess if self.excess.size else np.zeros_like(self.envelope)
                self.envelope[low] = self.excess[low] = _FLOOR

    @staticmethod
    def split(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Mantissas m and logarithms x such that the vector stands for m·e^{x + log_scale}; x is −inf for zeros."""
        mantissa, power = np.frexp(vector)
        return mantissa, np.where(vector == 0, -np.inf, (power - _TOP) * math.log(2))
