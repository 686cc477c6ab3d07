"""What a run costs, known without building it."""

from typing import NamedTuple

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.tensor.tebd.layout import Layout

TAPE_BYTES = 2**29  # of the states that a gradient keeps; beyond it they are evolved twice
FRAME_NUMBERS = 2**22  # the most in a frame's L or Q at all times, which keeps the two within 32 MiB
FRAME_STEPS = 512  # beyond them a frame changes too slowly to gain from more
_STOP_SECONDS = 1e-7  # measured: of a stop of the window,
_PIVOT_SECONDS = 5e-8  # of each direction in its cut,
_PRODUCT_SECONDS = 6e-11  # and of a product of two numbers
_LONG = 40  # sites, whose full rank is beyond any χ


class Footprint(NamedTuple):
    seconds: float  # of one step
    bytes: int  # at the peak


def full_rank(layout: Layout, tilt: PathWeight) -> int:
    """The bond dimension at which nothing is cut. The orders of a derivative act as one more site, at either end."""
    d, sites = layout.d, min(layout.lattice.size, _LONG)
    return max(min(d**left, (tilt.order + 1) * d ** (sites - left)) for left in range(sites + 1))


def state_bytes(layout: Layout, chi: int) -> int:
    return 8 * layout.lattice.size * layout.d * chi * (chi + 3)


def tape_bytes(layout: Layout, chi: int, steps: int) -> int:
    """Of the states that a gradient keeps: two for each step, or for a stretch of at least √steps, and their firsts."""
    state = state_bytes(layout, chi)
    return int(min(2 * steps * state, TAPE_BYTES) + 3 * np.sqrt(steps) * state)


def sweep_seconds(sites: int, d: int, count: int, block: int, chi: int, planes: float) -> float:
    """Of one step, for a window of `count` configurations. `planes` is 1 for real numbers without derivatives."""
    products = planes**2 * count * chi * _padded(chi) * (chi * (2 + d) + 4 * block)
    return 2 * sites * (_STOP_SECONDS + _PIVOT_SECONDS * chi + _PRODUCT_SECONDS * products)


def footprint(process: Process, layout: Layout, tilt: PathWeight, chi: int) -> Footprint:
    curves = process.model.curves
    sites, d, count = layout.lattice.size, layout.d, layout.d**layout.width
    planes = (2 if tilt.s.imag else 1) * np.sqrt(tilt.order + 1)
    state = planes * _padded(chi) * (sites * d * chi + 3 * count * _padded(chi))
    tables = sites * count * (12 + 9 * layout.block * (1 + len(curves)))
    band = sites * layout.width * d ** max((places.width for places in layout.carried + layout.read), default=1)
    pieces = sum(len(curve.pieces) for curve in curves)
    frames = max(min(FRAME_NUMBERS, FRAME_STEPS * band), pieces * band)  # each piece of a drive has at least one
    seconds = sweep_seconds(sites, d, count, layout.block, chi, planes)
    return Footprint(seconds, int(8 * (2 * state + tables + 4 * frames)))


def _padded(chi: int) -> int:
    return -(-chi // 4) * 4
