"""The [lattice] table of a graph: from a network's rows to sites and edges."""

import unicodedata

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.cells import Name
from hpcstoch.jobfile.data_files import DataFiles
from hpcstoch.jobfile.network import KEY, Network, given_network
from hpcstoch.jobfile.table import Table
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.refusals import InputError, counted


def read_graph(table: Table, files: DataFiles) -> tuple[Lattice, np.ndarray | None]:
    """The lattice, and the weights of its edges if they have any."""
    size = table.get("size", values.integer, 1, limits.LISTED_PLACES) if "size" in table else None
    first = table.get("first_site", values.integer, 0, 1, default=0)
    weighted = table.get("weights", values.flag, default=True)
    given = table.take("edges")
    network = files.network(given, size, weighted) if isinstance(given, str) else given_network(given)
    table.filled["edges"] = network.stored()
    directed = table.get("directed", values.flag) if "directed" in table else bool(network.directed)

    labels, sites = _sites(network, size, first, files.remarks)
    files.labels.update(labels)
    ends = network.ends
    weights = network.weights if weighted else None
    if weights is not None:
        values.numbers(KEY, weights)
    if directed and network.directed is False:  # an edge of an undirected graph leads both ways
        ends = np.stack([ends, ends[:, ::-1]], axis=1).reshape(-1, 2)
        weights = None if weights is None else weights.repeat(2)
    kept = _distinct_edges(network.nodes, ends, weights, directed, files.remarks)
    lattice = Lattice.graph(size or len(labels), sites[ends[kept]], labels, directed)
    return lattice, None if weights is None else weights[kept]


def _sites(network: Network, size: int | None, first: int, remarks: list[str]) -> tuple[tuple[Name, ...], np.ndarray]:
    """The sites' labels, if they have any, and the site of each node."""
    nodes = network.nodes
    if size is None and not 1 <= len(nodes) <= limits.LISTED_PLACES:
        raise InputError(KEY, f"has {len(nodes):,} nodes; a graph has 1 to {limits.LISTED_PLACES:,}")
    named = bool(nodes) and isinstance(nodes[-1], str)
    texts = [node for node in nodes if isinstance(node, str)] if named else []
    among_numbers = f", among them {values.shown(texts[0])}" if 0 < 2 * len(texts) < len(nodes) else ""
    if size is not None and (named or network.complete) and len(nodes) != size:
        raise InputError("lattice.size", f"is {size:,}, but the network has {len(nodes):,} nodes{among_numbers}")
    if size is None and not network.complete:
        _refuse_look_alikes(texts, len(nodes))
    if among_numbers:
        remarks.append(f"most nodes are numbers, but {values.shown(texts[:3])} are text, so all are taken as labels")
    if size is None or named:
        return tuple(nodes), np.arange(len(nodes))
    if network.complete:
        counts_up = nodes[0] in (0, 1) and nodes[-1] == int(nodes[0]) + size - 1
        return () if counts_up else tuple(nodes), np.arange(size)
    for extreme in (0, len(nodes) - 1) if nodes else ():
        if not first <= int(nodes[extreme]) < size + first:
            number = int(np.flatnonzero((network.ends == extreme).any(axis=1))[0])
            from_one = not first and nodes[extreme] == size
            hint = "set lattice.first_site = 1 if they count from 1" if from_one else "without a size they are labels"
            sites = f"the sites are {first} to {size + first - 1}"
            raise InputError(KEY, f"edge {number} is {values.shown(network.row(number))}, but {sites}; {hint}")
    return (), np.array(nodes, np.int64) - first


def _refuse_look_alikes(texts: list[str], count: int) -> None:
    """Bern, BERN and "Bern." would quietly be three sites."""
    plain = unicodedata.normalize("NFKC", "\n".join(texts) + "\n").casefold().replace(".\n", "\n").split("\n")[:-1]
    if len(set(plain)) >= len(texts):
        return
    seen: dict[str, str] = {}
    for text, spelling in zip(texts, plain, strict=True):
        if (other := seen.setdefault(spelling, text)) != text:
            remedy = f"spell them alike, or if they are two nodes, set lattice.size = {count}"
            raise InputError(KEY, f"{values.shown(other)} and {values.shown(text)} may be one node; {remedy}")


def pair_numbers(ends: np.ndarray, nodes: int, directed: bool) -> np.ndarray:
    """One number for each row of `ends`, the same for rows that are the same edge."""
    sources, targets = ends.T
    if directed:
        return sources * nodes + targets
    return np.minimum(sources, targets) * nodes + np.maximum(sources, targets)


def _distinct_edges(
    nodes: list[Name], ends: np.ndarray, weights: np.ndarray | None, directed: bool, remarks: list[str]
) -> np.ndarray:
    """The row in which each edge first appears, in order, without the loops."""
    rows = np.flatnonzero(ends[:, 0] != ends[:, 1])
    pairs = pair_numbers(ends[rows], len(nodes), directed)
    earliest = rows  # for each of them, the first row with the same edge
    if _repeats(pairs):
        _, firsts, edge_of_row = np.unique(pairs, return_index=True, return_inverse=True)
        earliest = rows[firsts][edge_of_row]
        if repeats := _repeats(pair_numbers(ends[rows], len(nodes), directed=True)):
            remarks.append(f"left out {counted(repeats, 'repeat')} of an earlier edge; each edge counts once")
    if weights is not None and (unequal := np.flatnonzero(weights[rows] != weights[earliest])).size:
        row, other = rows[unequal[0]], earliest[unequal[0]]
        pair = values.shown([nodes[end] for end in ends[other]])
        remedy = "give it once" if ends[row, 0] == ends[other, 0] else "if they are arcs, set lattice.directed = true"
        raise InputError(KEY, f"the edge {pair} has two weights, {weights[other]} and {weights[row]}; {remedy}")
    if loops := len(ends) - len(rows):
        remarks.append(f"left out {counted(loops, 'loop')} from a node to itself")
    kept = rows[rows == earliest]
    if len(kept) > limits.LISTED_PLACES:
        raise InputError(KEY, f"has {len(kept):,} edges; the limit is {limits.LISTED_PLACES:,}")
    return kept


def _repeats(numbers: np.ndarray) -> int:
    return int((np.diff(np.sort(numbers)) == 0).sum())
