"""The final generator as a sparse matrix, and the communicating classes of its configurations."""

import numpy as np
from scipy.sparse import csr_matrix, diags
from scipy.sparse.csgraph import breadth_first_order, connected_components

from hpcstoch.generator.gauge import Local


def sparse_matrix(terms: list[Local], size: int, d: int, derivative: bool = False) -> csr_matrix:
    """L[to, from], or dL/ds, with no zeros stored."""
    by_shift: dict[int, list[Local]] = {0: []}
    for term in terms:
        shift = sum(step * d ** (size - 1 - site) for site, step in zip(term.sites, term.change, strict=True))
        by_shift.setdefault(shift, []).append(term)
    states = np.indices((d,) * size, sparse=True)
    rows, columns, entries = [], [], []
    for shift, members in by_shift.items():
        band = np.zeros((d,) * size)
        for term in members:
            band += term.table[int(derivative)][tuple(states[site] for site in term.sites)]
        rows.append(np.flatnonzero(band).astype(np.int32))
        columns.append(rows[-1] - shift)
        entries.append(band.ravel()[rows[-1]])
    return csr_matrix((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))), (d**size,) * 2)


def class_numbers(matrix: csr_matrix, start: np.ndarray) -> np.ndarray:
    """Each configuration's communicating class, or −1 if no path from the configurations in `start` leads to it."""
    numbers = connected_components(matrix, connection="strong")[1]
    if start.all():
        return numbers
    outward, sources = matrix.T.tocsr(), np.flatnonzero(start)
    # One more node, with an edge to every starting configuration.
    pointers = np.append(outward.indptr, outward.nnz + len(sources))
    targets = np.append(outward.indices, sources)
    graph = csr_matrix((np.ones(len(targets)), targets, pointers), (len(start) + 1,) * 2)
    reached = breadth_first_order(graph, len(start), return_predecessors=False)[1:]
    found = np.full(len(start), -1)
    found[reached] = np.unique(numbers[reached], return_inverse=True)[1]
    return found


def closed_classes(matrix: csr_matrix, numbers: np.ndarray) -> np.ndarray:
    """For each class, whether no jump leaves it."""
    moves = matrix.tocoo()
    sources = numbers[moves.col]
    closed = np.ones(numbers.max() + 1, bool)
    closed[sources[(sources >= 0) & (sources != numbers[moves.row])]] = False
    return closed


def absorbed(matrix: csr_matrix, start: np.ndarray, transient: np.ndarray) -> np.ndarray:
    """The probability that enters each configuration that is not `transient` first, as far as a bounded search finds.

    `matrix` is the untilted generator. Only the order of the jumps matters, not their times.
    """
    escape = -matrix.diagonal()
    jumps = (matrix + diags(escape)) @ diags(np.divide(1, escape, out=np.zeros(len(start)), where=transient))
    arrived, moving = start * ~transient, start * transient
    for _ in range(min(10**5, 10**9 // (matrix.nnz + 1))):
        if moving.sum() < 1e-15:
            break
        moving = jumps @ moving
        arrived += moving * ~transient
        moving *= transient
    return arrived
