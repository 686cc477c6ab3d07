"""How much time and memory a search takes, roughly. `order` counts the vectors beside the leading one."""

import math
from collections.abc import Iterable

import numpy as np

from hpcstoch.model.line import line_positions
from hpcstoch.model.process import Process
from hpcstoch.tensor.dmrg.convergence import RUNGS

EXACT_START = 256  # the greatest bond dimension that edges may give to an equilibrium state that is written down
SETUP_SECONDS = 2e-3  # for each site
_STEP_SECONDS = 2.5e-4  # for each vector at a site, however small
_FLOPS = 1e10  # a second
_SWEEPS = 4  # on each rung
_PRODUCTS = 20  # of the generator with a vector in a step, the cut included
_KRYLOV_VECTORS = 200
_WIDENED = 1.25  # a bond is wider than χ by the directions that let it grow


def span(process: Process) -> int:
    """How far apart neighbours lie on the line."""
    lattice = process.lattice
    return int(np.ptp(line_positions(lattice)[lattice.edges], axis=1).max(initial=0))


def starts_exactly(process: Process, edge_logs: np.ndarray | None = None) -> bool:
    """Whether a state with these factors on edges, or with any, is narrow enough to be written down."""
    return (edge_logs is not None and not edge_logs.any()) or process.model.d ** span(process) <= EXACT_START


def likely_chi(process: Process, targets: Iterable[float]) -> int:
    """Where a search to these errors typically ends; the hardest need several times as much."""
    digits = max(-math.log10(min(targets)), 2.0)
    return round((2 if is_reversible(process) else 8) * digits * max(span(process), 1) ** 1.5)


def seconds(process: Process, order: int, top: int) -> float:
    vectors, total = (1 + order) * (1 if is_reversible(process) else 2), SETUP_SECONDS
    for chi in {min(chi, top) for chi in RUNGS}:
        flops = 4 * _PRODUCTS * _channels(process) * process.model.d * _widest(process, chi) ** 3
        total += 2 * _SWEEPS * vectors * (_STEP_SECONDS + flops / _FLOPS)
    return process.lattice.size * total


def peak_bytes(process: Process, order: int, top: int) -> int:
    """The tensors, a packed copy, the environments, and a Krylov space."""
    d, channels = process.model.d, _channels(process)
    numbers = process.lattice.size * (3 * d + (1 + order) * channels) + d * (
        _KRYLOV_VECTORS + 6 * (1 + order) * channels
    )
    return round(8 * _widest(process, top) ** 2 * numbers)


def _widest(process: Process, chi: int) -> float:
    return min(_WIDENED * chi + 4, process.model.d ** min(process.lattice.size // 2, 20))


def _channels(process: Process) -> int:
    """Of the generator across a bond."""
    return 2 + max(span(process), 1) * process.model.d * (2 if process.model.thermal else 1)


def is_reversible(process: Process) -> bool:
    """A guess from the rules alone: every jump of one site has a way back, and nothing hops."""
    ways = {(jump.before, jump.after) for jump in process.model.jumps}
    return all((after, before) in ways and np.not_equal(before, after).sum() == 1 for before, after in ways)
