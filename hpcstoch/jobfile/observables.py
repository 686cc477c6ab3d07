"""The [observables] table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.lattice import read_places, read_site
from hpcstoch.jobfile.series import read_series
from hpcstoch.jobfile.states import read_pattern, read_state, state_table
from hpcstoch.jobfile.system import System
from hpcstoch.jobfile.table import REQUIRED, Table
from hpcstoch.measure import kinds as o
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.lattice import Places
from hpcstoch.problem.model import ACTIVITY

_SQUARABLE = ("magnetization", "probability", "exp_magnetization", "exp_work", "exp_count", "exp_integral")


@dataclass(frozen=True)
class _Entry:
    """One observable's table, with a reader for each of the keys that kinds share."""

    table: Table
    system: System
    siblings: dict[str, Table]

    def build(self) -> o.Observable:
        keys, build = _KINDS[self.table.kind("kind", _KINDS)]
        self.table.allow("kind", *keys.split())
        return build(self)

    def number(self, name: str, default: Any = REQUIRED) -> float:
        return self.table.get(name, values.number, default=default)

    def pin(self, table: Table) -> o.Pin:
        process = self.system.process
        return o.Pin(read_site(table, process.lattice), read_state(table, "state", process.model.states))

    def condition(self) -> o.Pin:
        table = self.table.table("given")
        table.allow("site", "state")
        return self.pin(table)

    def given(self) -> o.Pin | None:
        return self.condition() if "given" in self.table else None

    def needs_energy(self) -> None:
        if not self.system.process.model.energy:
            raise InputError(self.table.name, f"{self.table.filled['kind']} needs a model with an energy")

    def work(self) -> o.Work:
        self.needs_energy()
        return o.Work()

    def count(self, default: Any = REQUIRED) -> o.Count:
        known = (ACTIVITY, *self.system.process.model.counts)
        if (name := self.table.take("count", default)) in known:
            return o.Count(name)
        return o.Count(self.table.get("count", values.choice, known))

    def integral(self) -> o.Integral:
        lattice, model = self.system.process.lattice, self.system.process.model
        if isinstance(self.table.take("integral"), str):
            self.table.get("integral", values.choice, ["magnetization"])
            return o.Integral(Places(1), np.array(model.values))
        table = self.table.table("integral")
        table.allow("pattern", "table", "at")
        if table.one_of("pattern", "table") == "table":
            integrand = state_table(table.key("table"), table.take("table"), model.d, limits.RULE_WIDTH)
            return o.Integral(read_places(table, integrand.ndim, lattice), integrand)
        pattern = read_pattern(table, "pattern", model.states)
        places = read_places(table, len(pattern), lattice)
        integrand = np.zeros((model.d,) * places.width)
        integrand[tuple(slice(None) if state is None else state for state in pattern)] = 1
        return o.Integral(places, integrand)

    def of(self) -> Any:
        key, name = self.table.key("of"), self.table.get("of", values.name)
        if name not in self.siblings:
            raise InputError(
                key, f"no observable is named {values.shown(name)}; {values.suggestion(name, self.siblings)}"
            )
        other = self.siblings[name]
        if (kind := other.kind("kind", _KINDS)) not in _SQUARABLE:
            raise InputError(key, f"{values.shown(name)} is a {kind}; expected one of {', '.join(_SQUARABLE)}")
        return _Entry(other, self.system, self.siblings).build()


def _profile(entry: _Entry) -> o.Observable:
    state = read_state(entry.table, "state", entry.system.process.model.states) if "state" in entry.table else None
    return o.Profile(state, entry.given())


def _correlation(entry: _Entry) -> o.Observable:
    return o.Correlation(read_site(entry.table, entry.system.process.lattice) if "site" in entry.table else None)


def _exp_work(entry: _Entry) -> o.Observable:
    return o.Exponential(entry.work(), entry.number("k", 1) * entry.system.process.model.fixed_beta, entry.given())


def _thermodynamic(kind: type[o.Observable], entry: _Entry) -> o.Observable:
    entry.needs_energy()
    if kind is not o.PartitionFunction and entry.system.process.model.fixed_beta == 0:
        raise InputError(entry.table.name, "a free energy needs model.beta > 0")
    return kind()


def _reversible_ratio(entry: _Entry) -> o.Observable:
    entry.needs_energy()
    if not entry.system.process.starts_in_equilibrium:
        raise InputError(entry.table.name, "reversible_ratio needs a gibbs start at the model's own beta")
    return o.ReversibleRatio(entry.condition())


def _work_distribution(part: Any, entry: _Entry) -> o.Observable:
    entry.needs_energy()
    table = entry.table
    width = (
        table.get("width", values.positive) if part == "density" else table.get("width", values.number, 0, default=0)
    )
    if isinstance(table.take("at", "auto"), str):
        table.get("at", values.choice, ["auto"], default="auto")
        points = table.get("points", values.integer, 2, limits.SERIES, default=o.WorkDistribution.points)
        decades = table.get("decades", values.positive, default=o.WorkDistribution.decades)
        return o.WorkDistribution(part, width, None, points, decades)
    for name in ("points", "decades"):
        if name in table:
            raise InputError(table.key(name), 'is only for at = "auto"')
    return o.WorkDistribution(part, width, tuple(sorted(set(read_series(table, "at")))))


def _long_time(part: Any, entry: _Entry) -> o.Observable:
    table = entry.table
    implied = part == "profile" and not table.given.keys() & {"count", "integral", "s"}
    quantity = entry.count(ACTIVITY) if implied or table.one_of("count", "integral") == "count" else entry.integral()
    return o.LongTime(part, quantity, entry.number("s", 0 if part in ("rate", "profile") else REQUIRED))


_KINDS: dict[str, tuple[str, Callable[[_Entry], o.Observable]]] = {
    "magnetization": ("given", lambda e: o.Magnetization(e.given())),
    "probability": ("site state given", lambda e: o.Probability(e.pin(e.table), e.given())),
    "profile": ("state given", _profile),
    "correlation": ("site", _correlation),
    "exp_magnetization": ("a given", lambda e: o.ExpMagnetization(e.number("a", 1), e.given())),
    "exp_work": ("k given", _exp_work),
    "work_mean": ("given", lambda e: o.Mean(e.work(), e.given())),
    "work_variance": ("given", lambda e: o.Variance(e.work(), e.given())),
    "exp_count": ("count s given", lambda e: o.Exponential(e.count(), e.number("s"), e.given())),
    "count_mean": ("count given", lambda e: o.Mean(e.count(), e.given())),
    "count_variance": ("count given", lambda e: o.Variance(e.count(), e.given())),
    "exp_integral": ("integral s given", lambda e: o.Exponential(e.integral(), e.number("s"), e.given())),
    "integral_mean": ("integral given", lambda e: o.Mean(e.integral(), e.given())),
    "integral_variance": ("integral given", lambda e: o.Variance(e.integral(), e.given())),
    "relative_variance": ("of", lambda e: o.RelativeVariance(e.of())),
    "compression_error": ("of chi", lambda e: o.CompressionError(e.of(), e.table.get("chi", values.integer, 1))),
    "partition_function": ("", partial(_thermodynamic, o.PartitionFunction)),
    "free_energy_change": ("", partial(_thermodynamic, o.FreeEnergyChange)),
    "dissipated_work": ("", partial(_thermodynamic, o.DissipatedWork)),
    "reversible_ratio": ("given", _reversible_ratio),
    "work_density": ("at width points decades", partial(_work_distribution, "density")),
    "work_below": ("at width points decades", partial(_work_distribution, "below")),
    "work_above": ("at width points decades", partial(_work_distribution, "above")),
    "scgf": ("count integral s", partial(_long_time, "scgf")),
    "stationary_rate": ("count integral s", partial(_long_time, "rate")),
    "rate_function": ("count integral s", partial(_long_time, "rate_function")),
    "stationary_profile": ("count integral s", partial(_long_time, "profile")),
}


def read_observables(table: Table, system: System) -> dict[str, o.Observable]:
    entries = table.named_tables()
    if not entries:
        raise InputError(table.name, 'is empty; name at least one, as in M = { kind = "magnetization" }')
    observables = {name: _Entry(entry, system, entries).build() for name, entry in entries.items()}
    for name, observable in observables.items():
        if isinstance(observable, o.LongTime):
            continue
        if not system.has_start:
            remedy = 'give kind = "product" with a density, or kind = "fixed" with a configuration'
            raise InputError("initial", f"{table.key(name)} needs a start, and the model has no equilibrium; {remedy}")
        if system.clock.record is None and isinstance(getattr(observable, "quantity", None), o.Count | o.Integral):
            system.clock.duration(table.key(name))
    return observables
