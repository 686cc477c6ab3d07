"""The communicating classes of configurations: sets within which each configuration can reach every other."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order, connected_components

from hpcstoch.exact.enumeration.resolvent import Resolvent, column_sums

_ROUGH_SWEEPS = 50  # enough to find the bottom of some valley
_UNLIKELY = 1e-3  # beside the most likely configuration. Such an anchor could let times overflow or cancel


def reachable(rates: csr_matrix, start: np.ndarray) -> np.ndarray:
    """For each configuration, whether a path from those that `start` marks leads to it; `rates` is [to, from]."""
    if start.all():
        return start
    outward = rates.T.tocsr()
    sources = np.flatnonzero(start)
    # One more node, with an edge to every starting configuration.
    pointers = np.append(outward.indptr, outward.nnz + len(sources))
    targets = np.append(outward.indices, sources)
    graph = csr_matrix((np.ones(len(targets)), targets, pointers), (len(start) + 1,) * 2)
    reached = np.zeros(len(start), bool)
    reached[breadth_first_order(graph, len(start), return_predecessors=False)[1:]] = True
    return reached


def within(rates: csr_matrix, members: np.ndarray) -> tuple[csr_matrix, np.ndarray]:
    """The rates among some configurations, given by their indices, and each one's rate of leaving them."""
    outside = np.ones(rates.shape[0])
    outside[members] = 0.0
    return rates[members][:, members], (outside @ rates)[members]


class CommunicatingClasses:
    """Those that the start can reach. `numbers` gives each configuration's class, or −1."""

    def __init__(self, rates: csr_matrix, start: np.ndarray) -> None:
        self.rates = rates
        reached = reachable(rates, start)
        self.numbers = np.full(len(start), -1)
        numbers = connected_components(rates, connection="strong")[1]
        self.numbers[reached] = np.unique(numbers[reached], return_inverse=True)[1]
        self._order = np.argsort(self.numbers, kind="stable")
        self._bounds = np.searchsorted(self.numbers[self._order], np.arange(self.numbers.max() + 2))
        self.sizes = np.diff(self._bounds)
        self.first = self._order[self._bounds[:-1]]
        moves = rates.tocoo()
        sources = self.numbers[moves.col]
        self.closed = np.ones(len(self.sizes), bool)  # no jump leaves the class
        self.closed[sources[(sources >= 0) & (sources != self.numbers[moves.row])]] = False
        self.transient = np.flatnonzero(reached & ~self.closed[self.numbers])

    def members(self, number: int | np.integer) -> np.ndarray:
        return self._order[self._bounds[number] : self._bounds[number + 1]]

    def masses(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """The probability of ending in each class, and its relative error."""
        arrived = start
        error = 0.0
        reached = self.numbers >= 0
        if self.closed.sum() == 1:
            return self.closed.astype(float), 0.0
        if len(self.transient):
            times, error = Resolvent(*within(self.rates, self.transient)).solve(start[self.transient])
            arrived = start + self.rates[:, self.transient] @ times
        return np.bincount(self.numbers[reached], arrived[reached]) * self.closed, error

    def steady(self, start: np.ndarray) -> tuple[np.ndarray, float]:
        """The distribution in which the start ends up, and the relative error of each entry."""
        masses, mass_error = self.masses(start)
        weights = np.zeros(len(start))
        weights[self.first] = masses
        error = 0.0
        for number in np.flatnonzero(self.closed & (self.sizes > 1)):
            members = self.members(number)
            steady = Steady(within(self.rates, members)[0])
            weights[members] = np.maximum(masses[number] * steady.weights, np.finfo(float).tiny)
            error = max(error, steady.error)
        return weights, error + mass_error


class Steady:
    """The steady state of one closed class, from the time spent elsewhere between two visits to a likely `anchor`."""

    weights: np.ndarray
    error: float  # relative, of each weight and of each solution since

    def __init__(self, rates: csr_matrix) -> None:
        size = rates.shape[0]
        escapes = column_sums(rates)
        rough = np.ones(size)
        for _ in range(_ROUGH_SWEEPS):
            rough = (rough + rates @ rough / escapes) / 2
        self._from(rates, int(rough.argmax()))
        if not self.weights[self.anchor] > _UNLIKELY * self.weights.max():
            self._from(rates, int(np.nan_to_num(self.weights, nan=np.inf).argmax()))
        self.weights /= self.weights.sum()

    def integrated(self, deviation: np.ndarray) -> np.ndarray:
        """∫ e^{Lt}·deviation dt over all time, for a deviation from the steady state that sums to 0."""
        times, error = self.resolvent.signed(deviation[self.others])
        self.error = max(self.error, error)
        return np.insert(times, self.anchor, 0.0) - times.sum() * self.weights

    def _from(self, rates: csr_matrix, anchor: int) -> None:
        self.anchor = anchor
        self.others = np.delete(np.arange(rates.shape[0]), anchor)
        self.resolvent = Resolvent(*within(rates, self.others))
        times, self.error = self.resolvent.solve(rates[:, [anchor]].toarray()[self.others, 0])
        self.weights = np.insert(times, anchor, 1.0)
