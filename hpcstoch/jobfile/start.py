"""The [initial] table."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.parameters import Parameters, listable
from hpcstoch.jobfile.sites import SiteNames, species_number
from hpcstoch.jobfile.states import labels_of, read_state, state_index
from hpcstoch.jobfile.table import Table
from hpcstoch.model.lattice import SITES, Lattice
from hpcstoch.model.model import COLDEST, Model
from hpcstoch.model.process import Gibbs, Occupied, Product, Start, Stationary
from hpcstoch.model.refusals import InputError

Simple = TypeVar("Simple", bound=Gibbs | Product)
_KEYS = {
    "gibbs": ("beta", "temperature"),
    "product": ("density", "probabilities"),
    "fixed": ("configuration", "repeat", "set"),
}


def read_start(table: Table, parameters: Parameters, model: Model, default: Gibbs | Product | None) -> Start | str:
    """The start, or why there is none if the job asks for an equilibrium that the model does not have."""
    if "kind" not in table:
        table.allow("kind", "numbers", *(key for keys in _KEYS.values() for key in keys))
    otherwise = "product" if "numbers" in table and default is None else "gibbs"
    implied = next((kind for kind, keys in _KEYS.items() if any(key in table for key in keys)), otherwise)
    kind = table.get("kind", values.choice, [*_KEYS, "stationary"], default=implied)
    table.allow("kind", "numbers", *(_KEYS["product"] + _KEYS["fixed"] if kind == "stationary" else _KEYS[kind]))
    if model.unbounded:
        return _read_molecules(table, kind, parameters, model)
    if kind == "stationary":
        return _read_stationary(table, implied, parameters, model, default)
    start = _read_gibbs(table, model, default) if kind == "gibbs" else _read_product(table, kind, parameters, model)
    return start if isinstance(start, str) else _with_numbers(table, start, parameters.lattice, model)


def _read_stationary(
    table: Table, origin: str, parameters: Parameters, model: Model, default: Gibbs | Product | None
) -> Start:
    if "numbers" in table and not model.conserves_numbers:
        raise InputError(table.key("numbers"), "the rules change these numbers, so no stationary state has them")
    if origin != "gibbs":
        start = _read_product(table, origin, parameters, model)
    elif model.balanced and model.mixes_freely and not _without_gibbs(model):
        return Gibbs()
    elif isinstance(default, Product) and (default.probabilities[:, 0] == 1).all():  # other states may be forbidden
        start = default
    else:
        start = Product(np.full((1, model.d), 1 / model.d))
    return Stationary(_with_numbers(table, start, parameters.lattice, model))


def _read_gibbs(table: Table, model: Model, default: Gibbs | Product | None) -> Gibbs | Product | str:
    if not table.given.keys() & _KEYS["gibbs"]:
        return (isinstance(default, Gibbs) and _without_gibbs(model)) or default or "the model has no equilibrium"
    name = table.one_of(*_KEYS["gibbs"])
    if not model.energy:
        raise InputError(table.key(name), 'the model has no energy; start from kind = "product" instead')
    beta = table.get(name, values.number, 0) if name == "beta" else 1 / table.get(name, values.positive)
    return Gibbs(None if model.beta == beta else beta)  # beside a driven β it stays fixed, also in a gradient


def _without_gibbs(model: Model) -> str:
    """Why the temperatures just before t = 0 define no Gibbs distribution; empty if they do."""
    betas = model.betas(0.0, before=True)
    if np.ptp(betas) > 0:
        return "a Gibbs start at mixed temperatures needs initial.beta"
    return "a Gibbs start at zero temperature needs initial.beta" if betas[0] > COLDEST / 2 else ""


def _with_numbers(table: Table, start: Simple, lattice: Lattice, model: Model) -> Simple:
    if "numbers" not in table:
        return start
    key = table.key("numbers")
    if lattice.infinite:
        raise InputError(key, "needs a finite lattice; give a density instead")
    numbers = tuple(values.integer(key, n, 0) for n in values.listed(key, table.take("numbers"), model.d, "state"))
    if sum(numbers) != lattice.size:
        raise InputError(key, f"must add up to the lattice's {lattice.size:,} sites, not {sum(numbers):,}")
    if isinstance(start, Product):
        allowed = start.probabilities > 0
        if not _can_have(allowed, numbers):
            raise InputError(key, "no configuration that the rest of [initial] allows has these numbers")
        if (allowed.sum(axis=1) == 1).all():
            return start
    return replace(start, numbers=numbers)


def _can_have(allowed: np.ndarray, numbers: tuple[int, ...]) -> bool:
    """Whether each site can take one of its allowed states, (1 or sites, d), so that there are these numbers."""
    if len(allowed) == 1:
        return bool((allowed[0] | np.equal(numbers, 0)).all())
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    # The sites flow from a source through their kind and then their state to a sink.
    kinds, counts = np.unique(allowed, axis=0, return_counts=True)
    kind, state = np.nonzero(kinds)
    states = len(kinds) + np.arange(len(numbers))
    source, sink = states[-1] + 1, states[-1] + 2
    tails = np.concatenate([np.full(len(kinds), source), kind, states])
    heads = np.concatenate([np.arange(len(kinds)), states[state], np.full(len(states), sink)])
    capacities = np.concatenate([counts, counts[kind], numbers])
    ends = tails.astype(np.int32), heads.astype(np.int32)
    network = csr_array((capacities.astype(np.int32), ends), shape=(sink + 1, sink + 1))
    return maximum_flow(network, source, sink).flow_value == len(allowed)


def _read_product(table: Table, kind: str, parameters: Parameters, model: Model) -> Product:
    lattice = parameters.lattice
    table.allow("kind", "numbers", *_KEYS[kind])
    if kind == "fixed":
        given = parameters.listed(table, "configuration", SITES)
        configuration = _read_configuration(table, given, lattice, model)
        rows = np.eye(model.d)[_with_exceptions(table, configuration, SiteNames(lattice), model)]
    elif "numbers" in table and not table.given.keys() & _KEYS["product"]:
        rows = np.full((1, model.d), 1 / model.d)
    elif table.one_of(*_KEYS["product"]) == "density":
        rows = _read_density(table, parameters.listed(table, "density", SITES), lattice, model)
    else:
        rows = _read_probabilities(table, lattice, model.d)
    return Product(_simplest(rows))


def _read_molecules(table: Table, kind: str, parameters: Parameters, model: Model) -> Start | str:
    """`configuration` has a number for each species, or one for each of its sites. Those left out are absent."""
    if not table.given:
        table.filled.clear()
        return "reactions have no equilibrium that is known"
    if kind not in ("fixed", "stationary") or "numbers" in table:
        raise InputError(table.name, "reactions start from a configuration, as in configuration = { U = 10, V = 0 }")
    table.allow("kind", "configuration", "set")
    lattice, species = parameters.lattice, model.species
    given = table.table("configuration", {}) if kind == "stationary" else table.table("configuration")
    columns = [np.zeros(1)] * len(species)
    for name in given.given:
        key = given.key(name)
        numbers = parameters.numbers(given, name, SITES, key, 0)
        for number in np.unique(numbers).tolist():
            values.integer(key, number, 0, limits.MOLECULES)
        columns[species_number(key, name, species)] = numbers
    if len(species) > 1:
        columns = [np.broadcast_to(column, lattice.size) for column in columns]
    occupations = np.column_stack(columns).ravel().astype(np.int64)
    start = Occupied(_simplest(_with_exceptions(table, occupations, SiteNames(lattice, species), model)))
    return Stationary(start) if kind == "stationary" else start


def _with_exceptions(table: Table, configuration: np.ndarray, names: SiteNames, model: Model) -> np.ndarray:
    """The key `set`."""
    if "set" not in table:
        return configuration
    key, given = table.key("set"), table.take("set")
    size = listable(key, SITES, names.lattice) * max(len(names.species), 1)
    configuration = np.broadcast_to(configuration, size).copy()
    states: dict[int, int] = {}
    for each in given if isinstance(given, list) else [given]:
        entry = Table(key, each)
        entry.allow(*names.keys, "state")
        site, state = names.one(entry), read_state(entry, "state", labels_of(model))
        if states.setdefault(site, state) != state:
            raise InputError(key, f"gives the site {values.shown(each.get('site'))} two different states")
        configuration[site] = state
    return configuration


def _simplest(rows: np.ndarray) -> np.ndarray:
    """One row for all sites, if they are alike."""
    return rows[:1].copy() if (rows == rows[0]).all() else rows


def _each_site(key: str, given: list[Any], lattice: Lattice) -> list[Any]:
    return values.listed(key, given, listable(key, SITES, lattice), "site")


def _read_density(table: Table, given: Any, lattice: Lattice, model: Model) -> np.ndarray:
    key = table.key("density")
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


def _read_configuration(table: Table, given: Any, lattice: Lattice, model: Model) -> np.ndarray:
    key = table.key("configuration")
    repeat = table.get("repeat", values.flag, default=False)
    if not isinstance(given, list):
        return np.array([state_index(key, given, model.states)])
    pattern = [state_index(key, label, model.states) for label in given]
    if not repeat or not 0 < len(pattern) <= listable(key, SITES, lattice):
        _each_site(key, pattern, lattice)
    return np.tile(pattern, -(-lattice.size // len(pattern)))[: lattice.size]
