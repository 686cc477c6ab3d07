"""How an ensemble is cut into blocks and batches, which decides the random numbers that each path gets.

The cuts follow from counts alone: of attempts, sites, cells and pieces. Changing their shares below changes results by
their errors, so a unit's revision must then be raised. Estimates of time serve only to schedule units.
"""

from collections.abc import Iterator

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.montecarlo.pace import cell_count
from hpcstoch.montecarlo.starts.structure import exact_band, starts_are_correlated

# The share of a full block, which takes about a second, that each of these fills.
_ATTEMPT = 5e-9
_CELL = 3e-8
_PIECE = 3e-7
_EXACT_SITE = 5e-9
_CHAIN_SITE = 2e-8
_SITE_UPDATE = 3e-8
JUMP = 1e-7
CALL = 5e-4  # of the walker's kernel
_BATCH = 0.05  # and that a batch fills, which is also the smallest block
SLICE = 0.4
SCORED = 6  # times the effort of a plain path
_BATCH_ENTRIES = 1 << 20  # of a batch's largest array
_MOST_IN_A_BATCH = 8192
_FIRST_CHAIN = 8  # paths
_STORED_CELLS = 1 << 19  # in all the blocks that double an ensemble, about
_BLOCK_SECONDS = 1.0


def path_share(process: Process, times: tuple[float, ...], cells: int, effort: float) -> float:
    """The share of a full block that one path fills, of so many attempts, from which `cells` numbers are read."""
    sites = (_CHAIN_SITE if starts_are_correlated(process) else _EXACT_SITE) * process.lattice.size
    pieces = sum(len(curve.pieces) for curve in process.model.curves) + len(times)
    return _ATTEMPT * effort + sites + _CELL * cells + _PIECE * pieces


def start_share(process: Process, updates: int) -> float:
    """What a start adds to that, if it takes this many updates of the lattice."""
    return _SITE_UPDATE * process.lattice.size * updates


def batch(share: float, entries: int) -> int:
    """The number of paths that are run at once. It is even, for starts that come in mirror pairs."""
    return 2 * int(np.clip(min(_BATCH / share, _BATCH_ENTRIES / entries, _MOST_IN_A_BATCH) / 2, 1, None))


def seconds(share: float) -> float:
    return _BLOCK_SECONDS * share


def table_bytes(process: Process) -> int:
    """Rough peak memory of the tables, while they are being built."""
    lattice = process.lattice
    band = exact_band(process)
    terms = sum(term.places.count(lattice) * term.places.width for term in process.model.energy)
    start = 100 * lattice.size if band is None else 8 * lattice.size * process.model.d ** (band + 1)
    return 150 * (2 * cell_count(process) + terms) + start


def blocks(paths: int, share: float, cells: int, correlated: bool) -> Iterator[tuple[int, int]]:
    """The first path and the number of paths of each block. Raising `paths` changes only the last and adds more.

    A block is a sixteenth of all that come before it, until blocks are full, and later a 256th. Their number
    thus grows as ln(paths), and none is a large part of the whole. Big results make for fewer blocks.
    Correlated starts begin with short blocks, since their errors come from the scatter between blocks.
    """
    smallest = _FIRST_CHAIN if correlated else int(np.clip(_BATCH / share, 2, _MOST_IN_A_BATCH))
    early, late = (int(np.clip(_STORED_CELLS / cells, 4, most)) for most in (16, 256))
    first = 0
    while first < paths:
        size = max(smallest, min(first // early, max(int(1 / share), first // late)))
        size += size % 2
        yield first, min(size, paths - first)
        first += size
