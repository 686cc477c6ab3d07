"""The [observables] table. The kinds, and which keys each takes, are in `hpcstoch.observables.kinds`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.lattice import read_places, read_site, site_number
from hpcstoch.jobfile.series import LISTABLE, is_series, read_series
from hpcstoch.jobfile.states import read_pattern, read_state, state_table
from hpcstoch.jobfile.system import Setup
from hpcstoch.jobfile.table import REQUIRED, Table
from hpcstoch.model.drive import Knots
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.model import ACTIVITY, ENTROPY, HEAT
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import AllIn, Count, Event, Integral, Observable, Pin, Threshold, Work
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import kinds
from hpcstoch.observables.families import ObservableFamily
from hpcstoch.observables.observable import JOB_KINDS, Kind
from hpcstoch.operators.moves import one_way_rule

_THRESHOLDS = ("magnetization_at_least", "magnetization_at_most")
_SHORT_CHAIN = 64  # sites that stand in for a long uniform lattice's side, where only its rules matter


@dataclass(frozen=True)
class _ObservableKeys:
    """One observable's table, with a reader for each of the keys that kinds share; a `measure.observable.Keys`."""

    table: Table
    system: Setup
    siblings: dict[str, Table]
    chosen: dict[str, float] = field(default_factory=dict)  # the value of a listed key, for one member of a family
    within: tuple[str, ...] = ()  # the observables whose `of` led here

    def build(self) -> Kind:
        """The observable, or a family of them if a key of its own or of its `of` is a list."""
        table = self.table
        while isinstance(name := table.given.get("of"), str) and name in self.siblings and table is self.table:
            table = self.siblings[name] if self.siblings[name] is not table else Table("", {})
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
        kind = JOB_KINDS[self.table.kind("kind", JOB_KINDS)]
        self.table.allow("kind", *kind.keys)
        return kind.read(self)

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
        return read_site(self.table, self.process.lattice)

    def state(self) -> int:
        return read_state(self.table, "state", self.process.model.states)

    def condition(self) -> Pin:
        return self._pin(self.table.table("given"))

    def given(self) -> Pin | None:
        return self.condition() if "given" in self.table else None

    def until(self) -> Event:
        table = self.table.table("until")
        table.allow("site", "state", "all", *_THRESHOLDS)
        name = table.one_of("site", "all", *_THRESHOLDS) if "state" not in table or len(table.given) > 1 else "site"
        if name == "site":
            return self._pin(table)
        table.allow(name)
        if name == "all":
            return AllIn(read_state(table, name, self.process.model.states))
        return Threshold(table.get(name, values.number), name == _THRESHOLDS[0])

    def _pin(self, table: Table) -> Pin:
        table.allow("site", "state")
        return Pin(read_site(table, self.process.lattice), read_state(table, "state", self.process.model.states))

    def work(self) -> Work:
        if not self.process.model.energy:
            raise self.refuse(f"{self.table.filled['kind']} needs a model with an energy")
        return Work()

    def count(self, default: Any = REQUIRED) -> Count:
        model = self.process.model
        built_in = (name for name in (HEAT, ENTROPY) if not any(values.is_word(own, name) for own in model.counts))
        known = (ACTIVITY, *model.counts, *built_in)
        if (name := self.table.take("count", default)) not in known:
            name = self.table.get("count", values.choice, known)
        count = Count(name, self._sites() if "sites" in self.table else None)
        if name == HEAT and name not in model.counts and not model.energy:
            raise self.refuse("the heat needs a model with an energy", "count")
        if name == ENTROPY and name not in model.counts:
            self._check_reversible(count)
        return count

    def _sites(self) -> tuple[int, ...]:
        key, given, lattice = self.table.key("sites"), self.table.take("sites"), self.process.lattice
        if lattice.infinite:
            raise InputError(key, "needs a finite lattice")
        if isinstance(given, dict):
            given = [values.Generated(site) for site in read_series(self.table, "sites")]
        if not values.listed(key, given):
            raise InputError(key, "must name at least one site")
        return tuple(sorted({site_number(key, site, lattice) for site in given}))

    def _check_reversible(self, count: Count) -> None:
        lattice, model = self.process.lattice, self.process.model
        if model.thermal is not None and model.energy and model.freezes:
            raise self.refuse("at zero temperature the thermal dynamics has no way back, and so no entropy", "count")
        if model.uniform and lattice.kind != "graph" and (lattice.infinite or lattice.size > limits.LISTED_PLACES):
            shape = tuple(min(side, _SHORT_CHAIN) for side in lattice.shape) or (_SHORT_CHAIN,)
            lattice, count = Lattice(lattice.kind, shape, lattice.periodic), Count(count.name)
        if model.jumps and (rule := one_way_rule(lattice, model, count)):
            raise self.refuse(f"{rule} has no way back, so its entropy would be infinite", "count")

    def integral(self) -> Integral:
        lattice, model = self.process.lattice, self.process.model
        if isinstance(self.table.take("integral"), str):
            self.table.get("integral", values.choice, ["magnetization"])
            return Integral(Places(1), np.array(model.values))
        table = self.table.table("integral")
        table.allow("pattern", "table", "at")
        if table.one_of("pattern", "table") == "table":
            integrand = state_table(table.key("table"), table.take("table"), model.d, limits.RULE_WIDTH)
            return Integral(read_places(table, integrand.ndim, lattice), integrand)
        pattern = read_pattern(table, "pattern", model.states)
        places = read_places(table, len(pattern), lattice)
        integrand = np.zeros((model.d,) * places.width)
        integrand[tuple(slice(None) if state is None else state for state in pattern)] = 1
        return Integral(places, integrand)

    def count_or_integral(self) -> Count | Integral:
        if self.table.one_of("count", "integral") == "count":
            return self.count()
        if "sites" in self.table:
            raise self.refuse("is for a count; an integral takes `at` beside its pattern or table", "sites")
        return self.integral()

    def sibling(self, kinds: Iterable[str] | None = None) -> Kind:
        name = self.table.get("of", values.name)
        if name not in self.siblings:
            cause = f"no observable is named {values.shown(name)}; {values.suggestion(name, self.siblings)}"
            raise self.refuse(cause, "of")
        kind = self.siblings[name].kind("kind", JOB_KINDS)
        if kinds is not None and kind not in kinds:
            raise self.refuse(f"{values.shown(name)} is a {kind}; expected one of {', '.join(kinds)}", "of")
        if name in self.within:
            raise self.refuse("leads back to itself", "of")
        return replace(self, table=self.siblings[name], within=(*self.within, name))._single()

    def drive(self, name: str) -> tuple[Knots, list[float], list[float]]:
        setting, drives = self.table.get(name, values.name), self.system.drives
        if setting not in drives:
            known = values.suggestion(setting, drives) if drives else "this job has none"
            raise self.refuse(f"{values.shown(setting)} is not a table or a free drive; {known}", name)
        drive = drives[setting]
        if len(drive.values) > limits.KNOTS:
            raise self.refuse(f"{setting} has {len(drive.values):,} values; the limit is {limits.KNOTS}", name)
        twins = [parameter.curve for parameter in self.process.model.parameters if parameter.curve == drive.curve]
        if name == "by" and (not twins or any(curve is not drive.curve for curve in twins)):
            cause = "another parameter follows the same values; change one's values and scale" if twins else "no effect"
            raise self.refuse(f"{setting} cannot be varied alone: {cause}", name)
        return Knots(drive.curve, tuple(map(drive.direction, range(len(drive.values))))), drive.times, drive.values


def read_observables(table: Table, system: Setup) -> dict[str, Observable]:
    entries = table.named_tables()
    if not entries:
        raise InputError(table.name, 'is empty; name at least one, as in M = { kind = "magnetization" }')
    observables = {name: _ObservableKeys(entry, system, entries).build() for name, entry in entries.items()}
    for name, observable in observables.items():
        observable = observable.members[0] if isinstance(observable, ObservableFamily) else observable
        if observable.timeless and not isinstance(observable, kinds.PassageTime):
            continue
        if system.no_start:
            remedy = 'give kind = "product" with a density, kind = "fixed" with a configuration, or kind = "stationary"'
            raise InputError("initial", f"{table.key(name)} needs a start, and {system.no_start}; {remedy}")
        if system.clock.record is None and isinstance(getattr(observable, "quantity", None), Count | Integral):
            system.clock.duration(table.key(name))
    return dict(observables)
