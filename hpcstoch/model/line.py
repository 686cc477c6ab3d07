"""An order of the sites that keeps neighbours close, for matrix products and transfer matrices.

A stored state means nothing without its order, so the order follows from the lattice alone, on any processor.
"""

import numpy as np

from hpcstoch.model.lattice import Lattice


def line_positions(lattice: Lattice) -> np.ndarray:
    """Each site's position on the line.

    A lattice is cut into slices across its longest axis. If that is periodic, the slices are folded
    (0, L − 1, 1, L − 2, …), so that the closing edges are as short as the others.
    """
    if lattice.cell is None:
        first, second = lattice.edges.T
        candidates = (np.arange(lattice.size), np.argsort(_cuthill_mckee(lattice)))
        return min(candidates, key=lambda line: np.abs(line[first] - line[second]).max(initial=0))
    axis = int(np.argmax(lattice.shape))
    length = lattice.shape[axis]
    along = np.arange(length)
    if lattice.wraps[axis]:
        along = np.minimum(2 * along, 2 * (length - along) - 1)
    width = lattice.size // length
    others = [side for other, side in enumerate(lattice.shape) if other != axis]
    positions = (along[:, None] * width + np.arange(width)).reshape(length, *others, lattice.cell.sites)
    return np.moveaxis(positions, 0, axis).ravel()


def _cuthill_mckee(lattice: Lattice) -> list[int]:
    """The sites breadth first from a far end of each piece, those of fewer neighbours first and then by number.

    SciPy's routine breaks ties by an unstable sort, whose outcome depends on the processor.
    """
    adjacency = (lattice.neighbours + lattice.neighbours.T).tocsr()
    by_degree = np.argsort(np.diff(adjacency.indptr), kind="stable")
    rank = np.argsort(by_degree).tolist()
    neighbours = [
        sorted(some.tolist(), key=rank.__getitem__) for some in np.split(adjacency.indices, adjacency.indptr[1:-1])
    ]

    def breadth_first(root: int) -> list[int]:
        order = [root]
        seen = {root}
        for site in order:
            fresh = [other for other in neighbours[site] if other not in seen]
            seen.update(fresh)
            order += fresh
        return order

    placed: dict[int, None] = {}
    for site in by_degree.tolist():
        if site not in placed:
            far_end = breadth_first(site)[-1]
            placed |= dict.fromkeys(breadth_first(far_end))
    return list(placed)
