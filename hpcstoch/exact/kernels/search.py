"""A hash table of configurations, and the search for all that jumps lead to.

images    (symmetries, sites): where each symmetry takes each site
weights   (sites, symmetries): random numbers. The hash of a configuration's image is Σ state·weight, modulo 2⁶⁴
rows      (room, sites): of each orbit found so far, the image with the least hash
slots     (2·room,), a power of two: the number of a row, or −1
"""

import numpy as np

from hpcstoch.exact.spaces.moves import Moves
from hpcstoch.kernels.compiler import bare_inline, kernel

_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as the least of many hashes is far from uniform


@bare_inline
def _set(row: np.ndarray, hashes: np.ndarray, weights: np.ndarray, site: int, state: int) -> None:
    step = np.uint64(np.int64(state) - np.int64(row[site]))
    row[site] = state
    for symmetry in range(len(hashes)):
        hashes[symmetry] += step * weights[site, symmetry]


@bare_inline
def _become(row: np.ndarray, hashes: np.ndarray, weights: np.ndarray, other: np.ndarray, number: int) -> None:
    for site in range(len(row)):
        if row[site] != other[number, site]:
            _set(row, hashes, weights, site, other[number, site])


@bare_inline
def _number(
    row: np.ndarray, hashes: np.ndarray, images: np.ndarray, rows: np.ndarray, slots: np.ndarray, count: int
) -> int:
    """That of the row's orbit; `count`, if the orbit is new and has now been added."""
    least = 0
    for symmetry in range(1, len(hashes)):
        if hashes[symmetry] < hashes[least]:
            least = symmetry
    slot = np.int64((hashes[least] * _SCRAMBLE) >> np.uint64(32)) & (len(slots) - 1)
    while slots[slot] >= 0:
        known = slots[slot]
        differences = 0
        for site in range(len(row)):
            differences += rows[known, np.uint64(images[least, site])] != row[site]
        if differences == 0:
            return known
        slot = (slot + 1) & (len(slots) - 1)
    slots[slot] = count
    for site in range(len(row)):
        rows[count, images[least, site]] = row[site]
    return count


@bare_inline
def _can_fire(moves: Moves, move: int, row: np.ndarray) -> bool:
    for entry in range(moves.bounds[move], moves.bounds[move + 1]):
        if not moves.marks[moves.allowed[entry] + row[moves.site[entry]]]:
            return False
    for constraint in range(moves.constrained[move], moves.constrained[move + 1]):
        n = 0
        for entry in range(moves.counts[constraint], moves.counts[constraint + 1]):
            n += moves.marks[moves.counting[constraint] + row[moves.counted[entry]]]
        if not moves.marks[moves.opens[constraint] + n]:
            return False
    return True


@bare_inline
def _fire(moves: Moves, move: int, way: int, row: np.ndarray, hashes: np.ndarray, weights: np.ndarray) -> None:
    for entry in range(moves.bounds[move], moves.bounds[move + 1]):
        if moves.step[entry]:
            _set(row, hashes, weights, moves.site[entry], row[moves.site[entry]] + way * moves.step[entry])


@kernel
def insert(
    configurations: np.ndarray,
    images: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    slots: np.ndarray,
    count: int,
    numbers: np.ndarray,
) -> int:
    """Find the `numbers` of some configurations, and return the new count of rows."""
    row = np.zeros(rows.shape[1], rows.dtype)
    hashes = np.zeros(len(images), np.uint64)
    for n in range(len(configurations)):
        _become(row, hashes, weights, configurations, n)
        numbers[n] = _number(row, hashes, images, rows, slots, count)
        count += numbers[n] == count
    return count


@kernel
def expand(
    moves: Moves,
    images: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    slots: np.ndarray,
    count: int,
    source: int,
    jumps: np.ndarray,
) -> tuple[int, int, int]:
    """Write (source, target, move) into `jumps` for the rows from `source` on, while there is room.

    Returns the next source, the count of rows, and that of the jumps written.
    """
    row = np.zeros(rows.shape[1], rows.dtype)
    hashes = np.zeros(len(images), np.uint64)
    found = 0
    while source < count and count + len(moves.rule) <= len(rows) and found + len(moves.rule) <= len(jumps):
        _become(row, hashes, weights, rows, source)
        for move in range(len(moves.rule)):
            if _can_fire(moves, move, row):
                _fire(moves, move, 1, row, hashes, weights)
                target = _number(row, hashes, images, rows, slots, count)
                _fire(moves, move, -1, row, hashes, weights)
                count += target == count
                jumps[found, 0] = source
                jumps[found, 1] = target
                jumps[found, 2] = move
                found += 1
        source += 1
    return source, count, found
