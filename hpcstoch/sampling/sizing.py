"""How an ensemble is cut up. Everything here follows from the problem, never from a clock or from `paths`."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from hpcstoch.problem.process import Process

_SMALL_TABLE, _CHAIN_TABLE = 1 << 22, 1 << 27  # entries of the conditional distributions behind exact starts


@lru_cache(maxsize=64)
def exact_band(process: Process) -> int | None:
    """How many sites back along the line a site's start depends on; None if too many for starts to be exact."""
    lattice, d = process.lattice, process.model.d
    if not process.start_log_weights()[1].any() or not lattice.count(2):
        return 0
    if lattice.kind == "graph":
        band = int(np.ptp(lattice.line_positions()[lattice.edges], axis=1).max())
    else:
        band = lattice.size // max(lattice.shape) * (2 if lattice.periodic else 1)
    limit = _CHAIN_TABLE if band <= 2 else _SMALL_TABLE
    return band if band < 30 and lattice.size * d ** (band + 1) <= limit else None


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


def path_seconds(process: Process, times: tuple[float, ...], cells: int) -> float:
    """A rough time for one path, from which `cells` numbers are read."""
    per_site = 2e-8 if starts_are_correlated(process) else 5e-9
    pieces = sum(len(curve.pieces) for curve in process.model.curves) + len(times)
    return 5e-9 * most_jumps(process, times[-1]) + per_site * process.lattice.size + 3e-8 * cells + 3e-7 * pieces


def table_bytes(process: Process) -> int:
    """Rough peak memory of the tables, while they are being built."""
    lattice, d, band = process.lattice, process.model.d, exact_band(process)
    entries = 3 * channel_count(process) + 2 * (d - 1) * lattice.count(2)
    start = 100 * lattice.size if band is None else 8 * lattice.size * d ** (band + 1)
    return 120 * entries + 16 * d * channel_count(process) + start


def blocks(paths: int, seconds: float, cells: int, correlated: bool) -> Iterator[tuple[int, int]]:
    """The first path and the number of paths of each block. Raising `paths` changes only the last and adds more.

    A block is a sixteenth of all that come before it, until blocks last a second, and later a 256th. Their number
    thus grows as ln(paths), and none is a large part of the whole. Big results make for fewer blocks.
    Correlated starts begin with short blocks, since their errors come from the scatter between blocks.
    """
    smallest = 8 if correlated else int(np.clip(0.05 / seconds, 2, 8192))
    early, late = (int(np.clip((1 << 19) / cells, 4, most)) for most in (16, 256))
    first = 0
    while first < paths:
        size = max(smallest, min(first // early, max(int(1 / seconds), first // late)))
        size += size % 2
        yield first, min(size, paths - first)
        first += size
