"""Second-order time steps: local gates swept to the right, then to the left.

A window slides along the line. At each stop it takes in one site, is multiplied by its gates, and gives up its last
site as an isometry, so the state stays exactly canonical although the gates are not unitary. The sweep back is the
same code on the mirrored line. `tables` has the layout of the arrays.
"""

import numpy as np

from hpcstoch.kernels.compiler import kernel
from hpcstoch.tensor.tebd.kernels.derivatives import apply_series, joint_gram, recentre
from hpcstoch.tensor.tebd.kernels.marginals import keep_partner, preserved_rows, preserving_cut
from hpcstoch.tensor.tebd.kernels.products import combine_rows, gram_matrix, product
from hpcstoch.tensor.tebd.kernels.simd import Pointer, address, aligned, inline, keep_until_here, shift
from hpcstoch.tensor.tebd.kernels.smallest import bulk_stop
from hpcstoch.tensor.tebd.kernels.tables import Constant, Steps, Tape, Wiring
from hpcstoch.tensor.tebd.kernels.truncation import leading_basis


@inline
def halved_exponent(square: float) -> tuple[int, float]:
    """(e, 2⁻ᵉ) with 2ᵉ near √square. Scaling by powers of two is exact, so the norm gathers no rounding."""
    exponent = ((np.float64(square).view(np.int64) >> 52 & 2047) - 1023) >> 1
    return int(exponent), np.int64((1023 - exponent) << 52).view(np.float64)


@inline
def take_in(
    window: Pointer, tensor: Pointer, carry: Pointer, d: int, inner: int, ahead: int, outer: int, span: int
) -> None:
    """window[b][state][i] = Σ_c tensor[c][state][b]·carry[c][i], for i < span; the tensor pads b to `outer`."""
    for state in range(d):
        strides = (d * span, 1, d * outer, span)
        product(ahead, span, shift(window, state * span), shift(tensor, state * outer), carry, strides, inner, False)


@inline
def apply_gate(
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


@inline
def _copy(target: Pointer, source: Pointer, size: int, scale: float) -> None:
    for i in range(size):
        target[i] = source[i] * scale


@kernel
def evolve(
    state: Tape,
    wiring: Wiring,
    steps: Steps,
    tape: Tape,
    logs: np.ndarray,
    partners: np.ndarray,
    flips_spins: Constant,
    fixed_bond: Constant,
    with_derivatives: Constant,
    preserving: Constant,
) -> int:
    """Take the steps, changing `state`, a tape of one. It is divided by a power of two, whose exponent is returned.

    tape                gets the state before each step or each sweep, if it has room for as many; it may be empty
    logs (orders,)      gains the logarithm of the series by which the state is also divided
    flips_spins         there are two states, three sites in a window and K = 2
    fixed_bond          if not 0, every bond is chi, padded to this size
    with_derivatives    the state has more than one order
    preserving          cuts keep local probabilities, with the help of `partners` (windows + 1, room); see `marginals`
    """
    constant, chi, gates, tilts = len(fixed_bond), state.chi, steps.gates, steps.tilts
    d, count, block = (2, 8, 2) if len(flips_spins) else (state.d, len(wiring.reverse), gates.shape[4])
    orders = state.carry.shape[1] if len(with_derivatives) else 1
    pad = 1 if constant == 2 else 3
    every = 2 if constant == 2 else chi if constant else 0  # the size of every bond, if they are all alike
    windows, (_, sites, tensor_room), carry_room = len(wiring.tilt_class), state.tensors.shape, state.carry.shape[2]
    reach = sites - windows  # w − 1
    widest = constant or (chi + pad) & ~pad

    plane, small = (widest * count * widest + 7) & ~7, ((d * widest + 2) * d * widest + 7) & ~7
    large = orders * plane
    extra = count * widest * (1 + d + orders) if len(preserving) else 0
    scratch = np.empty(3 * large + 3 * small + extra + 2 * count + orders * (block + 2) + 8, state.carry.dtype)
    reals, picks = np.ones(2 * d * widest + count + orders), np.empty(orders * block, np.int64)
    held = aligned(address(scratch))
    gram, adjoint, spare = shift(held, 3 * large), shift(held, 3 * large + small), shift(held, 3 * large + 2 * small)
    extended, preserved, before = shift(spare, small), shift(spare, small + count * widest), shift(spare, small + extra)
    unit, weights, reverse = shift(before, count), shift(before, 2 * count), address(wiring.reverse)
    pivots = address(reals)
    ones, sweep_logs = shift(pivots, 2 * d * widest), shift(pivots, 2 * d * widest + count)
    for r in range(count):
        unit[r] = 1
    for k in range(orders):
        _copy(shift(held, k * plane), shift(address(state.carry), k * carry_room), carry_room, 1.0)
    tensors, bond, members = address(state.tensors), address(state.bonds), address(wiring.members)
    place, first, schedule = address(wiring.placement), address(wiring.first_gate), address(steps.schedule)
    gate_size, tilt_size = gates.shape[2] * count * block, tilts.shape[2] * count
    frame_size = steps.frames.shape[1] * windows * count
    exponent, scale, sweeps, recorded = 0, 1.0, 2 * len(steps.schedule), 0

    for sweep in range(sweeps):
        step, back = sweep >> 1, sweep & 1
        if len(tape.bonds) == sweeps or (len(tape.bonds) > 0 and not back):
            _copy(shift(address(tape.tensors), recorded * sites * tensor_room), tensors, sites * tensor_room, 1.0)
            for i in range(sites + 1):
                tape.bonds[recorded, i] = bond[i]
            for k in range(orders):
                target = shift(address(tape.carry), (recorded * orders + k) * carry_room)
                _copy(target, shift(held, k * plane), carry_room, scale)
            recorded += 1
        kind, frame = schedule[3 * step], shift(address(steps.frames), schedule[3 * step + 1] * frame_size)
        inverse = shift(frame, (1 if back else 1 + schedule[3 * step + 2]) * windows * count)
        step_gates = shift(address(gates), kind * gates.shape[1] * gate_size)
        step_tilts = shift(address(tilts), min(kind, len(tilts) - 1) * tilts.shape[1] * tilt_size)
        for k in range(orders):
            sweep_logs[k] = 0
        for stop in range(windows):
            p = windows - 1 - stop if back else stop
            leaving, entering = (p + reach, p) if back else (p, p + reach)
            behind, inner = every or bond[leaving + back], every or bond[entering + back]
            ahead = every or bond[entering + 1 - back]
            stride, outer = constant or (behind + pad) & ~pad, constant or (ahead + pad) & ~pad

            tensor, basis = shift(tensors, entering * tensor_room), shift(tensors, leaving * tensor_room)
            tilt = unit if back else shift(step_tilts, address(wiring.tilt_class)[p] * tilt_size)
            for r in range(count):
                before[r] = inverse[p * count + r] * (1.0 if len(with_derivatives) else tilt[r]) * scale
            total = first[p + 1] - first[p]
            if len(fixed_bond) == 2:  # noqa: SIM102  (alone, this test lets Numba drop the branch from the other copies)
                if total == 1 and members[place[2 * first[p] + 1] * count + 1] == 2:  # flips the middle spin
                    gate = before, shift(step_gates, place[2 * first[p]] * gate_size), shift(frame, p * count)
                    power, scale = halved_exponent(bulk_stop(held, tensor, basis, gate, back == 1, spare))
                    exponent, rank = exponent + power, 2
                    continue

            window, other, volume = shift(held, large), shift(held, 2 * large), ahead * count * stride
            for k in range(orders):
                span = count // d * stride
                take_in(shift(window, k * volume), tensor, shift(held, k * plane), d, inner, ahead, outer, span)
            for turn in range(total):
                g = first[p + 1] - 1 - turn if back else first[p] + turn
                entries = shift(step_gates, place[2 * g] * gate_size)
                configurations = shift(members, place[2 * g + 1] * count)
                rows = shift(configurations, back * wiring.members.shape[1] * count)
                earlier, after = unit if turn else before, shift(frame, p * count) if turn == total - 1 else ones
                if len(with_derivatives) == 1:
                    series = (entries, gates.shape[2]), (unit, 1) if turn or back else (tilt, tilts.shape[2])
                    lists, lengths = (weights, address(picks)), (orders, count, block, ahead, stride)
                    apply_series(other, window, series, rows, configurations, (earlier, after), lists, lengths)
                else:
                    sizes = count, block, ahead, stride
                    apply_gate(other, window, entries, rows, configurations, earlier, after, weights, sizes)
                window, other = other, window

            size, columns = d * stride, ahead * (count // d)  # each order of the window as a matrix [columns][size]
            most = every or min(chi, d * behind, 2 * columns * orders)  # spare directions catch what rounding hides
            room, slot = constant or (most + pad) & ~pad, shift(address(partners), (p + 1 - back) * partners.shape[1])
            if len(preserving) == 1:
                sides = shift(address(partners), (p + back) * partners.shape[1]), slot
                tables = shift(frame, (windows + p) * count), shift(frame, ((3 + back) * windows + p) * count), reverse
                shape = orders, d, count, ahead, stride, widest
                found = preserved, preserved_rows(preserved, extended, window, sides, tables, back == 1, shape)
                space, extent = (gram, spare, other, pivots), (orders, size, columns, most, room, plane)
                rank, largest = preserving_cut(held, window, found, basis, adjoint, space, extent)
                kept = (rank + pad) & ~pad
                if stop + 1 < windows:  # at the ends of the line the partner stays 1
                    keep_partner(slot, extended, adjoint, (count // d, size, kept, room, widest))
            else:
                if len(with_derivatives) == 1:
                    joint_gram(gram, spare, window, window, orders, size, columns)
                else:
                    gram_matrix(gram, window, size, columns)
                rank, largest = leading_basis(gram, size, most, constant > 0, basis, adjoint, room, spare, pivots)
                kept = constant or (rank + pad) & ~pad
                for k in range(orders):
                    matrix = shift(window, k * volume)
                    product(columns, kept, shift(held, k * plane), matrix, adjoint, (kept, size, 1, room), size, False)
            if len(with_derivatives) == 1:
                recentre(held, plane, columns * kept, orders, sweep_logs, weights)
            bond[leaving + 1 - back] = rank
            power, scale = halved_exponent(largest)
            exponent += power
        for k in range(orders):
            _mirror(shift(held, k * plane), shift(held, large), reverse, count // d, d, every or 1, rank, pad)
            logs[k] += sweep_logs[k]

    for k in range(orders):
        _copy(shift(address(state.carry), k * carry_room), shift(held, k * plane), carry_room, scale)
    keep_until_here((scratch, reals, picks))
    return exponent
