"""Recognising the models that the branch-free kernel for two states can take."""

import numpy as np

from hpcstoch.generator.basis import Basis
from hpcstoch.kernels.kmc.spins import Spins
from hpcstoch.kernels.kmc.tables import Energy
from hpcstoch.problem.model import ACTIVITY
from hpcstoch.problem.quantities import Count, Quantity, Work
from hpcstoch.sampling.layout import indices

_MOST_NEIGHBOURS = 8


def as_spins(basis: Basis, energy: Energy, quantities: tuple[Quantity, ...]) -> Spins | None:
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
        couplings[part, owner, slot] = (lowering[:, 1] - lowering[:, 0]) / 2
        fields[part] = energy.sites[part, :, 0] - energy.sites[part, :, 1]
        fields[part] += np.bincount(owner, lowering.mean(axis=1), size)
    fields, couplings = beta * fields, beta[:, None] * couplings
    if (fields == fields[:, :1]).all():
        fields = fields[:, :1]
    steady = np.unique(couplings[0, owner, slot])
    return Spins(
        slots=(0,) * slots,
        neighbours=indices(neighbours.ravel()),
        fields=np.ascontiguousarray(fields),
        couplings=couplings.reshape(2, -1),
        common_coupling=float(steady.sum()) if len(steady) <= 1 else np.nan,
        driven_couplings=bool(couplings[1].any()),
        rate=float(model.thermal.rate),
        beta=float(beta[0]),
        metropolis=model.thermal.dynamics == "metropolis",
    )
