"""A long stretch under a constant generator, by squaring its propagator: the work grows only as the logarithm of t.

Every entry is a sum of positive terms, so each keeps a small relative error. But a squaring would double the error of
the column sums, and in the end there would be one rounding for every jump. So the amount by which each column's sum
exceeds 1 is carried by itself, and the columns are scaled to it.
"""

import math
import operator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import identity

from hpcstoch.exact.enumeration import series
from hpcstoch.exact.enumeration.jumps import Entries, Matrix
from hpcstoch.exact.enumeration.weights import ROUNDING, Weights

_FIRST_STEP = 0.25  # in jumps
_TERMS = 16  # of its Taylor series: the rest is below 1e-24
_FEWEST_SQUARINGS = 8  # so that no first step needs more jumps than that to cross the lattice
# Entries are kept between these binary exponents, so that no product leaves the range.
_TOP = 400
_BOTTOM = -500
_UNSURE = 2.0 ** (_BOTTOM - _TOP + 50)  # beside the greatest entry: what was dropped may have added up to this
_SHAKE = 4 * ROUNDING  # a second run changes the rates at random by this much, and so shows what rounding does
_MARGIN = 4.0  # on the difference between the two runs


@dataclass
class _Propagator:
    """2^power · e^{Σ logs[n]·δⁿ} · Σ matrices[n]·δⁿ."""

    matrices: np.ndarray
    power: int
    logs: np.ndarray
    log_rounding: np.ndarray
    error: float = 0.0

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The product with a series of vectors, over 2^_TOP."""
        return series.product(self.matrices * 2.0 ** (-_TOP // 2), vectors, np.matmul) * 2.0 ** (-_TOP // 2)


def square(matrix: Matrix, q: Weights, s: complex, end: float) -> None:
    """Take q to `end`. The matrix is on the configurations that q can reach."""
    members = matrix.members
    now = np.array([q.time])
    duration = end - q.time
    moments = q.moments[:, members]
    runs = []
    start = moments[0] / moments[0].sum()
    for shake in (_SHAKE, 0.0):
        real = _propagator(matrix, _shaken(matrix.entries(now, s.real, q.order), shake), duration, start)
        wave = np.empty(0, complex)
        if q.wave.size:
            own = _propagator(matrix, _shaken(matrix.entries(now, s, 0), shake), duration, start)
            wave = own.times(q.wave[None, members])[0] * 2.0 ** max(own.power - real.power, -1000)
            real.error += own.error
        runs.append((real.times(moments), wave, real.power, real.logs))
    (shaken, shaken_wave, shaken_power, shaken_logs), (new, wave, _, _) = runs
    floor = np.zeros(len(q.envelope))
    floor[members] = _UNSURE * moments[0].max()
    scale = np.maximum(new[0], floor[members] / ROUNDING)
    factor = 2.0 ** np.clip(shaken_power - real.power, -99, 99)
    moved = (np.abs(shaken[0] * factor - new[0]) / scale).max()
    if q.wave.size:
        moved = max(moved, (np.abs(shaken_wave * factor - wave) / scale).max())
        q.wave[members] = wave
    if q.excess.size:
        q.excess[members] = real.times(q.excess[None, members])[0]
    q.moments[:, members] = new
    q.time = end
    q.log_scale += (real.power + _TOP) * math.log(2)
    q.logs += real.logs
    q.log_rounding += real.log_rounding + _MARGIN * np.abs(shaken_logs - real.logs)
    q.error += real.error + _MARGIN * moved + ROUNDING * abs(q.log_scale)
    if (q.envelope < floor).any():
        q.raise_to(floor)
    q.normalise()


def _shaken(entries: Entries, shake: float) -> Entries:
    noise = np.random.default_rng(0).uniform(-shake, shake, entries.rates.shape)
    return entries._replace(rates=entries.rates * (1 + noise))


def _propagator(matrix: Matrix, entries: Entries, duration: float, start: np.ndarray) -> _Propagator:
    """e^{duration·L}. Its moments are centred for paths from the distribution `start`."""
    generator = matrix.matrices(entries)
    growth = matrix.column_sums(entries)
    norm = abs(generator[0]).sum(axis=0).max()
    squarings = max(math.ceil(math.log2(max(duration * norm / _FIRST_STEP, 1))), _FEWEST_SQUARINGS)
    matrices, surplus = _first_step(generator, growth, duration / 2**squarings)
    result = _Propagator(matrices, 0, np.zeros(len(matrices)), np.zeros(len(matrices)))
    sure = np.ones(matrix.size, bool)
    for left in range(squarings, -1, -1):
        matrices = result.matrices
        if sure.any():
            sums = matrices[0].sum(axis=0) * 2.0**result.power
            matrices[0][:, sure] *= (1 + surplus[sure]) / sums[sure]
            surplus = np.where(sure, surplus, sums - 1)
        if len(matrices) > 1:
            totals = matrices.sum(axis=1) @ start
            sizes = np.abs(matrices).sum(axis=1) @ start
            matrices[:] = series.quotient(matrices, totals[:, None, None] / totals[0])
            result.logs += series.logarithm(totals)
            result.log_rounding[1:] += ROUNDING * (sizes / sizes[0] + np.abs(result.logs))[1:]
        power = math.frexp(np.abs(matrices[0]).max())[1] - _TOP
        matrices *= 2.0**-power
        matrices[np.abs(matrices) < 2.0**_BOTTOM] = 0.0
        result.power += power
        if left == 1:  # the time that paths spend in each configuration, judged at the midpoint
            shares = np.abs(matrices[0]).sum(axis=0) * (np.abs(matrices[0]) @ start)
            gained = duration * (np.abs(growth) @ shares) / shares.sum() if shares.any() else duration * norm
            result.error = ROUNDING * (squarings + _TERMS) * (math.sqrt(matrix.size) + gained / _MARGIN)
        if left:
            sure = sure & (abs(result.power + _TOP) < 60)
            if sure.any():  # 1 + surplus is a column sum only while that is not far from 1
                sure = np.abs(surplus) + np.abs(surplus) @ np.abs(matrices[0]) * 2.0**result.power < 0.5
                surplus = surplus + surplus @ matrices[0] * 2.0**result.power
            result.matrices = series.product(matrices, matrices, np.matmul)
            result.power = 2 * result.power
            result.logs = 2 * result.logs
            result.log_rounding = 2 * result.log_rounding
    return result


def _first_step(generator: list, growth: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The series of e^{step·L}, and its column sums less 1, given those of L."""
    shift = -generator[0].diagonal().real.min()
    term = np.zeros((len(generator), *generator[0].shape), generator[0].dtype)
    np.fill_diagonal(term[0], math.exp(-shift * step))
    total = term.copy()
    surplus = np.zeros_like(growth)
    shifted = [generator[0] + shift * identity(len(growth), format="csr"), *generator[1:]]
    for n in range(1, 1 + _TERMS):
        term = series.product(shifted, term, operator.matmul) * (step / n)
        total += term
        surplus += (growth := growth * (step / n))
        growth = growth @ generator[0]
    return total, surplus
