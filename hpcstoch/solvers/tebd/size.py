"""What a run costs, known without building it."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from hpcstoch.measure.evolution import Tilt
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Integral
from hpcstoch.solvers.tebd.moves import window_shape

MOST_CONFIGURATIONS = 2**13  # of a window
TAPE_BYTES = 2**29  # of the states that a gradient keeps; beyond it they are evolved twice


@lru_cache(maxsize=64)
def window(process: Process, tilt: Tilt) -> tuple[int, int, str]:
    """The sites in the window, the most that one move changes, and what makes the window so wide."""
    lattice = process.lattice
    if lattice.kind != "graph" and (lattice.infinite or max(lattice.shape) > 64):  # a short piece has the same window
        shape = tuple(min(side, 64) for side in lattice.shape) or (64,)
        jumps = tuple(replace(jump, places=replace(jump.places, at=None)) for jump in process.model.jumps)
        process = replace(
            process, lattice=Lattice(lattice.kind, shape, lattice.periodic), model=replace(process.model, jumps=jumps)
        )
        if isinstance(tilt.quantity, Integral):
            tilt = replace(tilt, quantity=replace(tilt.quantity, places=replace(tilt.quantity.places, at=None)))
    return window_shape(process, tilt.quantity)


def full_rank(process: Process, tilt: Tilt, supernodes: bool) -> int:
    """The bond dimension at which nothing is cut. The orders of a derivative act as one more site, at either end."""
    d, sites = process.model.d, min(process.lattice.size + supernodes, 40)
    return max(min(d**left, (tilt.order + 1) * d ** (sites - left)) for left in range(sites + 1))


def tape_bytes(process: Process, chi: int, steps: int) -> int:
    """Of the states that a gradient keeps: two for each step, or for a stretch of at least √steps, and their firsts."""
    state = 8 * process.lattice.size * process.model.d * chi * (chi + 3)
    return int(min(2 * steps * state, TAPE_BYTES) + 3 * np.sqrt(steps) * state)


def footprint(process: Process, tilt: Tilt, chi: int, supernodes: bool) -> tuple[float, int]:
    """Rough seconds for a step, and peak bytes."""
    model, sites = process.model, process.lattice.size
    width, changed, _ = window(process, tilt if isinstance(tilt.quantity, Integral) else Tilt())
    d, count, block = model.d, model.d**width, model.d**changed
    if supernodes:
        d, count, block, sites = d * d, d**4, d**4, (sites + 1) // 2
    room, parts = -(-chi // 4) * 4, 2 if tilt.s.imag else 1
    parts *= np.sqrt(tilt.order + 1)
    products = parts**2 * count * chi * room * (chi * (2 + d) + 4 * block)
    seconds = 2 * sites * (1e-7 + 5e-8 * chi + 6e-11 * products)
    state = parts * (sites * d * chi * room + 3 * count * room**2)
    tables = sites * count * (12 + 9 * block * (1 + len(model.curves)))
    band, pieces = sites * d * d * width, sum(len(curve.pieces) for curve in model.curves)
    frames = max(min(2**22, 512 * band), pieces * band)  # each piece of a drive has at least one
    return seconds, int(8 * (2 * state + tables + 4 * frames))
