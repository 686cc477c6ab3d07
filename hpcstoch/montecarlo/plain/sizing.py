"""How an ensemble is cut into blocks and batches, which decides the random numbers that each path gets.

The cuts follow from counts alone: of attempts, sites, cells and pieces. Their shares below are part of the stored
format, and must not be tuned. Estimates of time serve only to schedule units and to pause them.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hpcstoch.model.line import line_positions
from hpcstoch.model.process import Gibbs, Process, Stationary

_SMALL_TABLE, _CHAIN_TABLE = 1 << 22, 1 << 27  # entries of the conditional distributions behind exact starts
_WIDEST_BAND = 29  # wider ones are far too big, and their size is not even worked out
# The share of a full block that each of these fills.
_ATTEMPT, _SCORED_ATTEMPT, _CELL, _PIECE = 5e-9, 3e-8, 3e-8, 3e-7
_EXACT_SITE, _CHAIN_SITE, _SITE_UPDATE = 5e-9, 2e-8, 3e-8
_BATCH = 0.05  # and that a batch fills, which is also the smallest block
_BATCH_ENTRIES, _MOST_IN_A_BATCH = 1 << 20, 8192  # of a batch's largest array, and paths
_FIRST_CHAIN = 8  # paths
_STORED_CELLS = 1 << 19  # in all the blocks that double an ensemble, about

_BLOCK_SECONDS, _SLICE_SECONDS = 1.0, 0.4


def with_known_start(process: Process) -> Process:
    """The process, with a stationary start replaced by a Gibbs one if detailed balance makes them the same."""
    model, betas = process.model, process.model.betas(0.0, before=True)
    if not isinstance(process.start, Stationary) or model.jumps or not model.thermal or not model.thermal.rate:
        return process
    return replace(process, start=Gibbs()) if np.ptp(betas) == 0 and not process.prelude().model.freezes else process


@lru_cache(maxsize=64)
def exact_band(process: Process) -> int | None:
    """How many sites back along the line a site's start depends on; None if too many for starts to be exact."""
    lattice, d = process.lattice, process.model.d
    if isinstance(process.start, Stationary) or not process.start_log_weights()[1].any() or not lattice.count(2):
        return 0
    if lattice.kind == "graph":
        band = int(np.ptp(line_positions(lattice)[lattice.edges], axis=1).max())
    else:
        band = lattice.size // max(lattice.shape) * (2 if lattice.periodic else 1)
    limit = _CHAIN_TABLE if band <= 2 else _SMALL_TABLE
    return band if band <= _WIDEST_BAND and lattice.size * d ** (band + 1) <= limit else None


def starts_are_correlated(process: Process) -> bool:
    return exact_band(process) is None


def channel_count(process: Process) -> int:
    lattice, model = process.lattice, process.model
    thermal = lattice.size * (model.d - 1) if model.thermal else 0
    return thermal + sum(jump.places.count(lattice) for jump in model.jumps)


def most_jumps(process: Process, t: float) -> float:
    """An upper bound on the mean number of jumps in a path."""
    lattice, model = process.lattice, process.model
    rate = lattice.size * (model.d - 1) * model.thermal.rate if model.thermal else 0.0
    return t * (rate + sum(jump.places.count(lattice) * float(jump.rate.bounds()[1].mean()) for jump in model.jumps))


def update_time(process: Process) -> float:
    """In which each site makes about one jump at most."""
    return process.lattice.size / (most_jumps(process, 1.0) or 1.0)


def path_share(process: Process, times: tuple[float, ...], cells: int, scored: bool = False) -> float:
    """The share of a full block that one path fills, from which `cells` numbers are read."""
    attempts = (_SCORED_ATTEMPT if scored else _ATTEMPT) * most_jumps(process, times[-1])
    sites = (_CHAIN_SITE if starts_are_correlated(process) else _EXACT_SITE) * process.lattice.size
    pieces = sum(len(curve.pieces) for curve in process.model.curves) + len(times)
    return attempts + sites + _CELL * cells + _PIECE * pieces


def start_share(process: Process, updates: int) -> float:
    """What a start adds to that, if it takes this many updates of the lattice."""
    return _SITE_UPDATE * process.lattice.size * updates


def batch(share: float, entries: int) -> int:
    """The number of paths that are run at once. It is even, for starts that come in mirror pairs."""
    return 2 * int(np.clip(min(_BATCH / share, _BATCH_ENTRIES / entries, _MOST_IN_A_BATCH) / 2, 1, None))


def seconds(share: float) -> float:
    return _BLOCK_SECONDS * share


def batches_in_a_slice(share: float) -> int:
    return max(1, int(_SLICE_SECONDS / seconds(share)))


def table_bytes(process: Process) -> int:
    """Rough peak memory of the tables, while they are being built."""
    lattice, d, band = process.lattice, process.model.d, exact_band(process)
    entries = 3 * channel_count(process) + 2 * (d - 1) * lattice.count(2)
    start = 100 * lattice.size if band is None else 8 * lattice.size * d ** (band + 1)
    return 120 * entries + 16 * d * channel_count(process) + start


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
