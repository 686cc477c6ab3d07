"""The [model] table: a reader for each kind, and for a model that the job itself spells out."""

from collections.abc import Callable
from typing import Any

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.lattice import read_places
from hpcstoch.jobfile.parameters import EDGES, SITES, Parameters
from hpcstoch.jobfile.states import ANY, Labels, read_pattern, state_table
from hpcstoch.jobfile.table import Table
from hpcstoch.model.lattice import Places
from hpcstoch.model.library.asep import RESERVOIRS, asep, end_sites
from hpcstoch.model.library.contact import contact
from hpcstoch.model.library.facilitated import east, equilibrium, fredrickson_andersen
from hpcstoch.model.library.ising import ising
from hpcstoch.model.library.potts import potts
from hpcstoch.model.library.rules import matching_jumps, possible
from hpcstoch.model.model import ACTIVITY, Bath, EnergyTerm, Jump, Model, Thermal
from hpcstoch.model.process import Gibbs, Product
from hpcstoch.model.refusals import InputError

COMMON = ("kind", "disorder_seed")  # keys of every model
THERMAL = ("beta", "temperature", "rate", "dynamics")
Built = tuple[Model, Gibbs | Product | None]  # a model, and its equilibrium at t = 0 if that is known


def read_thermal(table: Table) -> Thermal:
    dynamics: Any = table.get("dynamics", values.choice, ("glauber", "metropolis"), default="glauber")
    return Thermal(table.get("rate", values.number, 0, default=1), dynamics)


def read_beta(table: Table, parameters: Parameters) -> float | Bath:
    """A number wherever β is one, so that both ways of writing it give the same model."""
    is_temperature = "temperature" in table and table.one_of("beta", "temperature") == "temperature"
    name = "temperature" if is_temperature else "beta"
    if not isinstance(table.take(name, 1), list | dict):
        table.get(name, values.number, 0, default=1)
    bath = Bath(parameters.rate(table, name, SITES, 1), is_temperature)
    if (
        bath.parameter.curve is not None
        or not bath.parameter.uniform
        or (is_temperature and not bath.parameter.base[0])
    ):
        return bath
    return float(bath.betas(bath.parameter.base)[0])


def read_rules(table: Table, parameters: Parameters) -> Model:
    table.allow(*COMMON, *THERMAL, "states", "values", "jumps", "energy")
    states = tuple(table.get("states", _labels))
    z = [label for label in states if isinstance(label, int)]
    z = table.take("values", z if len(z) == len(states) else list(range(len(states))))
    jumps: list[Jump] = []
    for name, rule in _named(table, "jumps").items():
        jumps += _read_jumps(name, rule, states, parameters)
        if len(jumps) > limits.JUMPS:
            raise InputError(rule.name, f"with each {ANY} written out, passes the limit of {limits.JUMPS:,} jumps")
    energy = tuple(_read_term(term, len(states), parameters) for term in _named(table, "energy").values())
    if "rate" in table and "dynamics" not in table:
        raise InputError(table.key("rate"), "is the rate of thermal flips; give model.dynamics too, or remove it")
    if not jumps and "dynamics" not in table:
        raise InputError(table.key("jumps"), "missing; give at least one jump, or model.dynamics for thermal flips")
    return Model(
        states=states,
        values=tuple(state_table(table.key("values"), z, len(states), 1).tolist()),
        jumps=possible(jumps, parameters.lattice),
        thermal=read_thermal(table) if "dynamics" in table else None,
        energy=energy,
        beta=read_beta(table, parameters),
        counts=tuple(sorted({count for jump in jumps for count, _ in jump.counts})),
    )


def _named(table: Table, name: str) -> dict[str, Table]:
    """In the order of their names, so that the order in the file does not change the model's identity."""
    if isinstance(table.given.get(name), list):
        raise InputError(table.key(name), f"give each its own named table, as in [{table.key(name)}.NAME]")
    return dict(sorted(table.table(name, {}).named_tables().items()))


def _labels(key: str, given: Any) -> list[int | str]:
    if not isinstance(given, list):
        return list(range(values.integer(key, given, 2, limits.STATES)))
    labels = [values.name(key, label) if isinstance(label, str) else values.integer(key, label) for label in given]
    if not 2 <= len(labels) <= limits.STATES or len(set(labels)) < len(labels) or ANY in labels:
        raise InputError(key, f'expected 2 to {limits.STATES} different labels, none of them "{ANY}"')
    return labels


def _read_jumps(name: str, rule: Table, states: Labels, parameters: Parameters) -> list[Jump]:
    rule.allow("from", "to", "rate", "at", "mirror", "counts")
    before, after = read_pattern(rule, "from", states), read_pattern(rule, "to", states)
    places = read_places(rule, len(before), parameters.lattice)
    values.listed(rule.key("to"), after, len(before), "state of from")
    rate = parameters.rate(rule, "rate", places)
    increments = rule.table("counts", {})
    if ACTIVITY in increments:
        raise InputError(increments.key(ACTIVITY), "is built in and counts every jump; choose another name")
    names = sorted(values.name(increments.name, count) for count in increments.given)
    counts = tuple((count, increments.get(count, values.number)) for count in names)
    patterns = [(before, after)]
    if rule.get("mirror", values.flag, default=False) and (before[::-1], after[::-1]) not in patterns:
        patterns.append((before[::-1], after[::-1]))
    jumps = [jump for pair in patterns for jump in matching_jumps(name, places, *pair, len(states), rate, counts)]
    if not jumps:
        raise InputError(rule.name, "changes nothing: from and to are the same")
    return jumps


def _read_term(term: Table, d: int, parameters: Parameters) -> EnergyTerm:
    term.allow("table", "strength")
    energies = state_table(term.key("table"), term.take("table"), d, 2)
    return EnergyTerm(energies, parameters.read(term, "strength", Places(energies.ndim), 1))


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
