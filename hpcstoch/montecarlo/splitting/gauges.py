"""What the paths of one route measure, and where they end.

A site has *turned* if its state is nearer to the route's aim than at home, whatever the states are called. The droplet
measure counts turned sites by how many of their neighbours have turned too. So it sees a compact droplet, and hardly
the single sites that turn all over a large lattice.
"""

import math

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.quantities import Count, LargestCluster, Quantity
from hpcstoch.montecarlo.splitting.kernels.tables import (
    AT_REST,
    BEFORE,
    CONDITION,
    DROPLET_UNIT,
    FIRST_PLACE,
    LATE,
    UNTIL,
    Clusters,
    Droplets,
    Gauges,
    Graph,
)
from hpcstoch.montecarlo.splitting.routes import Place, Route, contrast, site_means, site_sum
from hpcstoch.montecarlo.walker.layout import grouped, indices

_MOST_NEIGHBOURS = 20  # on average; with more, a site's neighbours are a fair sample of the whole, and show no droplet
_CORE = (0.1, 0.9)  # the quantiles of each of a place's sums between which its core lies
_NEARNESS_RANGE = 2.0**40  # of the weights of sites by their distance, whose sums must be exact
_NEARNESS_STEP = 4.0  # at most, from one distance to the next

Box = list[tuple[Quantity | None, float, float]]  # None is the time


class Layout:
    """`home` holds configurations at the route's source."""

    def __init__(self, route: Route, home: np.ndarray) -> None:
        question = route.question
        self.route = route
        self.lattice = question.process.lattice
        self.model = question.process.model
        self.graph = _graph(self.lattice)
        self.aim, self.sign = self._aim(home)
        self.turned, self.nearness = self._turned_and_nearness(site_means(self.model, home))
        self._sinks = [*self._events(), *map(self._core, range(len(route.places)))]
        named = [*question.counts, *(event.of for event in question.events), question.coordinate, self.aim]
        named += [self.nearness, *(quantity for box in self._sinks for quantity, _, _ in box)]
        distinct = [quantity for quantity in dict.fromkeys(named) if quantity is not None]
        self.clusters = [quantity for quantity in distinct if isinstance(quantity, LargestCluster)]
        self.kept = [quantity for quantity in distinct if not isinstance(quantity, LargestCluster)]
        self.size = len(distinct) + 2

    def reading(self, quantity: Quantity | None) -> int:
        return self.size - 1 if quantity is None else [*self.kept, *self.clusters].index(quantity)

    def gauges(self) -> Gauges:
        route = self.route
        sites = self.lattice.size
        degrees = np.diff(self.graph.first).astype(np.int64)
        droplets = Droplets(
            turned=np.zeros((0, 0), bool) if self.turned is None else self.turned,
            shares=DROPLET_UNIT // np.maximum(degrees, 1) ** 2,
            around=np.zeros((sites, 2), np.int64),
            total=np.zeros(1, np.int64),
        )
        kinds = len(self.clusters)
        clusters = Clusters(
            states=np.array([cluster.state for cluster in self.clusters], np.int64),
            labels=np.zeros((kinds, sites), np.int64),
            sizes=np.zeros((kinds, sites + 2), np.int64),
            histogram=np.zeros((kinds, sites + 1), np.int64),
            spare=np.zeros((kinds, sites + 2), np.int64),
            largest=np.zeros(kinds, np.int64),
            queues=np.zeros((2, sites), np.int64),
            visits=np.zeros(sites + 1, np.int64),
        )
        conditions = [(self.reading(quantity), low, high) for box in self._sinks for quantity, low, high in box]
        wanted = np.zeros(FIRST_PLACE + len(route.places), bool)
        wanted[route.target] = True
        wanted[AT_REST] = route.target == LATE
        return Gauges(
            graph=self.graph,
            droplets=droplets,
            clusters=clusters,
            readings=np.zeros(self.size),
            first_condition=indices(np.cumsum([0, *map(len, self._sinks)])),
            conditions=np.array(conditions, CONDITION),
            wanted=wanted,
            times=np.array(route.times),
            counts=len(route.question.counts),
        )

    def _aim(self, home: np.ndarray) -> tuple[Quantity | None, float]:
        """A quantity that grows on the way to the target, once it is multiplied by the sign."""
        route = self.route
        if route.target == LATE:
            return None, 1.0
        if route.target in (UNTIL, BEFORE):
            event = route.question.events[route.target - UNTIL]
            return event.of, 1.0 if event.at_least else -1.0
        place = route.places[route.target - FIRST_PLACE]
        return contrast(self.model, place.states, home), 1.0

    def _turned_and_nearness(self, marginals: np.ndarray) -> tuple[np.ndarray | None, LocalSum | None]:
        """The second is for an aim that sees only some sites. It grows as a disturbance comes nearer to those."""
        if self.aim is None or self.model.unbounded:
            return None, None
        sites, d = marginals.shape
        turned = np.arange(d) != marginals.argmax(axis=1)[:, None]
        seen = np.ones(sites, bool)
        local_sum = self.model.local_sum(self.aim)
        if isinstance(self.aim, LargestCluster):
            turned[:] = (np.arange(d) == self.aim.state) == (self.sign > 0)
        elif isinstance(self.aim, Count):
            seen = np.isin(np.arange(sites), self.aim.sites or np.arange(sites))
        elif local_sum is not None and local_sum.on_sites:
            tables = np.broadcast_to(self.sign * local_sum.site_tables(self.lattice, d), (sites, d))
            seen = np.ptp(tables, axis=1) > 0
            usual = (tables * marginals).sum(axis=1, keepdims=True)
            turned[seen] = ((tables > usual) | (tables == tables.max(axis=1, keepdims=True)))[seen]
        nearness = self._nearness(turned & ~seen[:, None], seen) if seen.any() and not seen.all() else None
        dense = len(self.graph.neighbours) > _MOST_NEIGHBOURS * sites
        if dense or isinstance(self.aim, Count) or seen.sum() < 2 or not len(self.graph.neighbours):
            return None, nearness
        return turned & seen[:, None], nearness

    def _nearness(self, turned: np.ndarray, seen: np.ndarray) -> LocalSum | None:
        from scipy.sparse.csgraph import dijkstra

        neighbours = self.lattice.neighbours.astype(float)
        distances = dijkstra(neighbours, indices=np.flatnonzero(seen), unweighted=True, min_only=True)
        farthest = distances[np.isfinite(distances)].max()
        if not farthest:
            return None
        step = min(_NEARNESS_STEP, _NEARNESS_RANGE ** (1 / farthest))
        weights = np.round(_NEARNESS_RANGE * step**-distances)[:, None] * turned
        return LocalSum.of_sites(weights / 2.0 ** math.ceil(math.log2(weights.max(axis=1).sum() + 1)))

    def _events(self) -> list[Box]:
        boxes: list[Box] = [[], []]
        for box, event in zip(boxes, self.route.question.events, strict=False):
            ends = (event.level - event.slack, math.inf) if event.at_least else (-math.inf, event.level + event.slack)
            box.append((event.of, *ends))
        return boxes

    def _core(self, number: int) -> Box:
        """A route's paths do not end in the core of its own source."""
        route = self.route
        if number == route.source:
            return []
        place = route.places[number]
        sums = self._describing_sums(place)
        typical = [(each, each.values(self.lattice, place.halves[1])) for each in sums]
        box: Box = []
        for quantity, values in [*zip((event.of for event in route.question.events), place.values.T), *typical]:  # noqa: B905
            slack = 1e-9 * np.abs(values).max() + 1e-12
            low = np.quantile(values, _CORE[0], method="lower")
            high = np.quantile(values, _CORE[1], method="higher")
            box.append((quantity, low - slack, high + slack))
        return [*box, (None, route.question.settled, math.inf)]

    def _describing_sums(self, place: Place) -> list[LocalSum]:
        """Its overlap, or the total of each species; and its contrast with the place that is most like it.

        A further sum counts what never happens in it, since an epidemic that is down to one case is not yet extinct.
        """
        model = self.model
        means = site_means(model, place.halves[0])
        if model.unbounded:
            species = np.arange(len(means))[:, None] % len(model.species)
            sums = [site_sum(model, 1.0 * (species == each)) for each in range(len(model.species))]
        else:
            sums = [site_sum(model, np.round(4 * means))]
        if (means == 0).any():
            sums.append(site_sum(model, 1.0 * (means == 0)))
        if others := [other for other in self.route.places if other is not place]:
            nearest = min(others, key=lambda other: np.abs(site_means(model, other.halves[0]) - means).sum())
            sums.append(contrast(model, place.halves[0], nearest.halves[0]))
        return sums


def _graph(lattice: Lattice) -> Graph:
    """Edges join sites both ways, whatever their direction."""
    ends = np.vstack([lattice.edges, lattice.edges[:, ::-1]])
    order, first = grouped(ends[:, 0], lattice.size)
    return Graph(first, indices(ends[order, 1]))
