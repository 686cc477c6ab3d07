"""Which jobs may share an output file."""

from collections.abc import Mapping
from typing import Any

from hpcstoch.jobfile import dotted, values
from hpcstoch.jobfile.data_files import DataFiles, NotRead
from hpcstoch.jobfile.lattice import read_lattice
from hpcstoch.jobfile.sweep import read_sweep
from hpcstoch.jobfile.system import Setup, read_system
from hpcstoch.jobfile.table import Settings, Table
from hpcstoch.model.refusals import InputError

_OWNED = ("seed", "lattice", "model", "initial", "time")


def conflict(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """The first key of the lattice, model, start, time or seed in which two jobs' `settings` differ, if any.

    Two spellings of the same system, such as a default and its value, do not differ. Nor does a setting that either
    job sweeps, since no point of that job uses the value outside the sweep.
    """
    for file, columns in old.get("value_files", {}).items():
        now = new.get("value_files", {}).get(file, {})
        if not all(_same_column(column, now.get(name, column)) for name, column in columns.items()):
            return f"the values in {file}"
    given = [{name: settings[name] for name in _OWNED if name in settings} for settings in (old, new)]
    if given[0] == given[1]:
        return None
    swept = [*_first_point(old), *_first_point(new)]
    unswept = given
    for route, _ in swept:
        unswept = [_blanked(job, route) for job in unswept]
    if unswept[0] == unswept[1]:
        return None
    try:
        for route, value in swept:
            given = [dotted.replaced(job, route, value) for job in given]
        (first, first_filled), (second, second_filled) = map(_understood, given, (old, new))
    except (InputError, NotRead):  # the one job's swept values need not suit the other
        return _difference("", *unswept)
    return None if first == second else _difference("", first_filled, second_filled)


def _same_column(old: Any, new: Any) -> bool:
    """Earlier releases stored a column's numbers without the names of its rows."""
    return old == new or (isinstance(new, dict) and old == new.get("values"))


def _first_point(settings: Mapping[str, Any]) -> list[tuple[dotted.Route, Any]]:
    sweep = read_sweep(dict(settings))
    return [(route, sweep.lists[name][0]) for name, route in sweep.routes.items() if route[0] in _OWNED]


def _blanked(settings: Settings, route: dotted.Route) -> Settings:
    """An empty table stands for the value, since `_difference` takes it for none and a list can hold it."""
    return settings if dotted.find(settings, route) is None else dotted.replaced(settings, route, {})


def _understood(given: Settings, whole: Mapping[str, Any]) -> tuple[tuple[int, Setup], Settings]:
    job, files = Table("", given), DataFiles(whole)
    seed = job.get("seed", values.integer, default=0)
    return (seed, read_system(job, *read_lattice(job, files), files)), job.filled


def _difference(key: str, old: Any, new: Any) -> str | None:
    old, new = ({} if value is None else value for value in (old, new))
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return None if old == new else key
    inside = (_difference(f"{key}.{name}" if key else name, old.get(name), new.get(name)) for name in {**old, **new})
    return next(filter(None, inside), None)
