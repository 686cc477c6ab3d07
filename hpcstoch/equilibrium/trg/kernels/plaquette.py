"""The Levin–Nave step on tensors that conserve a parity: their diagonals as matrices, and four halves joined.

`legs` (legs, 2) holds each leg's numbers of even and of odd states. A tensor's data are its blocks of even total
parity, one after another. A half is small, and is held whole, with the even states of each leg first.
"""

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, helper, kernel


@bare_inline
def _pairs(first: np.ndarray, second: np.ndarray, parity: int) -> int:
    """How many pairs of states of two legs have this total parity."""
    return first[0] * second[parity] + first[1] * second[1 - parity]


@bare_inline
def _place(first: np.ndarray, second: np.ndarray, i: int, parity: int) -> tuple[int, int, int]:
    """For state i of the first leg: where its pairs of this parity begin, and the second leg's states in them."""
    odd = int(i >= first[0])
    count = second[parity ^ odd]
    return odd * first[0] * second[parity] + (i - odd * first[0]) * count, (parity ^ odd) * second[0], count


@bare
def _exchange(data: np.ndarray, legs: np.ndarray, order: tuple, parity: int, matrix: np.ndarray, store: bool) -> None:
    """Copy from the tensor to its matrix of this parity, or `store` back. Rows are the first two legs of `order`."""
    start = 0
    for block in range(8):
        odd = (block >> 2, (block >> 1) & 1, block & 1, (block >> 2) ^ ((block >> 1) & 1) ^ (block & 1))
        n = (legs[0, odd[0]], legs[1, odd[1]], legs[2, odd[2]], legs[3, odd[3]])
        stride, (a, b, c, d) = (n[1] * n[2] * n[3], n[2] * n[3], n[3], 1), order
        if odd[a] ^ odd[b] == parity:
            top, left = odd[a] * legs[a, 0] * legs[b, parity], odd[c] * legs[c, 0] * legs[d, parity]
            # Of the columns' two legs, the inner loop takes the one along which the data lie closer.
            outer, inner, skip, hop = (c, d, n[d], 1) if stride[d] <= stride[c] else (d, c, 1, n[d])
            step, jump, count = np.uint64(stride[inner]), np.uint64(hop), np.uint64(n[inner])
            for i in range(n[a]):
                for j in range(n[b]):
                    row = np.uint64(top + i * n[b] + j)
                    for k in range(n[outer]):
                        at = np.uint64(start + i * stride[a] + j * stride[b] + k * stride[outer])
                        column = np.uint64(left + k * skip)
                        for m in range(count):
                            if store:
                                data[at + m * step] = matrix[row, column + m * jump]
                            else:
                                matrix[row, column + m * jump] = data[at + m * step]
        start += n[0] * stride[0]


@kernel
def as_matrix(data: np.ndarray, legs: np.ndarray, order: tuple, parity: int) -> np.ndarray:
    """The entries whose first two legs in `order` have this parity, with those as rows and the others as columns."""
    matrix = np.empty((_pairs(legs[order[0]], legs[order[1]], parity), _pairs(legs[order[2]], legs[order[3]], parity)))
    _exchange(data, legs, order, parity, matrix, False)
    return matrix


@kernel
def fill_half(
    half: np.ndarray, first: np.ndarray, second: np.ndarray, parity: int, vectors: np.ndarray, factors: np.ndarray
) -> None:
    """half[i, j, k] = vectors[pair (i, j), k]·factors[k], for the pairs and the new states k of this parity."""
    offset = parity * (half.shape[2] - len(factors))
    for i in range(len(half)):
        row, start, count = _place(first, second, i, parity)
        for j in range(count):
            for k in range(len(factors)):
                half[i, start + j, offset + k] = vectors[row + j, k] * factors[k]


@helper
def _add_side(one: np.ndarray, two: np.ndarray, legs: np.ndarray, crossed: bool, matrices: tuple) -> None:
    """matrices[parity][we, ab] += Σ one[s, w, a]·two[s, e, b]; or of one[s, e, a]·two[s, w, b], if `crossed`.

    `legs` are those of w, e, a and b.
    """
    shared, ones, news = one.shape
    column, slab = np.empty((news, shared)), np.empty((news, two.shape[1] * two.shape[2]))
    for i in range(ones):
        for s in range(shared):
            for a in range(news):
                column[a, s] = one[s, i, a]
        np.dot(column, two.reshape(shared, -1), slab)
        for j in range(two.shape[1]):
            w, e = (j, i) if crossed else (i, j)
            parity = int(w >= legs[0, 0]) ^ int(e >= legs[1, 0])
            row, start, _ = _place(legs[0], legs[1], w, parity)
            out = matrices[parity][row + e - start]
            for a in range(news):
                place, first, count = _place(legs[2], legs[3], a, parity)
                target, source = np.uint64(place), np.uint64(j * two.shape[2] + first)
                for b in range(np.uint64(count)):
                    out[target + b] += slab[a, source + b]


@helper
def _side(ones: np.ndarray, twos: np.ndarray, impurity: int, legs: np.ndarray, crossed: bool) -> tuple:
    """Two halves joined, as an even and an odd matrix; or the derivative of that for an impurity, numbered from 1."""
    even = np.zeros((_pairs(legs[0], legs[1], 0), _pairs(legs[2], legs[3], 0)))
    odd = np.zeros((_pairs(legs[0], legs[1], 1), _pairs(legs[2], legs[3], 1)))
    _add_side(ones[impurity], twos[0], legs, crossed, (even, odd))
    if impurity:
        _add_side(ones[0], twos[impurity], legs, crossed, (even, odd))
    return even, odd


@kernel
def join(halves: tuple, sides: np.ndarray, legs: np.ndarray, order: tuple, out: np.ndarray) -> None:
    """out[0] = Σ NE[s, w, a]·NW[s, e, b]·SW[n, e, c]·SE[n, w, d], and each further row is its change by an impurity.

    The four `halves` have the tensor and its impurities as their first axis. `sides` are the legs w, e, a and b;
    c is like a, and d like b. The result has the `legs`, and `order` says which of them a, b, c and d are.
    """
    north_east, north_west, south_west, south_east = halves
    below = _side(north_east, north_west, 0, sides, False)
    above = _side(south_west, south_east, 0, sides, True)
    for impurity in range(len(out)):
        moved_below = _side(north_east, north_west, impurity, sides, False) if impurity else below
        moved_above = _side(south_west, south_east, impurity, sides, True) if impurity else above
        for parity in range(2):
            if below[parity].size and above[parity].size:
                product = np.dot(moved_below[parity].T, above[parity])
                if impurity:
                    other = np.dot(below[parity].T, moved_above[parity])
                    for row in range(len(product)):
                        for column in range(product.shape[1]):
                            product[row, column] += other[row, column]
                _exchange(out[impurity], legs, order, parity, product, True)
