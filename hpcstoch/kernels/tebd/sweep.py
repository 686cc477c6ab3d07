"""Second-order time steps: local gates swept to the right, then to the left.

A window of w sites slides along the line. At each stop it takes in one site, is multiplied by its gates, and gives
up its last site as an isometry, so the state stays exactly canonical although the gates are not unitary. The sweep
back is the same code on the mirrored line. With a and b the bonds behind and ahead of the window:

    carry     [b][states of w − 1 sites][a]     the site furthest behind varies fastest
    window    [b][states of w sites][a]
    a tensor  [bond towards the window][state][bond away from it]

The last index is padded with zeros. Between steps the carry holds the first w − 1 sites.
"""

import numpy as np

from hpcstoch.kernels.compiler import inline, kernel
from hpcstoch.kernels.tebd.products import product, row_product
from hpcstoch.kernels.tebd.simd import Pointer, address, keep_until_here, shift
from hpcstoch.kernels.tebd.truncation import orthonormalise, pivoted_cholesky


@inline
def _halved_exponent(square: float) -> tuple[int, float]:
    """(e, 2⁻ᵉ) with 2ᵉ near √square. Scaling by powers of two is exact, so the norm gathers no rounding."""
    exponent = ((np.float64(square).view(np.int64) >> 52 & 2047) - 1023) >> 1
    return int(exponent), np.int64((1023 - exponent) << 52).view(np.float64)


@inline
def _apply_gate(
    out: Pointer,
    window: Pointer,
    gate: Pointer,
    rows: Pointer,
    configurations: Pointer,
    before: Pointer,
    after: Pointer,
    weights: Pointer,
    sizes: tuple[int, int, int, int],
) -> None:
    """out = diag(after)·gate·diag(before)·window, for a gate of blocks that each mix a few configurations."""
    count, block, ahead, stride = sizes
    for index in range(count // block):
        first = index * block
        for i in range(first, first + block):
            for j in range(block):
                weights[j] = gate[i * block + j] * after[configurations[i]] * before[configurations[first + j]]
            for b in range(ahead):
                target = shift(out, (b * count + rows[i]) * stride)
                source = shift(window, b * count * stride)
                row_product(stride, target, weights, source, (0, 0, 1, stride), block, shift(rows, first), False)


@inline
def _mirror(
    carry: Pointer, spare: Pointer, reverse: Pointer, count: int, d: int, ahead: int, behind: int, pad: int
) -> None:
    """Turn the carry round at the end of the line."""
    old, new = (behind + pad) & ~pad, (ahead + pad) & ~pad
    for i in range(ahead * count * old):
        spare[i] = carry[i]
    for a in range(behind):
        for states in range(count):
            for b in range(new):
                entry = spare[(b * count + states) * old + a] if b < ahead else 0.0
                carry[(a * count + reverse[states] // d) * new + b] = entry


@kernel
def evolve(
    tensors: np.ndarray,
    bonds: np.ndarray,
    carry: np.ndarray,
    chi: int,
    gates: np.ndarray,
    placement: np.ndarray,
    first_gate: np.ndarray,
    members: np.ndarray,
    reverse: np.ndarray,
    tilts: np.ndarray,
    tilt_class: np.ndarray,
    frames: np.ndarray,
    states: int,
    fixed: tuple[int, ...],
) -> int:
    """Take len(gates) steps in place. The state is divided by a power of two, whose exponent is returned.

    tensors (sites, room), bonds (sites + 1,), carry (room,)    the state, with bonds of at most chi
    gates (steps, classes, blocks, K, K)     half a step each
    placement (gates, 2)                     each gate's class and its row of `members`; those of window p are
                                             first_gate[p]:first_gate[p + 1]
    members (2, shapes, blocks·K)            the configurations in each block, and the same for the mirrored window
    reverse (configurations,)                each configuration mirrored
    tilts (steps, classes, configurations)   diagonal factors that start a step, of class tilt_class[p] in window p
    frames (3, windows, configurations)      F, 1/F, and 1/F times the change of frame that starts the first step
    fixed                                    () or, for a copy compiled for two states, three sites, K = 2 and
                                             bonds all equal to chi, a tuple of length chi
    """
    constant = len(fixed)
    d, count, block = (2, 8, 2) if constant else (states, len(reverse), gates.shape[3])
    pad = 1 if constant == 2 else 3
    sites, windows = len(tensors), len(tilt_class)
    reach = sites - windows  # w − 1
    widest = constant or (chi + pad) & ~pad

    scratch = np.empty((2, widest * count * widest), carry.dtype)
    small = np.empty((3, (d * widest) ** 2 + count + block), carry.dtype)
    reals, ones, unit = np.empty(2 * d * widest), np.ones(count), np.ones(count, carry.dtype)
    gram, adjoint, weights = address(small[0]), address(small[1]), address(small[2])
    before = shift(weights, max(block, widest))
    part = shift(before, count)
    held, bond, frame, place, first = (
        address(carry),
        address(bonds),
        address(frames),
        address(placement),
        address(first_gate),
    )
    exponent, scale = 0, 1.0

    for sweep in range(2 * len(gates)):
        step, back = sweep >> 1, sweep & 1
        inverse = shift(frame, (1 if sweep else 2) * windows * count)
        step_gates = shift(address(gates), step * gates.shape[1] * count * block)
        step_tilts = shift(address(tilts), step * tilts.shape[1] * count)
        way = -1 if back else 1
        for stop in range(windows):
            p = windows - 1 - stop if back else stop
            leaving, entering = (p + reach, p) if back else (p, p + reach)
            behind = constant or bond[leaving + back]
            inner = constant or bond[entering + back]
            ahead = constant or bond[entering + 1 - back]
            stride, outer = (behind + pad) & ~pad, (ahead + pad) & ~pad
            span = count // d * stride

            window, other = address(scratch), shift(address(scratch), scratch.shape[1])
            tensor = shift(address(tensors), entering * tensors.shape[1])
            for state in range(d):  # window[b][state][…] = Σ_c tensor[c][state][b] · carry[c][…]
                strides = (d * span, 1, d * outer, span)
                product(
                    ahead, span, shift(window, state * span), shift(tensor, state * outer), held, strides, inner, False
                )

            tilt = address(unit) if back else shift(step_tilts, address(tilt_class)[p] * count)
            for r in range(count):
                before[r] = inverse[p * count + r] * tilt[r] * scale
            total = first[p + 1] - first[p]
            for turn in range(total):
                g = (first[p + 1] - 1 if back else first[p]) + way * turn
                configurations = shift(address(members), place[2 * g + 1] * count)
                _apply_gate(
                    other,
                    window,
                    shift(step_gates, place[2 * g] * count * block),
                    shift(configurations, back * members.shape[1] * count),
                    configurations,
                    address(unit) if turn else before,
                    shift(frame, p * count) if turn == total - 1 else address(ones),
                    weights,
                    (count, block, ahead, stride),
                )
                window, other = other, window

            size, columns = d * stride, ahead * (count // d)  # the window as a matrix [columns][size]
            product(size, size, gram, window, window, (size, 1, size, size), columns, True)
            basis = shift(address(tensors), leaving * tensors.shape[1])
            most = constant or min(chi, d * behind, columns)
            rank, largest = pivoted_cholesky(gram, size, most, constant > 0, basis, weights, address(reals))
            kept = (rank + pad) & ~pad
            orthonormalise(basis, size, rank, adjoint, kept, weights, part)
            product(columns, kept, held, window, adjoint, (kept, size, 1, kept), size, False)
            bond[leaving + 1 - back] = rank
            power, scale = _halved_exponent(largest)
            exponent += power
        _mirror(held, address(scratch), address(reverse), count // d, d, constant or 1, rank, pad)

    carry *= scale
    keep_until_here((scratch, small, reals, ones, unit))
    return exponent
