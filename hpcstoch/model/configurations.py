"""Quantities and events on whole configurations, each a row of states."""

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import AllIn, LargestCluster, Pin, Quantity, Threshold


def values_of(process: Process, quantity: Quantity, configurations: np.ndarray, t: float = 0.0) -> np.ndarray:
    """From (n, sites) to (n,), for a quantity that the configuration alone fixes."""
    if isinstance(quantity, LargestCluster):
        return largest_clusters(process.lattice, configurations == quantity.state)
    local_sum = process.model.local_sum(quantity)
    assert local_sum is not None
    return local_sum.values(process.lattice, configurations, t)


def meet(process: Process, event: Pin | AllIn | Threshold, configurations: np.ndarray, t: float = 0.0) -> np.ndarray:
    """Which configurations are the event."""
    if isinstance(event, Pin):
        return configurations[:, event.site] == event.state
    if isinstance(event, AllIn):
        return (configurations == event.state).all(axis=1)
    return event.met(values_of(process, event.of, configurations, t))


def largest_clusters(lattice: Lattice, marked: np.ndarray) -> np.ndarray:
    """The most marked sites that edges join, in each row of `marked`."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    first, second = lattice.edges.T
    row, edge = np.nonzero(marked[:, first] & marked[:, second])
    ends = (row * lattice.size + first[edge], row * lattice.size + second[edge])
    joined = coo_array((np.ones(len(row), bool), ends), shape=(marked.size, marked.size))
    cluster = connected_components(joined.tocsr(), directed=False)[1]
    return (np.bincount(cluster)[cluster].reshape(marked.shape) * marked).max(axis=1).astype(float)
