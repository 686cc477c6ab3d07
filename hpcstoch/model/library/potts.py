"""The kinetic q-state Potts model: E = −Σ J δ(σ, σ′) − Σ λ δ(σ, 0), with σ = 0, …, q − 1."""

from typing import Literal

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.model import Bath, EnergyTerm, Model, Thermal


def potts(
    q: int,
    coupling: Parameter,
    bias: Parameter,
    beta: float | Bath = 1.0,
    rate: float = 1.0,
    dynamics: Literal["glauber", "metropolis"] = "glauber",
) -> Model:
    """A site's value is the order parameter z = (q·δ(σ, 0) − 1)/(q − 1), whose mean is 0 where no state is favoured."""
    same = np.eye(q)
    energy = (EnergyTerm(-same, coupling), EnergyTerm(-same[0], bias))
    values = (1.0,) + (-1 / (q - 1),) * (q - 1)
    return Model(states=tuple(range(q)), values=values, thermal=Thermal(rate, dynamics), energy=energy, beta=beta)
