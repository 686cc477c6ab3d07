"""What a run costs, known without building it."""

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.tensor.tebd.line import window_for

TAPE_BYTES = 2**29  # of the states that a gradient keeps; beyond it they are evolved twice
FRAME_NUMBERS = 2**22  # the most in a frame's L or Q at all times, which keeps the two within 32 MiB
FRAME_STEPS = 512  # beyond them a frame changes too slowly to gain from more
_STOP, _PIVOT, _PRODUCT = 1e-7, 5e-8, 6e-11  # measured seconds: of a stop, of each direction in its cut, of a product
_LONG = 40  # sites, whose full rank is beyond any χ


def full_rank(process: Process, tilt: PathWeight, supernodes: bool) -> int:
    """The bond dimension at which nothing is cut. The orders of a derivative act as one more site, at either end."""
    d, sites = process.model.d, min(process.lattice.size + supernodes, _LONG)
    return max(min(d**left, (tilt.order + 1) * d ** (sites - left)) for left in range(sites + 1))


def tape_bytes(process: Process, chi: int, steps: int) -> int:
    """Of the states that a gradient keeps: two for each step, or for a stretch of at least √steps, and their firsts."""
    state = 8 * process.lattice.size * process.model.d * chi * (chi + 3)
    return int(min(2 * steps * state, TAPE_BYTES) + 3 * np.sqrt(steps) * state)


def footprint(process: Process, tilt: PathWeight, chi: int, supernodes: bool) -> tuple[float, int]:
    """Rough seconds for a step, and peak bytes."""
    model, sites = process.model, process.lattice.size
    width, changed, _ = window_for(process, tilt.quantity)
    d, count, block = model.d, model.d**width, model.d**changed
    if supernodes:
        d, count, block, sites = d * d, d**4, d**4, (sites + 1) // 2
    room, parts = -(-chi // 4) * 4, 2 if tilt.s.imag else 1
    parts *= np.sqrt(tilt.order + 1)
    products = parts**2 * count * chi * room * (chi * (2 + d) + 4 * block)
    seconds = 2 * sites * (_STOP + _PIVOT * chi + _PRODUCT * products)
    state = parts * (sites * d * chi * room + 3 * count * room**2)
    tables = sites * count * (12 + 9 * block * (1 + len(model.curves)))
    band, pieces = sites * d * d * width, sum(len(curve.pieces) for curve in model.curves)
    frames = max(min(FRAME_NUMBERS, FRAME_STEPS * band), pieces * band)  # each piece of a drive has at least one
    return seconds, int(8 * (2 * state + tables + 4 * frames))
