"""The derivatives of ⟨L| sweep |Q⟩ by the entries of the sweep's gates.

Going right, the window takes in Q's tensors and is projected on L's, with no cut. Going back, the same operations
transposed carry the derivative of the result by the window, which meets the windows kept on the way out.
"""

import numpy as np

from hpcstoch.kernels.compiler import kernel
from hpcstoch.tensor.tebd.kernels.lanes import lane, lanes, load, plus, times
from hpcstoch.tensor.tebd.kernels.products import combine_rows, dot, padded, product
from hpcstoch.tensor.tebd.kernels.simd import Pointer, address, aligned, inline, keep_until_here, shift
from hpcstoch.tensor.tebd.kernels.sweep import apply_gate, halved_exponent, take_in
from hpcstoch.tensor.tebd.kernels.tables import Steps, Tape, Wiring


@inline
def _overlap(x: Pointer, y: Pointer, planes: int, plane: int, stride: int) -> float:
    total = lanes(0.0, 0.0, 0.0, 0.0)
    for quartet in range(stride >> 2):
        for b in range(planes):
            at = b * plane + 4 * quartet
            total = plus(total, times(load(shift(x, at)), load(shift(y, at))))
    return (lane(total, 0) + lane(total, 1)) + (lane(total, 2) + lane(total, 3))


@inline
def _back_through_gate(
    out: Pointer,
    derivative: Pointer,
    window: Pointer,
    gate: Pointer,
    rows: Pointer,
    diagonals: tuple[Pointer, Pointer],
    weights: Pointer,
    by_entry: Pointer,
    sizes: tuple[int, int, int, int],
) -> float:
    """From the `derivative` by a gate's output to those by its input `window` and its entries. Returns ⟨L|Q⟩."""
    (count, block, ahead, stride), (before, after), total = sizes, diagonals, 0.0
    for index in range(count // block):
        first = index * block
        for j in range(block):
            column, plane = rows[first + j], count * stride
            source, target = shift(window, column * stride), shift(out, column * stride)
            for i in range(block):
                row, entry = rows[first + i], (first + i) * block + j
                factor = after[row] * before[column]
                overlap = _overlap(shift(derivative, row * stride), source, ahead, plane, stride)
                weights[i], by_entry[entry] = gate[entry] * factor, overlap * factor
                total += weights[i] * overlap
            combine_rows(ahead, stride, target, weights, derivative, plane, block, shift(rows, first))
    return total


@kernel
def sensitivities(
    kets: Tape, bras: Tape, wiring: Wiring, steps: Steps, by_gate: np.ndarray, marginals: np.ndarray
) -> None:
    """For the first sweep of each step. Both tapes hold every sweep, padded to four; `bras` went the other way in time.

    by_gate (steps, classes, blocks·K, K)           gains ∂ ln⟨L| sweep |Q⟩ by each entry of each class of gates
    marginals (steps, windows, configurations)      gains each window's distribution under L·Q as its tilt is applied
    """
    d, (_, windows, count), block, widest = kets.d, marginals.shape, steps.gates.shape[4], padded(kets.chi)
    reach, inside, room = kets.tensors.shape[1] - windows, count // d, kets.tensors.shape[2]
    plane = (widest * count * widest + 7) & ~7
    scratch = np.empty((len(wiring.placement) + 4) * plane + count * (windows + block + 1) + block + 8)
    held = aligned(address(scratch))
    turned, inputs = shift(held, 3 * plane), shift(held, 4 * plane)  # the input of each gate is kept
    befores = shift(inputs, len(wiring.placement) * plane)
    ones, by_entry = shift(befores, windows * count), shift(befores, (windows + 1) * count)
    weights = shift(by_entry, count * block)
    for r in range(count):
        ones[r] = 1.0
    place, first, members = address(wiring.placement), address(wiring.first_gate), address(wiring.members)

    for step in range(len(marginals)):
        kind, index, changes = steps.schedule[step, 0], steps.schedule[step, 1], steps.schedule[step, 2]
        start, half = 2 * step, 2 * (len(marginals) - step) - 1
        ket, bra = address(kets.tensors[start]), address(bras.tensors[half])
        ket_bond, bra_bond = address(kets.bonds[start]), address(bras.bonds[half])
        frame, inverse = address(steps.frames[index, 0]), address(steps.frames[index, 1 + changes])
        gates, tilts = address(steps.gates[kind]), address(steps.tilts[min(kind, len(steps.tilts) - 1)])
        for i in range(kets.carry.shape[2]):
            held[i] = kets.carry[start, 0, i]
        scale = 1.0
        for p in range(windows):
            inner, ahead = ket_bond[p + reach], ket_bond[p + reach + 1]
            stride, rank, tensor = padded(bra_bond[p]), bra_bond[p + 1], shift(ket, (p + reach) * room)
            before, out = shift(befores, p * count), shift(held, plane)
            for r in range(count):
                before[r] = inverse[p * count + r] * tilts[wiring.tilt_class[p] * count + r] * scale
            take_in(shift(inputs, first[p] * plane), tensor, held, d, inner, ahead, padded(ahead), inside * stride)
            for g in range(first[p], first[p + 1]):
                gate, rows = shift(gates, place[2 * g] * count * block), shift(members, place[2 * g + 1] * count)
                last, earlier = g + 1 == first[p + 1], before if g == first[p] else ones
                target, after = (out, shift(frame, p * count)) if last else (shift(inputs, (g + 1) * plane), ones)
                sizes = count, block, ahead, stride
                apply_gate(target, shift(inputs, g * plane), gate, rows, rows, earlier, after, weights, sizes)
            size, kept = d * stride, padded(rank)
            for k in range(kept):
                for i in range(size):
                    turned[i * kept + k] = bra[p * room + k * size + i] if k < rank else 0.0
            product(ahead * inside, kept, held, out, turned, (kept, size, 1, kept), size, False)
            scale = halved_exponent(dot(held, held, ahead * inside * kept))[1]

        rank, kept, ends = bra_bond[windows], padded(bra_bond[windows]), ket_bond[windows + reach]
        for i in range(ends * inside * kept):
            held[i] = 0.0
        for a in range(rank):
            for states in range(inside):
                mirrored = a * inside + wiring.reverse[states] // d
                held[states * kept + a] = bras.carry[half, 0, mirrored * padded(ends)]
        scale = 1.0
        for p in range(windows - 1, -1, -1):
            inner, ahead = ket_bond[p + reach], ket_bond[p + reach + 1]
            stride, rank, tensor = padded(bra_bond[p]), bra_bond[p + 1], shift(ket, (p + reach) * room)
            derivative, other, size = shift(held, plane), shift(held, 2 * plane), d * stride
            strides = size, padded(rank), 1, size
            product(ahead * inside, size, derivative, held, shift(bra, p * room), strides, rank, False)
            for g in range(first[p + 1] - 1, first[p] - 1, -1):
                gate, rows = shift(gates, place[2 * g] * count * block), shift(members, place[2 * g + 1] * count)
                earlier = shift(befores, p * count) if g == first[p] else ones
                diagonals = earlier, shift(frame, p * count) if g + 1 == first[p + 1] else ones
                window, sizes = shift(inputs, g * plane), (count, block, ahead, stride)
                total = _back_through_gate(other, derivative, window, gate, rows, diagonals, weights, by_entry, sizes)
                target = shift(address(by_gate), (step * by_gate.shape[1] + place[2 * g]) * count * block)
                for i in range(count * block):
                    by_entry[i] /= total
                    target[i] += by_entry[i]
                for corner in range(0, count if g == first[p] else 0, block):
                    for i in range(corner, corner + block):
                        for j in range(block):
                            marginals[step, p, rows[corner + j]] += by_entry[i * block + j] * gate[i * block + j]
                derivative, other = other, derivative
            scale, span, outer = halved_exponent(total * total)[1], inside * stride, padded(ahead)
            for c in range(inner):
                for state in range(d):
                    for b in range(ahead):
                        turned[(c * ahead + b) * d + state] = tensor[(c * d + state) * outer + b] * scale
            product(inner, span, held, turned, derivative, (span, ahead * d, 1, span), ahead * d, False)
    keep_until_here((scratch, kets, bras))
