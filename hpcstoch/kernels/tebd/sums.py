"""Sums over all configurations of a matrix-product state, weighted window by window. The layout is that of `sweep`."""

import numpy as np

from hpcstoch.kernels.compiler import helper, kernel


@helper
def _normalise(vector: np.ndarray) -> int:
    """Divide by a power of two near the largest entry, and return its exponent."""
    flat = vector.ravel()
    largest = 0.0
    for entry in flat:
        largest = max(largest, abs(entry.real), abs(entry.imag))
    exponent = (np.float64(largest).view(np.int64) >> 52 & 2047) - 1023 if largest > 1e-300 else 0
    scale = np.int64((1023 - exponent) << 52).view(np.float64)
    for i in range(len(flat)):
        flat[i] *= scale
    return int(exponent)


@kernel
def weighted_sum(
    tensors: np.ndarray,
    bonds: np.ndarray,
    carry: np.ndarray,
    pad: int,
    d: int,
    weights: np.ndarray,
    increments: np.ndarray,
    totals: np.ndarray,
    marginals: np.ndarray,
) -> int:
    """totals[n]·2^returned = Σ_z Q(z)·X(z)ⁿ·Π_p weights[p, z], for n = 0 or n = 0, 1, 2; X = Σ_p increments[p, z].

    weights and increments are (windows, configurations). `marginals` is empty, or has that shape and gets the
    weighted distribution of each window, unnormalised.
    """
    windows, count = weights.shape
    reach, inside, widest, orders = len(tensors) - windows, count // d, bonds.max(), len(totals)
    ahead = np.zeros((windows + 1 if len(marginals) else 2, orders, inside, widest), carry.dtype)
    ahead[windows % len(ahead), 0, :, 0] = 1
    through = np.zeros(3, carry.dtype)
    exponent = 0
    for p in range(windows - 1, -1, -1):
        old, new = ahead[(p + 1) % len(ahead)], ahead[p % len(ahead)]
        tensor, inner, outer = tensors[p + reach], bonds[p + reach], bonds[p + reach + 1]
        stride = (outer + pad) & ~pad
        new.ravel()[:] = 0
        for r in range(count):
            state, front, rear, weight = r // inside, r // d, r % inside, weights[p, r]
            for c in range(inner):
                for n in range(orders):
                    through[n] = 0
                    for b in range(outer):
                        through[n] += tensor[(c * d + state) * stride + b] * old[n, front, b]
                new[0, rear, c] += weight * through[0]
                if orders > 1:
                    x = increments[p, r]
                    new[1, rear, c] += weight * (through[1] + x * through[0])
                    new[2, rear, c] += weight * (through[2] + x * (2 * through[1] + x * through[0]))
        exponent += _normalise(new)

    behind = np.zeros((2, inside, widest), carry.dtype)
    for n in range(orders):
        totals[n] = 0
        for states in range(inside):
            for c in range(bonds[reach]):
                behind[0, states, c] = carry[(c * inside + states) * ((bonds[0] + pad) & ~pad)]
                totals[n] += behind[0, states, c] * ahead[0, n, states, c]
    for p in range(len(marginals)):
        left, next_left = behind[p & 1], behind[1 - (p & 1)]
        tensor, inner, outer = tensors[p + reach], bonds[p + reach], bonds[p + reach + 1]
        stride = (outer + pad) & ~pad
        next_left.ravel()[:] = 0
        for r in range(count):
            state, front, rear = r // inside, r // d, r % inside
            marginals[p, r] = 0
            for b in range(outer):
                through[0] = 0
                for c in range(inner):
                    through[0] += left[rear, c] * tensor[(c * d + state) * stride + b]
                next_left[front, b] += weights[p, r] * through[0]
                marginals[p, r] += weights[p, r] * through[0] * ahead[p + 1, 0, front, b]
        _normalise(next_left)
    return exponent
