"""A sum of local terms as a matrix product operator with the fewest channels."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from hpcstoch.equilibrium.svd import svd
from hpcstoch.operators.gauge import Local, is_symmetric

# A product of matrix units |after⟩⟨before|, as (position, after, before) in order. |0⟩⟨0| never occurs: it is written
# as the identity less the other projectors, so that every operator is a sum of strings in just one way.
String = tuple[tuple[int, int, int], ...]
_NEGLIGIBLE = 4e-15  # a difference this small, beside the rates that it is taken of, is rounding


class Mpo:
    """The Taylor coefficients of L in s. Eigenvectors are differentiated to `order`, and L at least once."""

    def __init__(self, terms: list[Local], positions: np.ndarray, d: int, order: int) -> None:
        orders = range(max(order, 1) + 1)
        onward = [[site[..., ::-1].copy() for site in operator(terms, positions, d, n)] for n in orders]
        mirrored = [[site.swapaxes(0, 3).copy() for site in sites[::-1]] for sites in onward]
        self.sites = onward, mirrored  # [direction][n][position], with the channels as `kernels.dmrg` takes them
        self.crossing = max(1, *(len(site) - 2 for site in onward[0]))  # the most channels of terms across a bond
        entries = np.hstack([np.zeros((len(orders), 1)), *(term.table.reshape(len(orders), -1) for term in terms)])
        self.scales = np.abs(entries).max(axis=1) / [math.factorial(n) for n in orders]  # each one's greatest entry
        self.scales[0] = self.scales[0] or 1.0
        self.order, self.symmetric = order, is_symmetric(terms, order)


def operator(terms: list[Local], positions: np.ndarray, d: int, order: int = 0) -> list[np.ndarray]:
    """A tensor (channel on the left, after, before, channel on the right) for each position, for (1/n!)·dⁿL/dsⁿ.

    On each bond the first channel stands for "no term has begun", and the last for "a term is complete". Those between
    span the left parts of the strings that cross the bond.
    """
    strings: dict[String, float] = defaultdict(float)
    for term in terms:
        for string, coefficient in _strings(term, positions, order):
            strings[string] += coefficient
    crossing: list[list[String]] = [[] for _ in range(len(positions) + 1)]
    ending: list[list[String]] = [[] for _ in positions]
    for string in filter(strings.get, strings):
        ending[string[-1][0] if string else 0].append(string)
        for bond in range(string[0][0] + 1, string[-1][0] + 1) if string else ():
            crossing[bond].append(string)

    tensors = []
    reading: dict[String, np.ndarray] = {(): np.array([1.0, 0.0])}  # how to read each left part off the channels
    for position in range(len(positions)):
        writing, following = _channels(crossing[position + 1], strings, position + 1)
        tensor = np.zeros((len(reading[()]), d, d, len(following[()])))
        tensor[0, :, :, 0] = tensor[-1, :, :, -1] = np.eye(d)
        complete = np.eye(tensor.shape[-1])[-1]
        for part, channels in [*writing.items(), *((s, strings[s] * complete) for s in ending[position])]:
            if part and part[-1][0] == position:
                tensor[:, part[-1][1], part[-1][2], :] += np.outer(reading[part[:-1]], channels)
            else:
                tensor[:, range(d), range(d), :] += np.outer(reading[part], channels)[:, None, :]
        tensors.append(tensor)
        reading = following
    tensors[0] = tensors[0][:1].copy()
    tensors[-1] = tensors[-1][..., -1:].copy()
    return tensors


def _strings(term: Local, positions: np.ndarray, order: int) -> Iterator[tuple[String, float]]:
    table = term.table[order] / math.factorial(order)
    size = np.abs(table)
    for axis, step in enumerate(term.change):
        if not step:
            along, sizes = table.swapaxes(0, axis), size.swapaxes(0, axis)
            along[1:] -= along[:1]
            sizes[1:] += sizes[:1]
    places = positions[list(term.sites)].tolist()
    for states in zip(*(some.tolist() for some in (np.abs(table) > _NEGLIGIBLE * size).nonzero()), strict=True):
        units = [(p, z, z - step) for p, z, step in zip(places, states, term.change, strict=True) if z or step]
        yield tuple(sorted(units)), table[states]


def _channels(
    crossing: list[String], strings: dict[String, float], bond: int
) -> tuple[dict[String, np.ndarray], dict[String, np.ndarray]]:
    """For the left part of each string that crosses a bond, what it adds to each channel, and how it is read back."""
    lefts: dict[String, int] = {}
    rights: dict[String, int] = {}
    entries = []
    for string in crossing:
        cut = sum(unit[0] < bond for unit in string)
        entries.append((lefts.setdefault(string[:cut], len(lefts)), rights.setdefault(string[cut:], len(rights))))
    basis, scales = np.zeros((0, 0)), np.zeros(0)
    if entries:
        couplings = np.zeros((len(lefts), len(rights)))
        couplings[tuple(np.transpose(entries))] = [strings[string] for string in crossing]
        u, values, _ = svd(couplings)
        kept = values > _NEGLIGIBLE * values[0]
        basis, scales = u[:, kept], np.sqrt(values[kept])  # each side of the bond takes half of a coupling's size
    writing, reading = np.zeros((2, len(lefts) + 1, len(scales) + 2))
    writing[1:, 1:-1], reading[1:, 1:-1], reading[0, 0] = basis * scales, basis / scales, 1.0
    return dict(zip(lefts, writing[1:], strict=True)), dict(zip([(), *lefts], reading, strict=True))
