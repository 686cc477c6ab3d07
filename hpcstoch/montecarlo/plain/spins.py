"""Recognising the models that the branch-free kernel for two states can take."""

import numpy as np

from hpcstoch.model.model import Thermal
from hpcstoch.model.quantities import Count, Quantity, Work
from hpcstoch.model.rule import ACTIVITY
from hpcstoch.montecarlo.plain.kernels.spins import CODES, Spins
from hpcstoch.montecarlo.plain.kernels.tables import LocalSums, Windows
from hpcstoch.montecarlo.plain.layout import indices
from hpcstoch.montecarlo.plain.windows import level_ranges
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.distinct import distinct_rows

_MOST_NEIGHBOURS = 8  # every attempt reads as many as the busiest site has
_MOST_TABLES = 4096  # one for each window, of 4 kB
_HOT = 0.04  # if even the hardest flip has this chance, over a fifth of attempts flip, and a table saves no work


def as_spins(basis: Basis, energy: LocalSums, quantities: tuple[Quantity, ...], windows: Windows) -> Spins | None:
    """None if it cannot."""
    model, beta = basis.model, basis.betas(basis.bath[:, 0])
    size, degrees, parts = len(energy.first) - 1, np.diff(energy.first).astype(int), len(energy.sites)
    if model.d != 2 or model.jumps or not model.thermal or model.thermal.rate == 0 or parts > 2:
        return None
    if degrees.max() > _MOST_NEIGHBOURS or set(quantities) - {Work(), Count(ACTIVITY)}:
        return None
    if basis.bath[:, 1:].any() or model.freezes or not beta.all() or (len(beta) > 1 and parts > 1):
        return None  # the kernel knows only βΔE, from which it must get the work
    slots = 2 * max(1, (int(degrees.max()) + 1) // 2)  # even, for each number is compiled anew
    owner = np.repeat(np.arange(size), degrees)
    slot = np.arange(len(owner)) - energy.first[owner]
    neighbours, fields, couplings = np.full((size, slots), size), np.zeros((2, size)), np.zeros((2, size, slots))
    neighbours[owner, slot] = energy.neighbour
    for part in range(parts):
        lowering = (energy.edges[part, :, 0] - energy.edges[part, :, 1])[energy.way]  # by the neighbour's state
        couplings[part, owner, slot] = lowering[:, 1] - lowering[:, 0]
        fields[part] = energy.sites[part, :, 0] - energy.sites[part, :, 1] + np.bincount(owner, lowering[:, 0], size)
    fields, couplings = beta * fields, beta[:, None] * couplings
    metropolis = model.thermal.dynamics == "metropolis"
    spins = Spins(
        slots=(0,) * slots,
        neighbours=indices(neighbours.ravel()),
        ghosts=np.zeros(1, np.int64),
        terms=np.dstack([fields + couplings.sum(axis=2) / 2, couplings / 2]).swapaxes(0, 1).ravel(),  # from z to σ
        driven_couplings=bool(couplings[1].any()),
        heat_bath=not (metropolis or couplings[1].any() or np.ptp(fields[1])),
        tabulated=False,
        uphill=np.zeros((2, 0)),
        chances=np.zeros((0, 0), np.uint64),
        rate=float(model.thermal.rate),
        beta=float(beta[0]),
        metropolis=metropolis,
        with_work=Work() in quantities and parts > 1,
    )
    if len(windows.ceiling) > _MOST_TABLES or (couplings[:, owner, slot] != couplings[:, owner, 0]).any():
        return spins
    described = np.vstack([fields, couplings[:, :, 0]]).T
    return _with_table(spins, model.thermal, described, degrees, level_ranges(basis, windows.times)[:, -1])


def _with_table(
    spins: Spins, thermal: Thermal, described: np.ndarray, degrees: np.ndarray, ranges: np.ndarray
) -> Spins:
    """If one pays. Each site is `described` by its two fields and two couplings; `ranges` are λ's in each window."""
    (kinds, kind), size, slots = distinct_rows(described), len(degrees), len(spins.slots)
    if len(kinds) * 2 * (slots + 1) > CODES:
        return spins
    first = kind[degrees.argmax()]  # this kind gets the ghost of state 0, for which it needs no slot
    kinds, kind = np.roll(kinds, -first, axis=0)[:, None, None], (kind - first) % len(kinds)
    uphill = ((kinds[..., :2] + np.arange(slots + 1)[:, None, None] * kinds[..., 2:]) * [[-1], [1]]).reshape(-1, 2)
    chances = np.sort(thermal.rates(uphill[:, :1] + uphill[:, 1:] * ranges[:, None]) / thermal.rate)
    if spins.with_work and chances.size and chances.min(axis=1).mean() > _HOT:
        return spins
    bits = np.zeros((len(ranges), 2, CODES), np.uint64)
    bits[:, :, : len(uphill)] = np.diff(chances.view(np.uint64), prepend=np.uint64(0)).swapaxes(1, 2)
    neighbours = np.full((size, slots + kind[degrees == slots].any()), size)
    neighbours[:, :slots] = spins.neighbours.reshape(size, slots)
    neighbours[kind > 0, -1] = size + kind[kind > 0]
    return spins._replace(
        slots=(0,) * neighbours.shape[1],
        neighbours=indices(neighbours.ravel()),
        ghosts=np.arange(len(kinds)) * (slots + 1),
        tabulated=True,
        uphill=np.ascontiguousarray(uphill.T),
        chances=bits.reshape(-1, 2 * CODES),
    )
