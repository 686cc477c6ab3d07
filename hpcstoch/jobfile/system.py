"""The tables that an output file belongs to: lattice, model, start and time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcstoch.jobfile import values
from hpcstoch.jobfile.clock import Clock, read_clock
from hpcstoch.jobfile.curves import TableDrive
from hpcstoch.jobfile.models import READERS
from hpcstoch.jobfile.parameters import SITES, Columns, Parameters, listable, listed_in_file
from hpcstoch.jobfile.states import state_index
from hpcstoch.jobfile.table import Table
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import COLDEST, Bath, Model
from hpcstoch.model.problem import FreeDrive
from hpcstoch.model.process import Gibbs, Process, Product, Start, Stationary
from hpcstoch.model.refusals import InputError

_KEYS = {
    "gibbs": ("beta", "temperature"),
    "product": ("density", "probabilities"),
    "fixed": ("configuration", "repeat"),
}


@dataclass(frozen=True)
class Setup:
    process: Process
    clock: Clock
    no_start: str  # why there is none; the process then starts from all configurations alike, for long times only
    drives: dict[str, TableDrive] = field(default_factory=dict, compare=False)

    @property
    def free_drives(self) -> tuple[FreeDrive, ...]:
        return tuple(drive.free for drive in self.drives.values() if drive.free is not None)

    @property
    def listed_values(self) -> int:
        start = self.process.start
        listed = start.probabilities.size if isinstance(start, Product) else 0
        return listed + sum(len(parameter.base) for parameter in self.process.model.parameters)


def read_system(job: Table, lattice: Lattice, weights: np.ndarray | None, columns: Columns) -> Setup:
    clock = read_clock(job.table("time", {}))
    table = job.table("model")
    reader = READERS[table.kind("kind", READERS)]
    parameters = Parameters(lattice, clock, table.get("disorder_seed", values.integer, 0, default=0), weights, columns)
    model, equilibrium = reader(table, parameters)
    if weights is not None and not parameters.used_weights:
        remedy = 'use it, as in model.coupling = "weights", or set lattice.weights = false'
        raise InputError("lattice.edges", f"each edge has a third number, which the model ignores; {remedy}")
    start = read_start(job.table("initial", {}), parameters, model, equilibrium)
    if isinstance(start, str):
        uniform = Gibbs(0.0 if isinstance(model.beta, Bath) else None)
        return Setup(Process(lattice, model, uniform), clock, start, parameters.drives)
    return Setup(Process(lattice, model, start), clock, "", parameters.drives)


def read_start(table: Table, parameters: Parameters, model: Model, equilibrium: Gibbs | Product | None) -> Start | str:
    """The start, or why there is none if the job asks for an equilibrium that the model does not have."""
    if "kind" not in table:
        table.allow("kind", *(key for keys in _KEYS.values() for key in keys))
    implied = next((kind for kind, keys in _KEYS.items() if any(key in table for key in keys)), "gibbs")
    kind = table.get("kind", values.choice, [*_KEYS, "stationary"], default=implied)
    if kind == "stationary":
        table.allow("kind", *_KEYS["product"], *_KEYS["fixed"])
        if implied != "gibbs":
            return Stationary(_read_product(table, implied, parameters, model))
        if model.thermal and model.thermal.rate and not model.jumps and not _without_gibbs(model):
            return Gibbs()  # which the thermal moves alone lead to
        return Stationary(Product(np.full((1, model.d), 1 / model.d)))
    table.allow("kind", *_KEYS[kind])
    if kind != "gibbs":
        return _read_product(table, kind, parameters, model)
    if len(table.given.keys() & _KEYS["gibbs"]) == 0:
        return (
            (isinstance(equilibrium, Gibbs) and _without_gibbs(model)) or equilibrium or "the model has no equilibrium"
        )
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


def _read_product(table: Table, kind: str, parameters: Parameters, model: Model) -> Product:
    lattice = parameters.lattice
    table.allow("kind", *_KEYS[kind])
    if kind == "fixed":
        given = listed_in_file(table, "configuration", parameters.columns)
        rows = np.eye(model.d)[_read_configuration(table, given, lattice, model)]
    elif table.one_of(*_KEYS["product"]) == "density":
        rows = _read_density(table, listed_in_file(table, "density", parameters.columns), lattice, model)
    else:
        rows = _read_probabilities(table, lattice, model.d)
    return Product(rows[:1].copy() if (rows == rows[0]).all() else rows)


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
