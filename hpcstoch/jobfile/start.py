"""The [initial] table."""

from typing import Any

import numpy as np

from hpcstoch.jobfile import values
from hpcstoch.jobfile.parameters import SITES, listable
from hpcstoch.jobfile.states import state_index
from hpcstoch.jobfile.table import Table
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.model import Model
from hpcstoch.problem.process import Gibbs, Product

_KEYS = {"gibbs": ("beta",), "product": ("density", "probabilities"), "fixed": ("configuration", "repeat")}


def read_start(
    table: Table, lattice: Lattice, model: Model, equilibrium: Gibbs | Product | None
) -> Gibbs | Product | None:
    """None if the job asks for an equilibrium that the model does not have."""
    if "kind" not in table:
        table.allow("kind", *(key for keys in _KEYS.values() for key in keys))
    implied = next((kind for kind, keys in _KEYS.items() if any(key in table for key in keys)), "gibbs")
    kind = table.get("kind", values.choice, _KEYS, default=implied)
    table.allow("kind", *_KEYS[kind])
    if kind == "gibbs":
        if "beta" not in table:
            return equilibrium
        if not model.energy:
            raise InputError(table.key("beta"), 'the model has no energy; start from kind = "product" instead')
        beta = table.get("beta", values.number, 0)
        return Gibbs(None if beta == model.beta else beta)
    if kind == "fixed":
        rows = np.eye(model.d)[_read_configuration(table, lattice, model)]
    elif table.one_of(*_KEYS["product"]) == "density":
        rows = _read_density(table, lattice, model)
    else:
        rows = _read_probabilities(table, lattice, model.d)
    return Product(rows[:1].copy() if (rows == rows[0]).all() else rows)


def _each_site(key: str, given: list[Any], lattice: Lattice) -> list[Any]:
    return values.listed(key, given, listable(key, SITES, lattice), "site")


def _read_density(table: Table, lattice: Lattice, model: Model) -> np.ndarray:
    key, given = table.key("density"), table.take("density")
    if model.d != 2:
        raise InputError(key, f"is for two states, but the model has {model.d}; give probabilities instead")
    if isinstance(given, list):
        density = np.array([values.number(key, value, 0, 1) for value in _each_site(key, given, lattice)])
    else:
        density = np.array([table.get("density", values.number, 0, 1)])
    rows = np.stack([1 - density, density], axis=1)
    return rows if model.values[1] >= model.values[0] else rows[:, ::-1].copy()


def _read_probabilities(table: Table, lattice: Lattice, d: int) -> np.ndarray:
    key = table.key("probabilities")
    given = table.get("probabilities", values.listed)
    listed = _each_site(key, given, lattice) if any(isinstance(row, list) for row in given) else [given]
    rows = np.array([[values.number(key, p, 0, 1) for p in values.listed(key, row, d, "state")] for row in listed])
    totals = rows.sum(axis=1, keepdims=True)
    if (wrong := np.abs(totals - 1) > 1e-6).any():
        raise InputError(key, f"must add up to 1, not {totals[wrong][0]:.8g}")
    return rows / totals


def _read_configuration(table: Table, lattice: Lattice, model: Model) -> np.ndarray:
    key, given = table.key("configuration"), table.take("configuration")
    repeat = table.get("repeat", values.flag, default=False)
    if not isinstance(given, list):
        return np.array([state_index(key, given, model.states)])
    pattern = [state_index(key, label, model.states) for label in given]
    if not repeat or not 0 < len(pattern) <= listable(key, SITES, lattice):
        _each_site(key, pattern, lattice)
    return np.tile(pattern, -(-lattice.size // len(pattern)))[: lattice.size]
