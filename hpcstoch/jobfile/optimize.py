"""The [optimize] table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from hpcstoch.jobfile import values
from hpcstoch.jobfile.observables import read_observables
from hpcstoch.jobfile.system import Setup
from hpcstoch.jobfile.table import Settings, Table
from hpcstoch.model.problem import Objective, with_curves
from hpcstoch.model.quantities import Observable
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.kinds.drives import Descent, LinearRamp, Supplied, without_gradient
from hpcstoch.observables.observable import kind_of

_STARTS, _MOST_STARTS = 3, 100
_EVALUATIONS = 200


def with_reports(observables: Settings, system: Setup) -> Settings:
    """The table, with the best drive, the descent and the linear ramp's cost added where it lacks them."""
    wanted: dict[str, Settings] = {
        drive.key.removeprefix("model.").replace(".", "_"): {"kind": "protocol", "of": drive.key}
        for drive in system.free_drives
    }
    observables = dict(observables)
    for name, table in (wanted | {kind: {"kind": kind} for kind in ("linear_ramp", "descent")}).items():
        if table not in observables.values():
            while name in observables:
                name += "_"
            observables[name] = table
    return observables


def check_at_bounds(job: Settings, system: Setup) -> None:
    """Refuse bounds at which an observable has no meaning, as the entropy where a rate back is 0."""
    for drive in system.free_drives:
        for side, bound in (("low", drive.low), ("high", drive.high)):
            if bound is not None:
                process = with_curves(system.process, {drive.key: drive.curve([bound] * len(drive.guess))})
                others = {name: kind for name, kind in job["observables"].items() if "by" not in kind}
                try:
                    read_observables(Table("", {**job, "observables": others}), replace(system, process=process))
                except InputError as error:
                    raise InputError(
                        f"{drive.key}.{side}", f"must keep the drive from {bound:g}, where {error}"
                    ) from None


def read_objective(table: Table, system: Setup, observables: Mapping[str, Observable]) -> Objective | None:
    drives = system.free_drives
    if not table.given:
        if drives:
            raise InputError(
                drives[0].key, 'is free, but nothing says what it should do; add [optimize] minimize = "…"'
            )
        for name, observable in observables.items():
            if isinstance(observable, Descent | LinearRamp):
                raise InputError(f"observables.{name}", "describes the search for a drive, and needs [optimize]")
        return None
    table.allow("minimize", "maximize", "starts", "max_evaluations")
    aim = table.one_of("minimize", "maximize")
    if not drives:
        raise InputError(table.name, 'needs a drive to vary, as in model.bias = { ramp = "free", from, to, knots }')
    key, given = table.key(aim), table.take(aim)
    weights: Any = given if isinstance(given, dict) else {values.name(key, given): 1}
    terms = tuple((name, values.number(f"{key}.{name}", weight)) for name, weight in weights.items())
    knots, time = tuple(drive.knots(drive.guess) for drive in drives), (system.clock.record or (0.0,))[-1]
    for name, _ in terms:
        if name not in observables:
            raise InputError(
                key, f"no observable is named {values.shown(name)}; {values.suggestion(name, observables)}"
            )
        kind = kind_of(observables[name])
        cause = "it describes the drive itself" if isinstance(kind, Supplied) else None
        if cause := cause or without_gradient(kind, knots, system.process, time):
            raise InputError(key, f"{values.shown(name)} cannot be optimised: {cause}")
    if not any(weight for _, weight in terms):
        raise InputError(key, "must give at least one observable a weight other than 0")
    starts = table.get("starts", values.integer, 1, _MOST_STARTS, default=_STARTS)
    most = table.get("max_evaluations", values.integer, 1, default=_EVALUATIONS)
    return Objective(tuple(term for term in terms if term[1]), aim == "maximize", drives, starts, most)
