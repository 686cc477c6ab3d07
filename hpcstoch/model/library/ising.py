"""The kinetic Ising model: E = −Σ J z z′ − Σ λ z, with z = ±1."""

from typing import Literal

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.model import Bath, EnergyTerm, Model, Thermal


def ising(
    coupling: Parameter,
    bias: Parameter,
    beta: float | Bath = 1.0,
    rate: float = 1.0,
    dynamics: Literal["glauber", "metropolis"] = "glauber",
) -> Model:
    z = np.array([-1.0, 1.0])
    energy = (EnergyTerm(-np.outer(z, z), coupling), EnergyTerm(-z, bias))
    return Model(states=(-1, 1), values=(-1.0, 1.0), thermal=Thermal(rate, dynamics), energy=energy, beta=beta)
