"""The droplet measure and the largest cluster, kept up to date by work near the site that changes."""

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.montecarlo.kernels.tables import Index
from hpcstoch.montecarlo.splitting.kernels.tables import Clusters, Droplets, Graph

_TURNED_NEIGHBOURS, _SHARE = 0, 1  # the columns of `Droplets.around`


@bare_inline
def turn(graph: Graph, droplets: Droplets, site: Index, step: Index) -> None:
    """A site has turned (+1), or turned back (−1)."""
    around = droplets.around
    own = np.uint64(site)
    change = step * droplets.shares[own] * around[own, _TURNED_NEIGHBOURS] ** 2
    around[own, _SHARE] += step * droplets.shares[own]
    for entry in range(graph.first[own], graph.first[own + np.uint64(1)]):
        other = graph.neighbours[entry]
        change += around[other, _SHARE] * (2 * step * around[other, _TURNED_NEIGHBOURS] + 1)
        around[other, _TURNED_NEIGHBOURS] += step
    droplets.total[0] += change


@bare
def fill_droplets(graph: Graph, droplets: Droplets, states: np.ndarray) -> None:
    droplets.around.fill(0)
    droplets.total[0] = 0
    for site in range(len(droplets.turned)):
        if droplets.turned[site, states[site]]:
            turn(graph, droplets, site, 1)


@bare
def fill_clusters(graph: Graph, clusters: Clusters, states: np.ndarray) -> None:
    clusters.labels.fill(0)
    clusters.sizes.fill(0)
    clusters.histogram.fill(0)
    clusters.largest.fill(0)
    for kind in range(len(clusters.states)):
        for label in range(1, len(states) + 2):
            clusters.spare[kind, label] = label
        clusters.spare[kind, 0] = len(states) + 1
        for site in range(len(states)):
            if states[site] == clusters.states[kind]:
                join(graph, clusters, kind, site)


@bare_inline
def _new_label(clusters: Clusters, kind: int) -> Index:
    clusters.spare[kind, 0] -= 1
    return clusters.spare[kind, clusters.spare[kind, 0] + 1]


@bare
def _resize(clusters: Clusters, kind: int, label: Index, size: Index) -> None:
    """`largest` may be left too high."""
    clusters.histogram[kind, clusters.sizes[kind, label]] -= 1
    clusters.histogram[kind, size] += 1
    clusters.sizes[kind, label] = size
    clusters.largest[kind] = max(clusters.largest[kind], size)
    if size == 0:
        clusters.spare[kind, 0] += 1
        clusters.spare[kind, clusters.spare[kind, 0]] = label


@bare
def _relabel(graph: Graph, labels: np.ndarray, queue: np.ndarray, site: Index, new: Index) -> int:
    """Of the piece that holds this site, whose size it returns."""
    old = labels[site]
    labels[site] = new
    queue[0] = site
    size = 1
    done = 0
    while done < size:
        for entry in range(graph.first[queue[done]], graph.first[queue[done] + 1]):
            other = graph.neighbours[entry]
            if labels[other] == old:
                labels[other] = new
                queue[size] = other
                size += 1
        done += 1
    return size


@bare
def join(graph: Graph, clusters: Clusters, kind: int, site: Index) -> None:
    """The clusters that the site links take the label of the largest of them."""
    labels = clusters.labels[kind]
    sizes = clusters.sizes[kind]
    label = np.int64(0)
    for entry in range(graph.first[site], graph.first[site + 1]):
        if sizes[labels[graph.neighbours[entry]]] > sizes[label]:
            label = labels[graph.neighbours[entry]]
    if label == 0:
        label = _new_label(clusters, kind)
    size = sizes[label] + 1
    for entry in range(graph.first[site], graph.first[site + 1]):
        other = np.int64(graph.neighbours[entry])
        lesser = labels[other]
        if lesser != 0 and lesser != label:
            size += _relabel(graph, labels, clusters.queues[0], other, label)
            _resize(clusters, kind, lesser, np.int64(0))
    labels[site] = label
    _resize(clusters, kind, label, size)


@bare
def _cut_off(graph: Graph, clusters: Clusters, labels: np.ndarray, one: Index, other: Index) -> Index:
    """Search from two sites in turn. −1 if they meet; else the site whose piece ran out first, which is the smaller."""
    visits = clusters.visits
    visits[-1] += 2
    search = visits[-1]
    queues = clusters.queues
    queues[0, 0] = one
    queues[1, 0] = other
    visits[one] = search
    visits[other] = search + 1
    size = 1
    other_size = 1
    step = 0
    while step // 2 < size:
        side = step % 2
        site = queues[side, step // 2]
        for entry in range(graph.first[site], graph.first[site + 1]):
            near = graph.neighbours[entry]
            if visits[near] == search + 1 - side:
                return -1
            if labels[near] == labels[one] and visits[near] != search + side:
                visits[near] = search + side
                queues[side, size] = near
                size += 1
        size, other_size = other_size, size
        step += 1
    return queues[step % 2, 0]


@bare
def leave(graph: Graph, clusters: Clusters, kind: int, site: Index) -> None:
    """Each piece that falls off gets a new label."""
    labels = clusters.labels[kind]
    label = labels[site]
    labels[site] = 0
    size = clusters.sizes[kind, label] - 1
    anchor = np.int64(-1)
    for entry in range(graph.first[site], graph.first[site + 1]):
        other = np.int64(graph.neighbours[entry])
        if labels[other] != label or other == anchor:
            continue
        if anchor < 0:
            anchor = other
            continue
        piece = _cut_off(graph, clusters, labels, anchor, other)
        if piece >= 0:
            new = _new_label(clusters, kind)
            _resize(clusters, kind, new, _relabel(graph, labels, clusters.queues[0], piece, new))
            size -= clusters.sizes[kind, new]
            anchor = other if piece == anchor else anchor
    _resize(clusters, kind, label, size)
    while clusters.largest[kind] > 0 and clusters.histogram[kind, clusters.largest[kind]] == 0:
        clusters.largest[kind] -= 1


@kernel
def largest_pieces(graph: Graph, marked: np.ndarray) -> np.ndarray:
    """For each row of marks, (n, sites), the most marked sites that edges join."""
    largest = np.zeros(len(marked), np.int64)
    labels = np.empty(marked.shape[1], np.int64)
    queue = np.empty(marked.shape[1], np.int64)
    for row in range(len(marked)):
        for site in range(len(labels)):
            labels[site] = marked[row, site]
        for site in range(len(labels)):
            if labels[site]:
                largest[row] = max(largest[row], _relabel(graph, labels, queue, site, 0))
    return largest
