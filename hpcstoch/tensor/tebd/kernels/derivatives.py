"""The parts of a sweep that carry derivatives by the tilt.

The state is a series Q₀ + εQ₁ + ε²Q₂ + …. Its orders share all tensors, and differ only in the window, so every
cut keeps what all of them need. That holds even where Q₀ has a lower rank than its derivatives, as in equilibrium.
"""

import numpy as np

from hpcstoch.tensor.tebd.kernels.products import combine_rows, dot, large_gram
from hpcstoch.tensor.tebd.kernels.simd import Pointer, inline, shift
from hpcstoch.tensor.tebd.kernels.truncation import NOTHING

_EMPHASIS = 0.1  # of each derivative in a cut, against the state itself; from 0.01 to 1 does about equally well


@inline
def apply_series(
    out: Pointer,
    window: Pointer,
    series: tuple[tuple[Pointer, int], tuple[Pointer, int]],
    rows: Pointer,
    configurations: Pointer,
    diagonals: tuple[Pointer, Pointer],
    scratch: tuple[Pointer, Pointer],
    sizes: tuple[int, int, int, int, int],
) -> None:
    """out = diag(after)·gate·diag(tilt·before)·window in all orders. `series`: gate and tilt, with their lengths."""
    ((entries, gate_orders), (factors, tilt_orders)), (before, after), (weights, picks) = series, diagonals, scratch
    orders, count, block, ahead, stride = sizes
    depth = min(orders, gate_orders + tilt_orders - 1)
    for index in range(count // block):
        first = index * block
        for i in range(first, first + block):
            for k in range(depth):
                for j in range(block):
                    column, total = configurations[first + j], 0.0
                    for m in range(max(0, k - tilt_orders + 1), min(k + 1, gate_orders)):
                        total += entries[(m * count + i) * block + j] * factors[(k - m) * count + column]
                    weights[k * block + j] = total * after[configurations[i]] * before[column]
                    picks[k * block + j] = rows[first + j] - k * ahead * count
            for k in range(orders):
                row = shift(out, (k * ahead * count + rows[i]) * stride)
                source = shift(window, k * ahead * count * stride)
                combine_rows(ahead, stride, row, weights, source, count * stride, min(k + 1, depth) * block, picks)


@inline
def joint_gram(
    gram: Pointer, spare: Pointer, parts: Pointer, window: Pointer, orders: int, size: int, columns: int
) -> float:
    """The Gram matrix of `parts` of all orders of the window, each weighted by its size. Returns the first's square."""
    volume = size * columns
    square = dot(window, window, volume)
    large_gram(gram, parts, size, columns)
    for k in range(1, orders):
        whole = shift(window, k * volume)
        weight = _EMPHASIS * square / max(dot(whole, whole, volume), NOTHING * (1 + square))
        large_gram(spare, shift(parts, k * volume), size, columns)
        for i in range(size * size):
            gram[i] += weight * spare[i]
    return square


@inline
def recentre(carry: Pointer, plane: int, size: int, orders: int, logs: Pointer, scratch: Pointer) -> None:
    """Divide by the series that makes all higher orders orthogonal to the first, and add its logarithm to `logs`.

    This takes the cumulants out as they grow, so that what remains is bounded in time and nothing cancels.
    """
    overlaps, own = scratch, shift(scratch, orders)
    inverse = 1 / (dot(carry, carry, size) + NOTHING)
    for k in range(1, orders):
        target = shift(carry, k * plane)
        own[k] = overlaps[k] = dot(carry, target, size) * inverse
        for j in range(1, k + 1):
            source, overlap = shift(carry, (k - j) * plane), overlaps[j]
            for i in range(size):
                target[i] -= overlap * source[i]
        for j in range(1, k):
            own[k] -= own[j] * overlaps[k - j] * j / np.float64(k)
        logs[k] += own[k]
