"""Functions of the configuration as flat arrays, with site 0 as the leading digit of the index."""

import math
from collections.abc import Iterable

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import AllIn, Event, Pin, Quantity, Threshold
from hpcstoch.operators.basis import Basis

MAX_CONFIGURATIONS = 2**24
_MAX_RATES = 2**26  # thermal rates are tabulated for every state of every site's neighbourhood


def refusal(process: Process) -> str | None:
    """Why the configurations of this process cannot be listed, or None if they can."""
    lattice, d = process.lattice, process.model.d
    if lattice.infinite:
        return "an infinite chain has infinitely many configurations"
    most = int(math.log(MAX_CONFIGURATIONS + 0.5, max(d, 2)))
    if lattice.size > most:
        return f"{lattice.size} sites have {d}^{lattice.size} configurations, and the limit is {most} such sites"
    if process.model.thermal is not None:
        degrees = np.bincount(np.unique(np.sort(lattice.edges), axis=0).ravel(), minlength=lattice.size)
        if (2 * (d - 1) * float(d) ** (degrees + 1)).sum() > _MAX_RATES:
            return f"sites with up to {degrees.max()} neighbours have too many different rates to tabulate"
    return None


def index_shift(sites: Iterable[int], change: Iterable[int], size: int, d: int) -> int:
    """What a change of these sites' states adds to the index."""
    return sum(step * d ** (size - 1 - site) for site, step in zip(sites, change, strict=True))


def local_sum(lattice: Lattice, sites: np.ndarray, edges: np.ndarray | None = None) -> np.ndarray:
    """Σ sites[i, z_i] + Σ edges[e, z, z′] for each configuration. A leading axis of length 1 serves all places."""
    d = sites.shape[1]
    sites = np.broadcast_to(sites, (lattice.size, d))
    pairs = lattice.edges if edges is not None and edges.any() else np.empty((0, 2), int)
    total = np.zeros(1)
    for site in reversed(range(lattice.size)):
        total = sites[site][:, None] + total
        for edge in np.flatnonzero(pairs.min(axis=1) == site):
            assert edges is not None
            table = edges[edge % len(edges)] if pairs[edge, 0] == site else edges[edge % len(edges)].T
            total.reshape(d, d ** (pairs[edge].max() - site - 1), d, -1)[...] += table[:, None, :, None]
        total = total.ravel()
    return total


def marginal(weights: np.ndarray, d: int, sites: tuple[int, ...]) -> np.ndarray:
    """The sum over all sites but one or two, shape (d,) * len(sites)."""
    first, last = min(sites), max(sites)
    rest = weights.reshape(d**first, -1).sum(axis=0)
    if len(sites) == 1:
        return rest.reshape(d, -1).sum(axis=1)
    pair = rest.reshape(d, d ** (last - first - 1), d, -1).sum(axis=(1, 3))
    return pair if sites[0] == first else pair.T


def magnetizations(process: Process) -> np.ndarray:
    return local_sum(process.lattice, np.array([process.model.values]))


def energies(lattice: Lattice, basis: Basis, levels: np.ndarray) -> np.ndarray:
    """The energy of each configuration at these levels of the drive."""
    return local_sum(lattice, *(np.tensordot(levels, tables, 1) for tables in basis.energy))


def sudden_work(process: Process, quantity: Quantity | None, t: float) -> np.ndarray | None:
    """What a jump of the drive at t adds to X in each configuration; None if there is none, or X is no work."""
    if t not in process.model.breaks():
        return None
    basis = Basis(process.model)
    jump = basis.work_levels(quantity, t) - basis.work_levels(quantity, t, before=True)
    return energies(process.lattice, basis, jump) if jump.any() else None


def meets(process: Process, event: Event | None) -> np.ndarray:
    """For each configuration, whether being in it is the event. A jump of a site is no configuration."""
    size, d = process.lattice.size, process.model.d
    if isinstance(event, Threshold):
        return event.met(magnetizations(process))
    met = np.zeros(d**size, bool)
    if isinstance(event, Pin):
        met.reshape(d**event.site, d, -1)[:, event.state] = True
    if isinstance(event, AllIn):
        met[sum(event.state * d**site for site in range(size))] = True
    return met
