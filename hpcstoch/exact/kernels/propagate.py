"""Products with the generator, and steps in time made of them. Vectors and coefficients are both real or both complex.

The generator is a `layout`, the tuple (block, entries, slot, weight, passes, plan, alive, listed):

entries, slot, weight   table[e] = Σ weight·coefficient[slot] over entries[e]:entries[e + 1]
block, passes           the length of a block of the vector; block b takes the passes plan[passes[b]:passes[b + 1]]
plan                    (passes, 5): where in the table, the source's index, the first target in the block, how many,
                        and the table's step, 0 or 1
alive                   for each configuration, whether a path may be in it; empty if it may be in all
listed                  (jumps, 3): where in the table, the source and the target of each jump that no pass makes

Its indices are unsigned, which spares the loops Numba's test for negative indices and lets them vectorize.

A series is a vector with its Taylor coefficients in the tilt, shape (orders, configurations). The generator's tables
and the shift are series too; they may be shorter, and their other coefficients are then 0.
"""

import numpy as np

from hpcstoch.kernels.compiler import helper, inline, kernel

_CHUNK = 512  # numbers combined at a time, so that partial sums stay in the first-level cache
_NEGLIGIBLE = 2e-17  # a tenth of the rounding of a double


@kernel
def tabulate(layout: tuple, coefficients: np.ndarray) -> np.ndarray:
    """The series of tables for a series of coefficients."""
    entries, slot, weight = layout[1:4]
    tables = np.empty((len(coefficients), len(entries) - 1), coefficients.dtype)
    for order in range(len(tables)):
        for row in range(tables.shape[1]):
            total = coefficients[order, 0] * 0
            entry = np.uint64(entries[row])
            while entry < entries[row + 1]:
                total += weight[entry] * coefficients[order, slot[entry]]
                entry += np.uint64(1)
            tables[order, row] = total
    return tables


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


@kernel
def multiply(
    layout: tuple, tables: np.ndarray, shifts: np.ndarray, scale: float, q: np.ndarray, out: np.ndarray
) -> None:
    """out = scale·(L + shift)·q, as a product of series."""
    block, _, _, _, passes, plan, alive, listed = layout
    for order in range(len(q)):
        result = out[order]
        for lower in range(min(order + 1, len(tables))):
            table, source, shift = tables[lower], q[order - lower], shifts[lower]
            for number in range(len(passes) - 1):
                base = np.uint64(number * block)
                if lower == 0:
                    for i in range(np.uint64(block)):
                        result[base + i] = shift * source[base + i]
                elif shift != 0:
                    for i in range(np.uint64(block)):
                        result[base + i] += shift * source[base + i]
                p, stop = passes[number], passes[number + 1]
                while p < stop:
                    if p + 3 < stop and plan[p + 3, 3] == block and plan[p + 3, 4] == plan[p, 4]:
                        _four_passes(plan, p, table, source, base, result)
                        p += 4
                    else:
                        _one_pass(plan, p, table, source, base, result)
                        p += 1
                if lower == min(order, len(tables) - 1):
                    for i in range(np.uint64(block)):
                        result[base + i] *= scale
            factor = scale if lower == min(order, len(tables) - 1) else 1.0
            for jump in range(len(listed)):
                result[listed[jump, 2]] += factor * table[listed[jump, 0]] * source[listed[jump, 1]]
        for i in range(len(alive)):
            result[i] *= alive[i]


@helper
def combine(q: np.ndarray, own: float, weights: np.ndarray, slopes: np.ndarray, out: np.ndarray) -> None:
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
def runge_kutta(
    layout: tuple,
    coefficients: np.ndarray,
    tableau: np.ndarray,
    shifts: np.ndarray,
    step: float,
    q: np.ndarray,
    work: np.ndarray,
) -> None:
    """One explicit step of dq/dt = (L(t) + shift)·q, given each stage's series of coefficients.

    `tableau` has a row for each stage, then the row of the new q, then two rows of error estimates. `work` has a series
    for each of those rows, and ends with the results of the last three.
    """
    stages, flat = len(coefficients), work.reshape(len(work), -1)
    for stage in range(stages):
        combine(q.reshape(-1), 1.0, tableau[stage], flat, flat[stages])
        multiply(layout, tabulate(layout, coefficients[stage, : len(q)]), shifts, step, work[stages], work[stage])
    for row in range(stages, stages + 3):
        combine(q.reshape(-1), 1.0 if row == stages else 0.0, tableau[row], flat, flat[row])


@kernel
def exponential(
    layout: tuple,
    tables: np.ndarray,
    shifts: np.ndarray,
    step: float,
    scale: np.ndarray,
    work: np.ndarray,
    q: np.ndarray,
) -> int:
    """q ← e^{step·(L + shift)}·q by its Taylor series, until no term changes any entry beside itself or `scale`."""
    term, following = work[0], work[1]
    for order in range(len(q)):
        for i in range(q.shape[1]):
            term[order, i] = q[order, i]
    terms, settled = 0, 0
    while settled <= 2 * (len(q) - 1):  # the higher orders of q settle a little later
        terms += 1
        multiply(layout, tables, shifts, step / terms, term, following)
        term, following = following, term
        for order in range(len(q)):
            for i in range(q.shape[1]):
                q[order, i] += term[order, i]
        unsettled = 0
        for i in range(q.shape[1]):
            size = abs(term[0, i].real) + abs(term[0, i].imag)
            unsettled += size > _NEGLIGIBLE * (abs(q[0, i].real) + scale[i]) + 1e-300
        settled = 0 if unsettled else settled + 1
    return terms
