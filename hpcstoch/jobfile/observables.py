"""The [observables] table. The kinds, and which keys each takes, are in `hpcstoch.observables.kinds`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.observations import read_observations
from hpcstoch.jobfile.quantities import Quantities
from hpcstoch.jobfile.series import LISTABLE, is_series, read_series
from hpcstoch.jobfile.settings import JobReader
from hpcstoch.jobfile.states import labels_of, read_state
from hpcstoch.jobfile.system import Setup
from hpcstoch.jobfile.table import REQUIRED, Settings, Table
from hpcstoch.model.drive import Knots
from hpcstoch.model.process import Gibbs, Process
from hpcstoch.model.quantities import (
    ENERGY,
    MAGNETIZATION,
    Condition,
    Count,
    Event,
    Integral,
    Observable,
    Observations,
    Pin,
    Quantity,
    Work,
)
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rule import ACTIVITY
from hpcstoch.model.setting import Setting
from hpcstoch.observables.families import ObservableFamily
from hpcstoch.observables.kinds import JOB_KINDS, Exponential, WithEquilibrium
from hpcstoch.observables.observable import JobKind, Kind

_IMPLIED: dict[str, Quantity] = {"work": Work(), "energy": ENERGY, "magnetization": MAGNETIZATION}


@dataclass(frozen=True)
class _ObservableKeys:
    """One observable's table, with a reader for each of the keys that kinds share; the kinds' `Keys`."""

    table: Table
    quantities: Quantities
    seen: Observations | None
    siblings: dict[str, Table]
    job: Settings
    chosen: dict[str, float] = field(default_factory=dict)  # the value of a listed key, for one member of a family
    within: tuple[str, ...] = ()  # the observables whose `of` led here

    def build(self) -> Kind:
        """The observable, or a family of them if a key of its own, or of the one that it derives from, is a list."""
        table = self.table
        if self._kind.derived and isinstance(name := table.given.get("of"), str):
            table = self.siblings.get(name, table)
        listed = [key for key in LISTABLE if is_series(table.given.get(key))]
        if not listed:
            return self._single()
        read = self.system.clock.read_times if listed[0] == "since" else read_series
        at = sorted(set(read(table, listed[0])))
        if len(at) > limits.FAMILY:
            raise InputError(table.key(listed[0]), f"has {len(at):,} values; the limit is {limits.FAMILY:,}")
        members = tuple(replace(self, chosen={listed[0]: value})._single() for value in at)
        if members[0].has_places:
            raise InputError(table.key(listed[0]), f"must be one number, since {self.table.name} already fills `at`")
        return ObservableFamily(members, tuple(at))

    def _single(self) -> Kind:
        kind = self._kind
        self.table.allow("kind", *kind.keys, *(self.system.sites.keys if "site" in kind.keys else ()))
        return kind.read(self)

    @property
    def _kind(self) -> JobKind:
        return JOB_KINDS[self.table.kind("kind", JOB_KINDS)]

    @property
    def system(self) -> Setup:
        return self.quantities.system

    @property
    def process(self) -> Process:
        return self.system.process

    @property
    def last_time(self) -> float:
        return (self.system.clock.record or (0.0,))[-1]

    def __contains__(self, name: str) -> bool:
        return name in self.table

    def refuse(self, cause: str, name: str | None = None) -> InputError:
        return InputError(self.table.name if name is None else self.table.key(name), cause)

    def number(self, name: str, default: Any = REQUIRED, least: float = -math.inf, most: float = math.inf) -> float:
        if name in self.chosen:
            return values.number(self.table.key(name), self.chosen[name], least, most)
        return self.table.get(name, values.number, least, most, default=default)

    def integer(self, name: str, default: Any = REQUIRED, least: int = 0, most: int = limits.LARGEST_INTEGER) -> int:
        return self.table.get(name, values.integer, least, most, default=default)

    def series(self, name: str) -> list[float] | None:
        if isinstance(self.table.take(name, "auto"), str):
            self.table.get(name, values.choice, ["auto"], default="auto")
            return None
        return read_series(self.table, name)

    def time(self, name: str) -> float:
        time = self.chosen[name] if name in self.chosen else self.system.clock.read_moment(self.table, name)
        if time > self.last_time:
            raise self.refuse(f"{time:g} is after the last record time, {self.last_time:g}", name)
        return time

    def site(self) -> int:
        return self.system.sites.one(self.table)

    def state(self) -> int:
        return read_state(self.table, "state", labels_of(self.process.model))

    def pin(self, name: str) -> Pin:
        return self.quantities.pin(self.table.table(name))

    def event(self, name: str) -> Event:
        return self.quantities.event(self.table.table(name))

    def observations(self) -> Observations:
        if self.seen is None:
            raise self.refuse("needs an [observations] table, with `seen`")
        return self.seen

    def given(self) -> Condition | None:
        if "given" not in self.table:
            return None
        if isinstance(self.table.take("given"), str):
            self.table.get("given", values.choice, ["observations"])
            return self.observations()
        return self.quantities.event(self.table.table("given"))

    def require_energy(self) -> None:
        if not self.process.model.energy:
            raise self.refuse(f"{self.table.filled['kind']} needs a model with an energy")

    def quantity(self) -> Quantity:
        """What a short name implies, or else what `of` names."""
        implied = self._kind.quantity
        if implied == "count":
            return self.quantities.count(self.table)
        if implied == "integral":
            return self.quantities.integral(self.table)
        if implied in ("work", "energy"):
            self.require_energy()
        if implied:
            return _IMPLIED[implied]
        quantity = self.quantities.named(self.table, "of")
        self.quantities.check_sites(self.table, quantity)
        return quantity

    def two_quantities(self) -> tuple[Quantity, Quantity]:
        given = values.listed(self.table.key("of"), self.table.take("of"), 2, "factor of the covariance")
        first, second = (self.quantities.named(self.table, "of", each) for each in given)
        self.quantities.check_sites(self.table, first, second)
        return first, second

    def accumulating(self, optional: bool) -> Count | Integral:
        if optional and not self.table.given.keys() & {"of", "count", "integral", "s"}:
            return self.quantities.count(self.table, ACTIVITY)
        form = self.table.one_of("count", "integral", *(["of"] if "of" in self.table else []))
        if form == "count":
            return self.quantities.count(self.table)
        quantity = self.quantities.named(self.table, "of") if form == "of" else self.quantities.integral(self.table)
        self.quantities.check_sites(self.table, quantity)
        if isinstance(quantity, Work):
            raise self.refuse("no work is done once the drives have ended; over periods, it is minus the heat", "of")
        if isinstance(quantity, Count | Integral):
            return quantity
        return self.quantities.integral_of(self.table.key("of"), quantity)

    def waves(self) -> tuple[tuple[int, ...], ...] | None:
        lattice = self.process.lattice
        if lattice.cell is None or lattice.infinite:
            raise self.refuse("waves need a finite lattice with a cell")
        if "waves" not in self.table:
            return None
        key, given = self.table.key("waves"), self.table.get("waves", values.listed)
        if not 1 <= len(given) <= limits.SERIES:
            raise InputError(key, f"expected 1 to {limits.SERIES:,} waves, got {len(given):,}")
        waves = (values.listed(key, n if isinstance(n, list) else [n], lattice.axes, "axis") for n in given)
        return tuple(tuple(values.integer(key, n, -limits.SITES, limits.SITES) for n in wave) for wave in waves)

    def sibling(self, accepts: Callable[[Kind], bool] | None = None, expected: str = "") -> Kind:
        name = self.table.get("of", values.name)
        if name not in self.siblings:
            cause = f"no observable is named {values.shown(name)}; {values.suggestion(name, self.siblings)}"
            raise self.refuse(cause, "of")
        if name in self.within:
            raise self.refuse("leads back to itself", "of")
        sibling = replace(self, table=self.siblings[name], within=(*self.within, name))._single()
        if accepts is not None and not accepts(sibling):
            raise self.refuse(
                f"{values.shown(name)} is a {self.siblings[name].filled['kind']}; expected {expected}", "of"
            )
        return sibling

    def setting(self, name: str) -> Setting:
        reader = JobReader(self.job, self.system, self._sibling_for)
        return reader.setting(self.table.key(name), self.table.get(name, values.name))

    def _sibling_for(self, process: Process) -> Kind:
        quantities = replace(self.quantities, system=replace(self.system, process=process))
        return replace(self, quantities=quantities).sibling()

    def flag(self, name: str) -> bool:
        return self.table.get(name, values.flag, default=False)

    def names_drive(self, name: str) -> bool:
        return self.table.get(name, values.name) in self.system.drives

    def drive(self, name: str) -> tuple[Knots, list[float], list[float]]:
        setting, drives = self.table.get(name, values.name), self.system.drives
        if setting not in drives:
            known = values.suggestion(setting, drives) if drives else "this job has none"
            raise self.refuse(f"{values.shown(setting)} is not a table or a free drive; {known}", name)
        drive = drives[setting]
        if len(drive.values) > limits.KNOTS:
            raise self.refuse(f"{setting} has {len(drive.values):,} values; the limit is {limits.KNOTS}", name)
        twins = [curve for each in self.process.model.parameters for curve in each.curves if curve == drive.curve]
        if name == "by" and (not twins or any(curve is not drive.curve for curve in twins)):
            cause = "another parameter follows the same values; change one's values and scale" if twins else "no effect"
            raise self.refuse(f"{setting} cannot be varied alone: {cause}", name)
        return Knots(drive.curve, tuple(map(drive.direction, range(len(drive.values))))), drive.times, drive.values


def read_observables(job: Table, system: Setup) -> dict[str, Observable]:
    quantities = Quantities.read(job.table("quantities", {}), system)
    seen = read_observations(job.table("observations", {}), system)
    table = job.table("observables")
    entries = table.named_tables()
    if not entries:
        raise InputError(table.name, 'is empty; name at least one, as in M = { kind = "magnetization" }')
    observables = {
        name: _ObservableKeys(entry, quantities, seen, entries, job.given).build() for name, entry in entries.items()
    }
    kinds = {name: one.members[0] if isinstance(one, ObservableFamily) else one for name, one in observables.items()}
    for name, kind in kinds.items():
        _check_start_and_time(table.key(name), kind, system)
    _check_temperature_is_used(list(kinds.values()), system)
    return dict(observables)


def _check_start_and_time(key: str, kind: Kind, system: Setup) -> None:
    if kind.timeless and system.clock.repeat is None and (oscillating := system.parameters.oscillating):
        remedy = "true if the drives repeat with the period time.tau for ever, or false if they are frozen from then on"
        raise InputError("time.repeat", f"missing, and {key} depends on how {oscillating[0]} goes on; give {remedy}")
    if kind.needs_start and system.no_start:
        remedy = 'give kind = "product" with a density, kind = "fixed" with a configuration, or kind = "stationary"'
        raise InputError("initial", f"{key} needs a start, and {system.no_start}; {remedy}")
    accumulates = isinstance(getattr(kind, "quantity", None), Count | Integral)
    if accumulates and not kind.timeless and system.clock.record is None:
        system.clock.duration(key)


def _check_temperature_is_used(kinds: list[Kind], system: Setup) -> None:
    """β = 1 is the default, which stored jobs have filled in."""
    process, model = system.process, system.process.model
    in_rates = any(rule.acceptance and (model.energy or rule.force) for rule in model.rules)
    in_start = process.start == Gibbs(None, process.start.numbers) and bool(model.energy)
    in_start = in_start and any(kind.needs_start for kind in kinds)
    weights_work = (isinstance(kind, Exponential) and isinstance(kind.quantity, Work) for kind in kinds)
    in_observables = any(isinstance(kind, WithEquilibrium) for kind in kinds) or any(weights_work)
    if model.beta != 1 and not (in_rates or in_start or in_observables):
        remedy = (
            'give the jumps an acceptance = "metropolis" or "glauber"' if model.energy else "give the model an energy"
        )
        cause = f"nothing uses it, so the rates are those of an infinite temperature; {remedy}, or remove it"
        raise InputError(system.parameters.temperature_key, cause)
