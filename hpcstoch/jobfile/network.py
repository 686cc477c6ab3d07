"""A network as a file, a list or a Python object gives it, and as a stored job holds it."""

import base64
import io
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.cells import Name, in_order, name_in, positions
from hpcstoch.jobfile.table import Table
from hpcstoch.model.refusals import InputError

KEY = "lattice.edges"
LISTED_EDGES = 10_000  # a stored job lists up to this many readably; more would be slow to write and to parse


@dataclass(frozen=True, eq=False)
class Network:
    """Rows of two nodes and perhaps a weight, with any loops and repeats still among them."""

    nodes: list[Name]  # in order
    ends: np.ndarray  # (rows, 2), positions in `nodes`
    weights: np.ndarray | None = None  # (rows,)
    directed: bool | None = None  # what the source says, if it has a way to
    complete: bool = False  # the source lists its nodes, those without an edge too
    remarks: list[str] = field(default_factory=list)  # on how the file was read, for the log

    def row(self, number: int) -> list[Name]:
        return [self.nodes[end] for end in self.ends[number]]

    def stored(self) -> Any:
        """As JSON and TOML can hold it; `given_network` takes it back."""
        if len(self.ends) <= LISTED_EDGES and not self.complete:
            rows: list[list[Any]] = [self.row(number) for number in range(len(self.ends))]
            if self.weights is None:
                return rows
            return [[*row, weight] for row, weight in zip(rows, self.weights.tolist(), strict=True)]
        table = {"nodes": self.nodes, "ends": _packed(self.ends, "<u4"), "complete": self.complete}
        if self.weights is not None:
            table["weights"] = _packed(self.weights, "<f8")
        if self.directed is not None:
            table["directed"] = self.directed
        return table


def _packed(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(array.astype(dtype).tobytes()).decode()


def given_network(given: Any) -> Network:
    """From a list of edges, or from the table that a stored job holds in its place."""
    if not (isinstance(given, dict) and "ends" in given):
        return _listed_network(values.listed(KEY, given))
    table = Table(KEY, given)
    table.allow("nodes", "ends", "weights", "directed", "complete")
    nodes = table.get("nodes", values.listed)
    try:
        ends = np.frombuffer(base64.b64decode(given["ends"]), "<u4").reshape(-1, 2).astype(np.int64)
        weights = np.frombuffer(base64.b64decode(given["weights"]), "<f8") if "weights" in table else None
        sound = set(map(type, nodes)) <= {int, str} and nodes == in_order(nodes) and ends.max(initial=-1) < len(nodes)
    except (TypeError, ValueError):
        sound = False
    if not sound or (weights is not None and len(weights) != len(ends)):
        raise InputError(KEY, "the stored network is damaged; give the file or the list of edges again")
    directed = table.get("directed", values.flag) if "directed" in table else None
    return Network(nodes, ends, weights, directed, table.get("complete", values.flag, default=False))


def _listed_network(rows: list[Any]) -> Network:
    for number, row in enumerate(rows):
        if not isinstance(row, list) or len(row) not in (2, 3) or len(row) != len(rows[0]):
            shape = "all [site, site] or all [site, site, weight]"
            raise InputError(KEY, f"edge {number} is {values.shown(row)}, but edges are {shape}")
    names = [end if type(end) is int else node_name(KEY, end) for row in rows for end in row[:2]]
    nodes = in_order(names)
    weighted = bool(rows) and len(rows[0]) == 3
    weights = np.array([values.number(KEY, row[2]) for row in rows]) if weighted else None
    return Network(nodes, positions(nodes, names).reshape(-1, 2), weights)


def node_name(key: str, node: Any) -> Name:
    """A node as a job, networkx or pandas names it. "7" is 7, and the pair (0, 1) is the text "(0, 1)"."""
    if isinstance(node, np.generic):
        node = node.item()
    if isinstance(node, tuple | list):
        return str(tuple(node_name(key, part) for part in node))
    if isinstance(node, int | float):
        return values.integer(key, node)
    if not isinstance(node, str):
        raise InputError(key, f"a node is text or a whole number, not a {type(node).__name__}")
    try:
        return name_in(node, among_numbers=False)
    except ValueError as error:
        raise InputError(key, str(error)) from None


def _in_order_of_nodes(nodes: list[Name], ends: np.ndarray, weights: np.ndarray | None, directed: Any) -> Network:
    """A graph or a matrix has no order of rows, and a library's must not decide the order of the edges."""
    if directed is False:
        ends = np.sort(ends, axis=1)
    order = np.lexsort((ends[:, 1], ends[:, 0]))
    return Network(nodes, ends[order], None if weights is None else weights[order], directed, complete=True)


def from_networkx(graph: Any) -> Network:
    names = {node: node_name(KEY, node) for node in graph}
    nodes = in_order(names.values())
    if len(nodes) < len(names):
        raise InputError(KEY, "two nodes have the same name")
    edges = list(graph.edges(data=True))
    ends = positions(nodes, [names[end] for edge in edges for end in edge[:2]]).reshape(-1, 2)
    defaults = graph.graph.get("edge_default", {})
    attributes = {name for *_, data in edges for name in data} | set(defaults)
    weights = None
    if attribute := next((name for name in ("weight", "Weight", "value") if name in attributes), None):
        weights = np.empty(len(edges))
        for number, (source, target, data) in enumerate(edges):
            try:
                weights[number] = float(data.get(attribute, defaults.get(attribute)))
            except (TypeError, ValueError):
                edge = values.shown([names[source], names[target]])
                raise InputError(KEY, f"the edge {edge} has no number as its {attribute}, but others do") from None
    return _in_order_of_nodes(nodes, ends, weights, graph.is_directed())


def from_matrix(matrix: Any, first: int = 0, weighted: bool = True) -> Network:
    """An entry in row i and column j that is not 0 leads from i to j. The nodes count from `first`."""
    from scipy.sparse import coo_array

    _check_square(matrix.shape)
    if matrix.dtype.kind == "c":
        raise InputError(KEY, "the matrix is complex")
    entries = coo_array(matrix, copy=True)
    entries.eliminate_zeros()
    weights = entries.data.astype(float) if weighted and entries.dtype != bool else None
    ends = np.stack([entries.row, entries.col], axis=1).astype(np.int64)
    return _in_order_of_nodes(list(range(first, first + matrix.shape[0])), ends, weights, None)


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(KEY, f"a network's matrix is square, but this is {' × '.join(map(str, shape))}")
    if shape[0] > limits.LISTED_PLACES:
        raise InputError(KEY, f"has {shape[0]:,} nodes; the limit is {limits.LISTED_PLACES:,}")


def is_structured(text: str) -> bool:
    return bool(_format(text))


def _format(text: str) -> str | None:
    marks = {"Matrix Market": r"\A\s*%%MatrixMarket", "GraphML": r"<graphml\b", "GML": r"^\s*graph\s*\["}
    return next((name for name, mark in marks.items() if re.search(mark, text[:10_000], re.MULTILINE)), None)


def read_structured(path: Path, text: str) -> Network:
    """A Matrix Market, GraphML or GML file."""
    name = _format(text)
    try:
        return _read_matrix(text) if name == "Matrix Market" else from_networkx(_read_graph(text, name == "GML"))
    except InputError as error:
        raise InputError(KEY, f"{path.name!r}: {error.cause}") from None
    except Exception as error:  # the parsers raise errors of many types at a damaged file
        raise InputError(KEY, f"{path.name!r} is not valid {name}: {' '.join(str(error).split())[:200]}") from None


def _read_matrix(text: str) -> Network:
    from scipy.io import mminfo, mmread

    data = text.strip().encode() + b"\n"
    rows, columns, entries, _, kind, _ = mminfo(io.BytesIO(data))
    _check_square((rows, columns))
    if entries > len(data):
        raise ValueError(f"it is too short for its {entries:,} entries")
    body = data[re.match(rb"(\s*%.*\n)*", data).end() :]  # type: ignore[union-attr]
    if stray := re.search(rb"[^\d\s.eE+-]", body):  # SciPy would read 0,5 as 0
        raise ValueError(f"its numbers hold {stray[0].decode(errors='replace')!r}")
    return from_matrix(mmread(io.BytesIO(data)), first=1, weighted=kind != "pattern")


def _read_graph(text: str, gml: bool) -> Any:
    """With the nodes under their names, which GML and igraph keep apart from the numbers that edges refer to."""
    import networkx

    graph = networkx.parse_gml(text, label=None) if gml else networkx.parse_graphml(text.strip())
    if gml or all(re.fullmatch(r"n\d+", node) for node in graph):
        for attribute in ("name", "label"):
            names = networkx.get_node_attributes(graph, attribute)
            if len(set(names.values())) == len(graph):
                return networkx.relabel_nodes(graph, names)
    return graph
