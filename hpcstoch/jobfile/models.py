"""The [model] table: a reader for each kind."""

from collections.abc import Callable
from typing import Any

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.parameters import EDGES, SITES, Parameters
from hpcstoch.jobfile.rules import COMMON, THERMAL, read_beta, read_rules, read_thermal
from hpcstoch.jobfile.table import Table
from hpcstoch.models.asep import RESERVOIRS, asep, end_sites
from hpcstoch.models.contact import contact
from hpcstoch.models.east import east
from hpcstoch.models.facilitated import equilibrium
from hpcstoch.models.fredrickson_andersen import fredrickson_andersen
from hpcstoch.models.ising import ising
from hpcstoch.models.potts import potts
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.model import Model
from hpcstoch.problem.process import Gibbs, Product

Built = tuple[Model, Gibbs | Product | None]  # a model, and its equilibrium at t = 0 if that is known


def _spin_settings(table: Table, parameters: Parameters, *more: str) -> dict[str, Any]:
    table.allow(*COMMON, *THERMAL, "coupling", "bias", *more)
    coupling, bias = parameters.read(table, "coupling", EDGES, 1), parameters.read(table, "bias", SITES, 0)
    beta, thermal = read_beta(table, parameters), read_thermal(table)
    return {"coupling": coupling, "bias": bias, "beta": beta, "rate": thermal.rate, "dynamics": thermal.dynamics}


def _ising(table: Table, parameters: Parameters) -> Built:
    return ising(**_spin_settings(table, parameters)), Gibbs()


def _potts(table: Table, parameters: Parameters) -> Built:
    settings = _spin_settings(table, parameters, "q")
    return potts(table.get("q", values.integer, 2, limits.STATES), **settings), Gibbs()


def _east(table: Table, parameters: Parameters) -> Built:
    table.allow(*COMMON, "c")
    c = parameters.rate(table, "c", SITES, most=1)
    return east(parameters.lattice, c), equilibrium(c)


def _fredrickson_andersen(table: Table, parameters: Parameters) -> Built:
    table.allow(*COMMON, "c", "constraint")
    c = parameters.rate(table, "c", SITES, most=1)
    additive = table.get("constraint", values.choice, ("count", "any"), default="count") == "count"
    if not additive and parameters.lattice.kind != "chain":
        raise InputError(table.key("constraint"), '"any" is for chains and rings; use "count"')
    return fredrickson_andersen(parameters.lattice, c, additive), equilibrium(c)


def _asep(table: Table, parameters: Parameters) -> Built:
    table.allow(*COMMON, "right", "left", *RESERVOIRS)
    lattice = parameters.lattice
    rates = {name: parameters.rate(table, name, EDGES, 0) for name in ("right", "left")}
    for name in RESERVOIRS:
        rates[name] = parameters.rate(table, name, end_sites(lattice, name), 0)
        if (lattice.periodic or lattice.infinite) and rates[name].bounds()[1].any():
            raise InputError(table.key(name), "must be 0, because this lattice has no ends")
    return asep(lattice, rates), None


def _contact(table: Table, parameters: Parameters) -> Built:
    table.allow(*COMMON, "infection", "recovery", "spontaneous")
    infection = parameters.rate(table, "infection", EDGES)
    recovery = parameters.rate(table, "recovery", SITES, 1)
    spontaneous = parameters.rate(table, "spontaneous", SITES, 0)
    return contact(parameters.lattice, infection, recovery, spontaneous), None


def _rules(table: Table, parameters: Parameters) -> Built:
    model = read_rules(table, parameters)
    return model, Gibbs() if model.energy else None


READERS: dict[str, Callable[[Table, Parameters], Built]] = {
    "ising": _ising,
    "potts": _potts,
    "east": _east,
    "fredrickson_andersen": _fredrickson_andersen,
    "asep": _asep,
    "contact": _contact,
    "rules": _rules,
}
