"""Runge–Kutta steps of given lengths, and the same steps transposed, which give their derivatives exactly.

`coefficients` is (steps, stages, coefficients). `tableau` has a row for each stage and then that of the new vector.
"""

import math

import numpy as np

from hpcstoch.exact.kernels.propagate import combine, multiply, tabulate
from hpcstoch.kernels.compiler import helper, kernel

_LEAST_POWER = -1000  # of two, whose reciprocal is safely finite


@helper
def _divide(vector: np.ndarray, divisor: float, out: np.ndarray) -> None:
    """A quotient may be compiled as a product with the reciprocal, which for a subnormal divisor is infinite."""
    mantissa, power = math.frexp(divisor)
    if power > _LEAST_POWER:
        for i in range(len(vector)):
            out[i] = vector[i] / divisor
    else:
        for i in range(len(vector)):
            out[i] = math.ldexp(vector[i], -power) / mantissa


@helper
def _rescale(vector: np.ndarray) -> float:
    """Divide by the sum of the entries' sizes, and return that."""
    total = 0.0
    for i in range(len(vector)):
        total += abs(vector[i])
    if total > 0:
        _divide(vector, total, vector)
    return total


@helper
def _transposed(
    layout: tuple, table: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray, sums: np.ndarray
) -> None:
    """out = Lᵀ·left, and sums = the derivatives of left·L·right by the entries of the table."""
    block, _, _, _, passes, plan, alive, listed = layout
    out[:] = 0.0
    sums[:] = 0.0
    for number in range(len(passes) - 1):
        for p in range(passes[number], passes[number + 1]):
            where = np.uint64(plan[p, 0])
            source = np.uint64(plan[p, 1])
            count = np.uint64(plan[p, 3])
            target = np.uint64(number * block) + np.uint64(plan[p, 2])
            if plan[p, 4]:
                for i in range(count):
                    out[source + i] += table[where + i] * left[target + i]
                for i in range(count):
                    sums[where + i] += left[target + i] * right[source + i]
            else:
                rate = table[where]
                total = 0.0
                for i in range(count):
                    out[source + i] += rate * left[target + i]
                    total += left[target + i] * right[source + i]
                sums[where] += total
    for jump in range(len(listed)):
        where = listed[jump, 0]
        source = listed[jump, 1]
        target = listed[jump, 2]
        out[source] += table[where] * left[target]
        sums[where] += left[target] * right[source]
    for i in range(len(alive)):
        out[i] *= alive[i]


@helper
def _add_flows(layout: tuple, sums: np.ndarray, flows: np.ndarray) -> None:
    entries, slot, weight = layout[1:4]
    for row in range(len(sums)):
        entry = np.uint64(entries[row])
        while entry < entries[row + 1]:
            flows[slot[entry]] += weight[entry] * sums[row]
            entry += np.uint64(1)


@kernel
def flows_between(layout: tuple, left: np.ndarray, right: np.ndarray, flows: np.ndarray) -> None:
    """Add left·weight·right to the flow of each coefficient."""
    table = np.zeros(len(layout[1]) - 1)
    sums = np.empty(len(layout[1]) - 1)
    _transposed(layout, table, left, right, np.empty(len(left)), sums)
    _add_flows(layout, sums, flows)


@kernel
def forwards(
    layout: tuple,
    coefficients: np.ndarray,
    tableau: np.ndarray,
    step: float,
    q: np.ndarray,
    inputs: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Advance q, keeping each stage's vector in `inputs`. After each step q is divided by its `gains`."""
    stages = coefficients.shape[1]
    shifts = np.zeros(1)
    slopes = np.empty((stages, len(q)))
    for n in range(len(coefficients)):
        for stage in range(stages):
            combine(q, 1.0, tableau[stage], slopes, inputs[n, stage])
            tables = tabulate(layout, coefficients[n, stage : stage + 1])
            multiply(layout, tables, shifts, step, inputs[n, stage : stage + 1], slopes[stage : stage + 1])
        combine(inputs[n, 0], 1.0, tableau[stages], slopes, q)
        gains[n] = _rescale(q)


@kernel
def backwards(
    layout: tuple,
    coefficients: np.ndarray,
    tableau: np.ndarray,
    step: float,
    left: np.ndarray,
    inputs: np.ndarray,
    gains: np.ndarray,
    flows: np.ndarray,
) -> None:
    """Take `left` back through those steps, so that left·q stays the same. `flows` gains ∂(left·q)/∂coefficients."""
    stages = coefficients.shape[1]
    sums = np.empty(len(layout[1]) - 1)
    weights = np.empty(stages)
    slopes = np.empty((stages, len(left)))
    mixed = np.empty(len(left))
    for n in range(len(coefficients) - 1, -1, -1):
        _divide(left, gains[n], left)
        for stage in range(stages - 1, -1, -1):
            for later in range(stages):
                weights[later] = step * tableau[later, stage]
            combine(left, step * tableau[stages, stage], weights, slopes, mixed)
            table = tabulate(layout, coefficients[n, stage : stage + 1])[0]
            _transposed(layout, table, mixed, inputs[n, stage], slopes[stage], sums)
            _add_flows(layout, sums, flows[n, stage])
        weights[:] = 1.0
        combine(left, 1.0, weights, slopes, mixed)
        left[:] = mixed
