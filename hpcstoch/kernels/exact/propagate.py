"""Products with the generator, and steps in time made of them. Vectors and coefficients are both real or both complex.

`layout` is the tuple (block, entries, slot, weight, passes, plan) of `hpcstoch.solvers.exact.layout`. Its indices are
unsigned, which spares the loops Numba's test for negative indices and lets them vectorize.
"""

import numpy as np

from hpcstoch.kernels.compiler import helper, inline, kernel

_CHUNK = 512  # numbers combined at a time, so that partial sums stay in the first-level cache


@helper
def _tabulate(layout: tuple, coefficients: np.ndarray, table: np.ndarray) -> None:
    _, entries, slot, weight, _, _ = layout
    for row in range(len(table)):
        total = coefficients[0] * 0
        entry = np.uint64(entries[row])
        while entry < entries[row + 1]:
            total += weight[entry] * coefficients[slot[entry]]
            entry += np.uint64(1)
        table[row] = total


@inline
def _one_pass(plan: np.ndarray, p: int, table: np.ndarray, q: np.ndarray, base: np.uint64, out: np.ndarray) -> None:
    where, source, target = np.uint64(plan[p, 0]), np.uint64(plan[p, 1]), base + np.uint64(plan[p, 2])
    if plan[p, 4]:
        for i in range(np.uint64(plan[p, 3])):
            out[target + i] += table[where + i] * q[source + i]
    else:
        rate = table[where]
        for i in range(np.uint64(plan[p, 3])):
            out[target + i] += rate * q[source + i]


@inline
def _four_passes(plan: np.ndarray, p: int, table: np.ndarray, q: np.ndarray, base: np.uint64, out: np.ndarray) -> None:
    """Four passes of one kind over a whole block, with a quarter of the stores."""
    a, b, c, d = np.uint64(plan[p, 0]), np.uint64(plan[p + 1, 0]), np.uint64(plan[p + 2, 0]), np.uint64(plan[p + 3, 0])
    w, x, y, z = np.uint64(plan[p, 1]), np.uint64(plan[p + 1, 1]), np.uint64(plan[p + 2, 1]), np.uint64(plan[p + 3, 1])
    if plan[p, 4]:
        for i in range(np.uint64(plan[p, 3])):
            first = table[a + i] * q[w + i] + table[b + i] * q[x + i]
            out[base + i] += first + table[c + i] * q[y + i] + table[d + i] * q[z + i]
    else:
        ra, rb, rc, rd = table[a], table[b], table[c], table[d]
        for i in range(np.uint64(plan[p, 3])):
            out[base + i] += ra * q[w + i] + rb * q[x + i] + rc * q[y + i] + rd * q[z + i]


@helper
def _multiply(layout: tuple, table: np.ndarray, shift: float, scale: float, q: np.ndarray, out: np.ndarray) -> None:
    """out = scale·(L + shift)·q."""
    block, _, _, _, passes, plan = layout
    for number in range(len(passes) - 1):
        base = np.uint64(number * block)
        for i in range(np.uint64(block)):
            out[base + i] = shift * q[base + i]
        p, stop = passes[number], passes[number + 1]
        while p < stop:
            if p + 3 < stop and plan[p + 3, 3] == block and plan[p + 3, 4] == plan[p, 4]:
                _four_passes(plan, p, table, q, base, out)
                p += 4
            else:
                _one_pass(plan, p, table, q, base, out)
                p += 1
        for i in range(np.uint64(block)):
            out[base + i] *= scale


@helper
def _combine(q: np.ndarray, own: float, weights: np.ndarray, slopes: np.ndarray, out: np.ndarray) -> None:
    """out = own·q + Σ weights[k]·slopes[k]."""
    for start in range(0, len(q), _CHUNK):
        base, count = np.uint64(start), np.uint64(min(_CHUNK, len(q) - start))
        for i in range(count):
            out[base + i] = own * q[base + i]
        for k in range(len(weights)):
            weight = weights[k]
            if weight != 0:
                for i in range(count):
                    out[base + i] += weight * slopes[k, base + i]


@kernel
def tabulate(layout: tuple, coefficients: np.ndarray, table: np.ndarray) -> None:
    _tabulate(layout, coefficients, table)


@kernel
def multiply(layout: tuple, table: np.ndarray, shift: float, scale: float, q: np.ndarray, out: np.ndarray) -> None:
    _multiply(layout, table, shift, scale, q, out)


@kernel
def runge_kutta(
    layout: tuple,
    coefficients: np.ndarray,
    tableau: np.ndarray,
    shift: float,
    step: float,
    q: np.ndarray,
    table: np.ndarray,
    slopes: np.ndarray,
    out: np.ndarray,
) -> None:
    """One explicit step of dq/dt = (L(t) + shift)·q, given each stage's coefficients.

    `tableau` has a row for each stage, then the row of the new q, which goes to out[0], then two rows of error
    estimates, which go to out[1] and out[2].
    """
    stages = len(coefficients)
    for stage in range(stages):
        _combine(q, 1.0, tableau[stage], slopes, out[0])
        _tabulate(layout, coefficients[stage], table)
        _multiply(layout, table, shift, step, out[0], slopes[stage])
    for row in range(3):
        _combine(q, 1.0 if row == 0 else 0.0, tableau[stages + row], slopes, out[row])


@kernel
def exponential(
    layout: tuple, table: np.ndarray, shift: float, step: float, scale: np.ndarray, work: np.ndarray, q: np.ndarray
) -> int:
    """q ← e^{step·(L + shift)}·q by its series, until no term changes any entry beside itself or `scale`."""
    term, following = work[0], work[1]
    for i in range(len(q)):
        term[i] = q[i]
    order, unsettled = 0, 1
    while unsettled:
        order += 1
        _multiply(layout, table, shift, step / order, term, following)
        term, following = following, term
        unsettled = 0
        for i in range(len(q)):
            q[i] += term[i]
            unsettled += abs(term[i].real) + abs(term[i].imag) > 2e-17 * (abs(q[i].real) + scale[i]) + 1e-300
    return order
