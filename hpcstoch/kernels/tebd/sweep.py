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

from hpcstoch.kernels.compiler import kernel
from hpcstoch.kernels.tebd.products import combine_rows, product
from hpcstoch.kernels.tebd.simd import Pointer, address, aligned, inline, keep_until_here, shift
from hpcstoch.kernels.tebd.smallest import bulk_stop
from hpcstoch.kernels.tebd.truncation import leading_basis


@inline
def _halved_exponent(square: float) -> tuple[int, float]:
    """(e, 2⁻ᵉ) with 2ᵉ near √square. Scaling by powers of two is exact, so the norm gathers no rounding."""
    exponent = ((np.float64(square).view(np.int64) >> 52 & 2047) - 1023) >> 1
    return int(exponent), np.int64((1023 - exponent) << 52).view(np.float64)


@inline
def _take_in(
    window: Pointer, tensor: Pointer, carry: Pointer, d: int, inner: int, ahead: int, outer: int, span: int
) -> None:
    """window[b][state][i] = Σ_c tensor[c][state][b]·carry[c][i], for i < span; the tensor pads b to `outer`."""
    for state in range(d):
        strides = (d * span, 1, d * outer, span)
        product(ahead, span, shift(window, state * span), shift(tensor, state * outer), carry, strides, inner, False)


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
            row = shift(out, rows[i] * stride)
            combine_rows(ahead, stride, row, weights, window, count * stride, block, shift(rows, first))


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
    spins: tuple[int, ...],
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

    The last two are there for their lengths, which the compiler knows. If `spins` is not empty, there are two
    states, three sites in a window and K = 2. If `fixed` is not empty, every bond is chi, padded to its length.
    """
    constant = len(fixed)
    d, count, block = (2, 8, 2) if len(spins) else (states, len(reverse), gates.shape[3])
    pad = 1 if constant == 2 else 3
    every = 2 if constant == 2 else chi if constant else 0  # the size of every bond, if they are all alike
    windows = len(tilt_class)
    reach = len(tensors) - windows  # w − 1
    widest = constant or (chi + pad) & ~pad

    large, small = (widest * count * widest + 7) & ~7, ((d * widest + 2) * d * widest + 7) & ~7
    scratch = np.empty(3 * large + 3 * small + 2 * count + block + 8, carry.dtype)
    reals = np.ones(2 * d * widest + count)
    held = aligned(address(scratch))
    gram, adjoint, spare = shift(held, 3 * large), shift(held, 3 * large + small), shift(held, 3 * large + 2 * small)
    before, unit, weights = shift(spare, small), shift(spare, small + count), shift(spare, small + 2 * count)
    ones = shift(address(reals), 2 * d * widest)
    for r in range(count):
        unit[r] = 1
    for i in range(len(carry)):
        held[i] = carry[i]
    bond, frame, place, first = address(bonds), address(frames), address(placement), address(first_gate)
    exponent, scale = 0, 1.0

    for sweep in range(2 * len(gates)):
        step, back = sweep >> 1, sweep & 1
        inverse = shift(frame, (1 if sweep else 2) * windows * count)
        step_gates = shift(address(gates), step * gates.shape[1] * count * block)
        step_tilts = shift(address(tilts), step * tilts.shape[1] * count)
        for stop in range(windows):
            p = windows - 1 - stop if back else stop
            leaving, entering = (p + reach, p) if back else (p, p + reach)
            behind, inner = every or bond[leaving + back], every or bond[entering + back]
            ahead = every or bond[entering + 1 - back]
            stride, outer = constant or (behind + pad) & ~pad, constant or (ahead + pad) & ~pad

            tensor = shift(address(tensors), entering * tensors.shape[1])
            basis = shift(address(tensors), leaving * tensors.shape[1])
            tilt = unit if back else shift(step_tilts, address(tilt_class)[p] * count)
            for r in range(count):
                before[r] = inverse[p * count + r] * tilt[r] * scale
            total = first[p + 1] - first[p]
            if len(fixed) == 2:  # noqa: SIM102  (alone, this test lets Numba drop the branch from the other copies)
                if total == 1 and address(members)[place[2 * first[p] + 1] * count + 1] == 2:  # flips the middle spin
                    gate = before, shift(step_gates, place[2 * first[p]] * count * block), shift(frame, p * count)
                    power, scale = _halved_exponent(bulk_stop(held, tensor, basis, gate, back == 1, spare))
                    exponent, rank = exponent + power, 2
                    continue

            window, other = shift(held, large), shift(held, 2 * large)
            _take_in(window, tensor, held, d, inner, ahead, outer, count // d * stride)
            for turn in range(total):
                g = first[p + 1] - 1 - turn if back else first[p] + turn
                configurations = shift(address(members), place[2 * g + 1] * count)
                _apply_gate(
                    other,
                    window,
                    shift(step_gates, place[2 * g] * count * block),
                    shift(configurations, back * members.shape[1] * count),
                    configurations,
                    unit if turn else before,
                    shift(frame, p * count) if turn == total - 1 else ones,
                    weights,
                    (count, block, ahead, stride),
                )
                window, other = other, window

            size, columns = d * stride, ahead * (count // d)  # the window as a matrix [columns][size]
            product(size, size, gram, window, window, (size, 1, size, size), columns, True)
            most = every or min(chi, d * behind, 2 * columns)  # spare directions catch what rounding hides
            room = constant or (most + pad) & ~pad
            rank, largest = leading_basis(gram, size, most, constant > 0, basis, adjoint, room, spare, address(reals))
            kept = constant or (rank + pad) & ~pad
            product(columns, kept, held, window, adjoint, (kept, size, 1, room), size, False)
            bond[leaving + 1 - back] = rank
            power, scale = _halved_exponent(largest)
            exponent += power
        _mirror(held, shift(held, large), address(reverse), count // d, d, every or 1, rank, pad)

    for i in range(len(carry)):
        carry[i] = held[i] * scale
    keep_until_here((scratch, reals))
    return exponent
