"""Sums over all configurations of matrix-product states, weighted window by window."""

import numpy as np

from hpcstoch.kernels.compiler import kernel
from hpcstoch.tensor.tebd.kernels.products import padded, product
from hpcstoch.tensor.tebd.kernels.simd import Pointer, address, inline, keep_until_here, shift
from hpcstoch.tensor.tebd.kernels.sweep import halved_exponent
from hpcstoch.tensor.tebd.kernels.tables import Tape


@inline
def _normalise(vector: Pointer, size: int, step: int) -> int:
    """Divide by a power of two near the largest of the entries 0, step, 2·step, …, and return its exponent."""
    largest, i = 0.0, 0
    while i < size:
        largest, i = max(largest, abs(vector[i].real), abs(vector[i].imag)), i + step
    exponent = 2 * halved_exponent(largest)[0] if largest > 1e-300 else 0
    scale = np.int64((1023 - exponent) << 52).view(np.float64)
    for i in range(size):
        vector[i] *= scale
    return exponent


@inline
def _weigh(new: Pointer, through: Pointer, weight: complex, series: Pointer, terms: int, exponential: bool) -> None:
    """new += weight·through·(1 + series[0]·ε + …). Unless `exponential`, the series multiplies only through[0]."""
    new[0] += weight * through[0]
    for n in range(1, terms):
        total = through[n] + series[n - 1] * through[0]
        for m in range(1, n if exponential else 0):
            total += series[m - 1] * through[n - m]
        new[n] += weight * total


@kernel
def weighted_sums(
    tape: Tape,
    chosen: np.ndarray,
    weights: np.ndarray,
    series: np.ndarray,
    exponential: bool,
    totals: np.ndarray,
    marginals: np.ndarray,
) -> int:
    """For each state i, totals[i, n, k] is the coefficient of εⁿ in Σ_z Q_k(z)·Π_p weights[p, z]·(1 + x_p(z)).

    Here x_p = Σ_n series[p, z, n − 1]·εⁿ. Unless `exponential`, Π_p (1 + x_p) is cut to 1 + Σ_p x_p. Each state's
    totals are divided by a power of two, and the last exponent is returned.

    chosen (states, 2)                      which of the weights and which of the series each state takes
    weights (·, windows, configurations), series (·, windows, configurations, terms − 1)
    marginals (windows, configurations)     gets the last state's weighted distributions, unnormalised; may be empty
    """
    (_, windows, count), d, pad, terms = weights.shape, tape.d, tape.pad, totals.shape[1]
    reach, inside, middle = tape.tensors.shape[1] - windows, count // d, count // d // d
    row, part = inside * terms, padded(middle * terms)
    room = tape.chi * row + 4  # ahead[p] is [bond][the w − 1 sites before it][term]; a product may read past its end
    ahead = np.zeros((windows + 1 if len(marginals) else 2, room), tape.carry.dtype)
    products = np.empty(tape.chi * part, tape.carry.dtype)
    through, exponent = address(products), 0
    for i in range(len(chosen)):
        tensors, bonds, exponent = tape.tensors[i], tape.bonds[i], 0
        old = shift(address(ahead), windows % len(ahead) * room)
        for j in range(room):
            old[j] = j < row and j % terms == 0
        for p in range(windows - 1, -1, -1):
            new = shift(address(ahead), (p if len(marginals) else p & 1) * room)
            inner, outer = bonds[p + reach], bonds[p + reach + 1]
            stride, tensor = (outer + pad) & ~pad, shift(address(tensors), (p + reach) * tensors.shape[1])
            weight = shift(address(weights), (chosen[i, 0] * windows + p) * count)
            factors = shift(address(series), (chosen[i, 1] * windows + p) * count * (terms - 1))
            for j in range(inner * row):
                new[j] = 0
            for state in range(d):
                front, strides = shift(old, state * middle * terms), (part, d * stride, 1, row)
                product(inner, part, through, shift(tensor, state * stride), front, strides, outer, False)
                for between in range(middle):
                    for rear in range(between * d, between * d + d):
                        r = state * inside + rear
                        for c in range(inner):
                            target = shift(new, c * row + rear * terms)
                            source = shift(through, c * part + between * terms)
                            _weigh(target, source, weight[r], shift(factors, r * (terms - 1)), terms, exponential)
            exponent += _normalise(new, inner * row, terms)
            old = new
        stride = (bonds[0] + pad) & ~pad
        for n in range(terms):
            for k in range(totals.shape[2]):
                totals[i, n, k] = 0
                for j in range(bonds[reach] * inside):
                    totals[i, n, k] += tape.carry[i, k, j * stride] * old[j * terms + n]

    last = len(chosen) - 1
    behind, bonds = np.zeros((2, tape.chi, inside), tape.carry.dtype), tape.bonds[last]
    for j in range(bonds[reach] * inside):
        address(behind)[j] = tape.carry[last, 0, j * ((bonds[0] + pad) & ~pad)]
    for p in range(len(marginals)):
        left, next_left = behind[p & 1], behind[1 - (p & 1)]
        entries, inner, outer = tape.tensors[last, p + reach], bonds[p + reach], bonds[p + reach + 1]
        stride = (outer + pad) & ~pad
        for j in range(outer * inside):
            address(next_left)[j] = 0
        for r in range(count):
            state, front_states, rear = r // inside, r // d, r % inside
            marginals[p, r] = 0
            for b in range(outer):
                through[0] = 0
                for c in range(inner):
                    through[0] += left[c, rear] * entries[(c * d + state) * stride + b]
                through[0] *= weights[chosen[last, 0], p, r]
                next_left[b, front_states] += through[0]
                marginals[p, r] += through[0] * ahead[p + 1, b * row + front_states * terms]
        _normalise(address(next_left), outer * inside, 1)
    keep_until_here((ahead, products, behind))
    return exponent
