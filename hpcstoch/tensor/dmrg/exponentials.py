"""The exponential of a local sum, inside a class of configurations, as a matrix product state.

All is done in logarithms, so no temperature is too low.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.line import line_positions
from hpcstoch.model.placed import PlacedSum
from hpcstoch.tensor.dmrg.sector import levels

Mps = list[np.ndarray]  # a tensor (left, state, right) for each position


class _Step(NamedTuple):
    entries: tuple[np.ndarray, np.ndarray, np.ndarray]  # (left, state, right) of those of a tensor that are not 0
    logs: np.ndarray  # of the norm through each entry
    log_norms: np.ndarray  # of that through each state of the right bond


def exponential(lattice: Lattice, table: np.ndarray, logs: PlacedSum) -> Mps:
    """Of unit norm, with tensors that are orthonormal from the left."""
    tensors = []
    width = 1
    for step in _steps(lattice, table, logs):
        tensor = np.zeros((width, table.shape[1], len(step.log_norms)))
        tensor[step.entries] = np.exp(step.logs - step.log_norms[step.entries[2]])
        tensors.append(tensor)
        width = len(step.log_norms)
    return tensors


def log_norm(lattice: Lattice, table: np.ndarray, logs: PlacedSum) -> float:
    """ln of the norm that `exponential` divides by."""
    return [float(step.log_norms[0]) for step in _steps(lattice, table, logs)][-1]


def side_by_side(states: list[Mps]) -> tuple[list[np.ndarray], np.ndarray]:
    """Several states with shared bonds: all tensors but the last, and the last one of each, (states, a, z, 1)."""
    tensors = []
    for parts in zip(*states, strict=True):
        rows = [0, *accumulate(part.shape[0] for part in parts)]
        columns = [0, *accumulate(part.shape[2] for part in parts)]
        tensors.append(np.zeros((rows[-1], parts[0].shape[1], columns[-1])))
        for k, part in enumerate(parts):
            tensors[-1][rows[k] : rows[k + 1], :, columns[k] : columns[k + 1]] = part
    tensors[0] = tensors[0].sum(axis=0, keepdims=True)
    return tensors[:-1], np.moveaxis(tensors[-1], 2, 0)[..., None]


def _steps(lattice: Lattice, table: np.ndarray, logs: PlacedSum) -> Iterator[_Step]:
    """A state of a bond stands for a label of the class and the states of the earlier sites whose places cross it."""
    positions = line_positions(lattice)
    d = table.shape[1]
    ending: dict[int, list[tuple[list[int], np.ndarray]]] = defaultdict(list)  # position -> the places that end there
    needed_until = list(range(lattice.size))
    for places, tables in logs.on_clusters:
        for place, of_place in zip(positions[places].tolist(), tables, strict=True):
            ending[max(place)].append((place, of_place))
            for position in place:
                needed_until[position] = max(needed_until[position], *place)
    labels = np.zeros(1, int)
    log_norms = np.zeros(1)
    remembered: dict[int, np.ndarray] = {}
    for position, (site, onward) in enumerate(zip(np.argsort(positions), levels(table), strict=True)):
        left, state = np.nonzero(onward[labels] >= 0)
        seen = {earlier: states[left] for earlier, states in remembered.items()} | {position: state}
        through = log_norms[left] + logs.on_sites[site, state]
        for place, of_place in ending[position]:
            through = through + of_place[tuple(seen[each] for each in place)]
        seen = {earlier: states for earlier, states in seen.items() if needed_until[earlier] > position}
        next_labels = codes = onward[labels[left], state].astype(int)
        for states in seen.values():
            codes = codes * d + states
        _, example, right = np.unique(codes, return_index=True, return_inverse=True)
        log_norms = np.full(len(example), -np.inf)
        np.logaddexp.at(log_norms, right, 2 * through)
        log_norms /= 2
        yield _Step((left, state, right), through, log_norms)
        labels = next_labels[example]
        remembered = {earlier: states[example] for earlier, states in seen.items()}
