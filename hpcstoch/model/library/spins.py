"""The kinetic Ising and Potts models, with flips or with Kawasaki's exchanges."""

from typing import Any, Literal

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import EDGES, SITES
from hpcstoch.model.library.registry import Built, ModelKeys, named_model
from hpcstoch.model.library.rules import thermal_exchanges, thermal_flips
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.model import MOST_STATES, Bath, Model
from hpcstoch.model.process import Gibbs
from hpcstoch.model.rule import Acceptance

_MOVES = {"flip": thermal_flips, "exchange": thermal_exchanges}


def ising(
    coupling: Parameter,
    bias: Parameter,
    beta: float | Bath = 1.0,
    rate: float = 1.0,
    dynamics: Acceptance = "glauber",
    moves: Literal["flip", "exchange"] = "flip",
) -> Model:
    """E = −Σ J z z′ − Σ λ z, with z = ±1."""
    z = np.array([-1.0, 1.0])
    energy = LocalSum((Term.of(-np.outer(z, z), coupling), Term.of(-z, bias)))
    return Model((-1, 1), (-1.0, 1.0), _MOVES[moves](2, rate, dynamics), energy, beta)


def potts(
    q: int,
    coupling: Parameter,
    bias: Parameter,
    beta: float | Bath = 1.0,
    rate: float = 1.0,
    dynamics: Acceptance = "glauber",
    moves: Literal["flip", "exchange"] = "flip",
) -> Model:
    """E = −Σ J δ(σ, σ′) − Σ λ δ(σ, 0), with σ = 0, …, q − 1.

    A site's value is the order parameter z = (q·δ(σ, 0) − 1)/(q − 1), whose mean is 0 where no state is favoured.
    """
    same = np.eye(q)
    energy = LocalSum((Term.of(-same, coupling), Term.of(-same[0], bias)))
    values = (1.0,) + (-1 / (q - 1),) * (q - 1)
    return Model(tuple(range(q)), values, _MOVES[moves](q, rate, dynamics), energy, beta)


def _settings(keys: ModelKeys) -> dict[str, Any]:
    return {
        "coupling": keys.parameter("coupling", EDGES, 1),
        "bias": keys.parameter("bias", SITES, 0),
        "beta": keys.beta(),
        "rate": keys.number("rate", 1, least=0),
        "dynamics": keys.choice("dynamics", ("glauber", "metropolis")),
        "moves": keys.choice("moves", _MOVES),
    }


def _read_ising(keys: ModelKeys) -> Built:
    return Built(ising(**_settings(keys)), Gibbs())


def _read_potts(keys: ModelKeys) -> Built:
    return Built(potts(keys.integer("q", least=2, most=MOST_STATES), **_settings(keys)), Gibbs())


_KEYS = "beta temperature rate dynamics moves coupling bias"
named_model("ising", _KEYS, _read_ising)
named_model("potts", f"{_KEYS} q", _read_potts)
