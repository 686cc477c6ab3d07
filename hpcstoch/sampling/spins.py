"""Recognising the models that the branch-free kernel for two states can take."""

import numpy as np

from hpcstoch.generator.basis import Basis
from hpcstoch.generator.neighbourhoods import distinct_rows
from hpcstoch.kernels.kmc.spins import CODES, Spins
from hpcstoch.kernels.kmc.tables import Energy, Windows
from hpcstoch.problem.model import ACTIVITY
from hpcstoch.problem.quantities import Count, Quantity, Work
from hpcstoch.sampling.layout import indices
from hpcstoch.sampling.windows import level_ranges

_MOST_NEIGHBOURS = 8
_MOST_TABLES = 4096  # one for each window, of 4 kB


def as_spins(basis: Basis, energy: Energy, quantities: tuple[Quantity, ...], windows: Windows) -> Spins | None:
    """None if it cannot."""
    model, beta = basis.model, basis.betas(basis.bath[:, 0])
    size, degrees, parts = len(energy.first) - 1, np.diff(energy.first).astype(int), len(energy.sites)
    if model.d != 2 or model.jumps or not model.thermal or model.thermal.rate == 0 or parts > 2:
        return None
    if degrees.max() > _MOST_NEIGHBOURS or set(quantities) - {Work(), Count(ACTIVITY)}:
        return None
    if basis.bath[:, 1:].any() or model.freezes or not beta.all() or (len(beta) > 1 and parts > 1):
        return None  # the kernel knows only βΔE, from which it must get the work
    slots = 2 * max(1, (int(degrees.max()) + 1) // 2)
    owner = np.repeat(np.arange(size), degrees)
    slot = np.arange(len(owner)) - energy.first[owner]
    neighbours, fields, couplings = np.full((size, slots), size), np.zeros((2, size)), np.zeros((2, size, slots))
    neighbours[owner, slot] = energy.neighbour
    for part in range(parts):
        lowering = (energy.edges[part, :, 0] - energy.edges[part, :, 1])[energy.way]  # by the neighbour's state
        couplings[part, owner, slot] = lowering[:, 1] - lowering[:, 0]
        fields[part] = energy.sites[part, :, 0] - energy.sites[part, :, 1] + np.bincount(owner, lowering[:, 0], size)
    fields, couplings = beta * fields, beta[:, None] * couplings
    ranges = level_ranges(basis, windows.times)[:, -1]

    kinds, kind = distinct_rows(np.vstack([fields, couplings[:, :, 0]]).T)
    tabulated = len(kinds) * 2 * (slots + 1) <= CODES and (couplings[:, owner, slot] == couplings[:, owner, 0]).all()
    tabulated = tabulated and len(ranges) <= _MOST_TABLES
    kinds = kinds[: len(kinds) * tabulated, None, None]
    uphill = ((kinds[..., :2] + np.arange(slots + 1)[:, None, None] * kinds[..., 2:]) * [[-1], [1]]).reshape(-1, 2)
    chances = model.thermal.rates(uphill[:, :1] + uphill[:, 1:] * ranges[:, None]) / model.thermal.rate
    bits = np.zeros((len(ranges), 2, CODES * tabulated), np.uint64)
    bits[:, :, : len(uphill)] = np.diff(np.sort(chances).view(np.uint64), prepend=np.uint64(0)).swapaxes(1, 2)
    return Spins(
        slots=(0,) * slots,
        neighbours=indices(neighbours.ravel()),
        terms=np.dstack([fields + couplings.sum(axis=2) / 2, couplings / 2]).swapaxes(0, 1).ravel(),  # from z to σ
        driven_couplings=bool(couplings[1].any()),
        base=indices(2 * (slots + 1) * kind[: size * tabulated]),
        uphill=np.ascontiguousarray(uphill.T),
        chances=bits.reshape(len(ranges), 2 * bits.shape[2]),
        levels=np.column_stack([ranges.mean(axis=1), np.ptp(ranges, axis=1) / 2]),
        rate=float(model.thermal.rate),
        beta=float(beta[0]),
        metropolis=model.thermal.dynamics == "metropolis",
        with_work=Work() in quantities and parts > 1,
    )
