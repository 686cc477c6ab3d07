"""A time step in the pair approximation, from which the frame is estimated.

A distribution is kept as a product of positive factors on sites and small clusters, in the form of a band. Gates take
it out of that form. It is put back by matching the marginals of its product with a second such distribution, the one
that travels the other way in time, so that it is accurate on the configurations which matter to the result
(expectation propagation).
"""

import numpy as np

from hpcstoch.kernels.compiler import bare_inline, kernel

_UNSEEN = 1e-290  # a marginal that has underflowed is left unfitted


@bare_inline
def _window(band: np.ndarray, p: int, slots: np.ndarray, entries: np.ndarray, end: int, out: np.ndarray) -> None:
    """Multiply `out` by the factors inside window p: all of them, or if end >= 0 those on that end of the window."""
    for slot in range(len(slots)):
        last, shape = slots[slot, 0], slots[slot, 1]
        if end < 0 or last == end or slots[slot, 2] == end:
            for r in range(len(out)):
                out[r] *= band[p + last, shape, entries[slot, r]]


@bare_inline
def _pass_on(
    own: np.ndarray,
    other: np.ndarray,
    p: int,
    slots: np.ndarray,
    entries: np.ndarray,
    back: bool,
    sides: np.ndarray,
    joint: np.ndarray,
) -> None:
    """Sum the trailing site out of window p, into the next window's environment: sides[0] is left, sides[1] right."""
    inside, end = sides.shape[2], slots[-1, 0] if back else 0
    d = len(joint) // inside
    source, target = (sides[1, p + 1], sides[1, p]) if back else (sides[0, p], sides[0, p + 1])
    for i in range(inside):
        target[i] = 0
        for state in range(d):
            joint[i * d + state if back else state * inside + i] = source[i]
    _window(own, p, slots, entries, end, joint)
    _window(other, p, slots, entries, end, joint)
    total = 0.0
    for entry in joint:
        total += entry
    for i in range(inside):
        for state in range(d):
            target[i] += joint[state * inside + i if back else i * d + state] / total


@bare_inline
def _fit(factor: np.ndarray, entries: np.ndarray, wanted: np.ndarray, current: np.ndarray, sums: np.ndarray) -> None:
    """Scale one factor so that `current` has the marginal of `wanted` on its sites; both sum to one."""
    for i in range(len(factor)):
        sums[0, i] = sums[1, i] = _UNSEEN
    for r in range(len(entries)):
        sums[0, entries[r]] += wanted[r]
        sums[1, entries[r]] += current[r]
    largest = 0.0
    for i in range(len(factor)):
        sums[0, i] /= sums[1, i]
        factor[i] *= sums[0, i]
        largest = max(largest, factor[i])
    for i in range(len(factor)):
        factor[i] /= largest
    for r in range(len(entries)):
        current[r] *= sums[0, entries[r]]


@kernel
def closed_step(
    own: np.ndarray,
    other: np.ndarray,
    middle: np.ndarray,
    fitted: np.ndarray,
    slots: np.ndarray,
    entries: np.ndarray,
    gates: np.ndarray,
    placement: np.ndarray,
    first_gate: np.ndarray,
    members: np.ndarray,
    d: int,
) -> None:
    """Sweep one step's gates right and left over `own`, in place; `middle` gets its factors half way.

    own, other, middle (sites, shapes, entries)    bands
    fitted (sites, shapes)                         which factors may change
    slots (factors, 3), entries (factors, configurations)   each factor of a window, as in `WindowedLine`
    gates (classes, blocks, K, K), placement, first_gate, members[0]    as for `evolve`
    """
    windows, count, block = len(first_gate) - 1, entries.shape[1], gates.shape[2]
    inside = count // d
    sides = np.ones((2, windows + 1, inside))
    current, wanted, mixed, spare = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    sums = np.empty((2, own.shape[2]))
    for p in range(windows - 1, 0, -1):
        _pass_on(own, other, p, slots, entries, True, sides, spare)
    for sweep in range(2):
        for stop in range(windows):
            p = windows - 1 - stop if sweep else stop
            for i in range(inside):
                for state in range(d):
                    current[state * inside + i] = sides[0, p, i]
            for i in range(inside):
                for state in range(d):
                    current[i * d + state] *= sides[1, p + 1, i]
                    wanted[i * d + state] = 1
            _window(other, p, slots, entries, -1, current)
            _window(own, p, slots, entries, -1, wanted)
            for r in range(count):
                spare[r] = current[r]
                current[r] *= wanted[r]
            for turn in range(first_gate[p + 1] - first_gate[p]):
                g = first_gate[p + 1] - 1 - turn if sweep else first_gate[p] + turn
                gate, shape = placement[g, 0], placement[g, 1]
                for index in range(count // block):
                    for i in range(block):
                        total = 0.0
                        for j in range(block):
                            total += gates[gate, index, i, j] * wanted[members[shape, index * block + j]]
                        mixed[members[shape, index * block + i]] = total
                wanted, mixed = mixed, wanted
            wanted_total, current_total = 0.0, 0.0
            for r in range(count):
                wanted[r] *= spare[r]
                wanted_total += wanted[r]
                current_total += current[r]
            for r in range(count):
                wanted[r] /= wanted_total
                current[r] /= current_total
            for slot in range(len(slots)):
                j, cluster = p + slots[slot, 0], slots[slot, 1]
                if fitted[j, cluster]:
                    _fit(own[j, cluster], entries[slot], wanted, current, sums)
            _pass_on(own, other, p, slots, entries, sweep == 1, sides, spare)
        if sweep == 0:
            source, target = own.ravel(), middle.ravel()
            for i in range(len(source)):
                target[i] = source[i]
