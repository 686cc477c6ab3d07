"""Where searches start. Sweeps change a state locally, so each phase that might lead needs a start of its own."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.line import line_positions
from hpcstoch.tensor.dmrg.sector import count_varies, levels

# A start from 0 to d − 1 is a state, which nearly all sites are in. For greater ones, see `with_defect`.
UNBIASED, RISING, FALLING = -1, -2, -3
_EXCLUDED = -100.0  # ln of an amplitude that any cut removes
_MINORITY = 0.05  # the amplitude of the other states
Chain = list[np.ndarray]  # a matrix product state of unit norm, whose tensors are orthonormal from the left


def starts(table: np.ndarray) -> list[int]:
    """The starts that differ within the class with this table."""
    if is_single(table):
        return [UNBIASED]
    return [UNBIASED, *(state for state in range(table.shape[1]) if count_varies(table, state)), RISING, FALLING]


def with_defect(state: int, site: int, d: int) -> int:
    """The start in which nearly all sites are in this state, but one is surely not."""
    return state + d * (1 + site)


def is_single(table: np.ndarray) -> bool:
    """Whether a class is one configuration."""
    return bool((table >= 0).sum() == len(table))


def distances_along(lattice: Lattice) -> np.ndarray:
    """How far each site lies along the lattice's longest side, from 0 to 1."""
    if lattice.kind == "graph":
        return line_positions(lattice) / lattice.size
    return np.unravel_index(np.arange(lattice.size), lattice.shape)[np.argmax(lattice.shape)] / max(lattice.shape)


def phase_logs(start: int, lattice: Lattice, d: int) -> np.ndarray:
    """ln of the amplitudes (sites, d) of a nearly uniform start, or of one whose halves are in different states."""
    first_half = distances_along(lattice) < 0.5
    states = np.full(lattice.size, start % d) if start >= 0 else np.where(first_half == (start == RISING), 0, d - 1)
    logs = np.where(states[:, None] == np.arange(d), 0.0, np.log(_MINORITY))
    if start >= d:
        logs[start // d - 1] = np.where(np.arange(d) == start % d, _EXCLUDED, 0.0)
    return logs


def chain(lattice: Lattice, table: np.ndarray, site_logs: np.ndarray, edge_logs: np.ndarray | None = None) -> Chain:
    """exp(Σ site_logs + Σ edge_logs) inside a class. All is done in logarithms, so no temperature is too low."""
    tensors, width = [], 1
    for entries, logs, log_norms in _transfers(lattice, table, site_logs, edge_logs):
        tensors.append(np.zeros((width, table.shape[1], width := len(log_norms))))
        tensors[-1][entries] = np.exp(logs - log_norms[entries[2]])
    return tensors


def log_norm(lattice: Lattice, table: np.ndarray, site_logs: np.ndarray, edge_logs: np.ndarray | None) -> float:
    """ln of the norm that `chain` divides by."""
    return [float(log_norms[0]) for *_, log_norms in _transfers(lattice, table, site_logs, edge_logs)][-1]


def _transfers(
    lattice: Lattice, table: np.ndarray, site_logs: np.ndarray, edge_logs: np.ndarray | None
) -> Iterator[tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]]:
    """For each position, the entries (a, z, b) of its tensor, ln of the norm through each, and of that of each b.

    A basis state of a bond stands for a label of the class and the states of the earlier sites whose edges cross it.
    """
    positions, d = line_positions(lattice), table.shape[1]
    ending: dict[int, list[tuple[int, np.ndarray]]] = defaultdict(list)  # position -> (other end, table) of edges
    needed_until = np.arange(lattice.size)
    if edge_logs is not None and edge_logs.any():
        for (a, b), logs in zip(positions[lattice.edges].tolist(), edge_logs, strict=True):
            ending[max(a, b)].append((min(a, b), logs if a < b else logs.T))
            needed_until[min(a, b)] = max(needed_until[min(a, b)], a, b)
    labels, log_norms = np.zeros(1, int), np.zeros(1)
    remembered: dict[int, np.ndarray] = {}
    for position, (site, step) in enumerate(zip(np.argsort(positions), levels(table), strict=True)):
        before, state = np.nonzero(step[labels] >= 0)
        seen = {earlier: states[before] for earlier, states in remembered.items()} | {position: state}
        logs = log_norms[before] + site_logs[site, state] + sum(t[seen[other], state] for other, t in ending[position])
        seen = {earlier: states for earlier, states in seen.items() if needed_until[earlier] > position}
        onward = codes = step[labels[before], state].astype(int)
        for states in seen.values():
            codes = codes * d + states
        _, example, after = np.unique(codes, return_index=True, return_inverse=True)
        log_norms = np.full(len(example), -np.inf)
        np.logaddexp.at(log_norms, after, 2 * logs)
        log_norms /= 2
        yield (before, state, after), logs, log_norms
        labels, remembered = onward[example], {earlier: states[example] for earlier, states in seen.items()}


def side_by_side(chains: list[Chain]) -> tuple[list[np.ndarray], np.ndarray]:
    """Several states with shared bonds: all tensors but the last, and the last one of each, (states, a, z, 1)."""
    tensors = []
    for parts in zip(*chains, strict=True):
        rows, columns = ([0, *accumulate(part.shape[axis] for part in parts)] for axis in (0, 2))
        tensors.append(np.zeros((rows[-1], parts[0].shape[1], columns[-1])))
        for k, part in enumerate(parts):
            tensors[-1][rows[k] : rows[k + 1], :, columns[k] : columns[k + 1]] = part
    tensors[0] = tensors[0].sum(axis=0, keepdims=True)
    return tensors[:-1], np.moveaxis(tensors[-1], 2, 0)[..., None]
