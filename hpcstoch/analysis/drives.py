"""The drives that a search has found."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from hpcstoch.analysis import coordinates
from hpcstoch.analysis.tables import printable
from hpcstoch.jobfile import dotted
from hpcstoch.model.refusals import InputError
from hpcstoch.store.results import Result


def free_drive(settings: Mapping[str, Any], observable: str) -> dict[str, Any] | None:
    """The settings of the free drive that a `protocol` describes; None if it describes a table."""
    drive = dotted.find(settings, dotted.route(settings, settings["observables"][observable]["of"]))
    return drive if "knots" in drive else None


def as_tables(result: Result) -> Iterator[str]:
    """Each best drive as TOML which, in the place of the free drive, makes the job run that drive."""
    if "optimize" not in result.settings:
        raise InputError("--drive", "this job has no [optimize], and so no best drive")
    for rows in coordinates.grouped(result.rows, *result.swept).values():
        settings = coordinates.settings_at(result, rows[0])
        where = ", ".join(f"{name} = {json.dumps(rows[0][name])}" for name in result.swept)
        for name, knots in coordinates.by_observable(rows).items():
            if coordinates.kind_of(result, knots[0]) != "protocol" or not (drive := free_drive(settings, name)):
                continue
            setting = settings["observables"][name]["of"]
            comments = [setting + (where and f" at {where}")]
            comments += dict.fromkeys(f"unreliable: {row['note']}" for row in knots if not row["reliable"])
            yield from (f"# {printable(text)}\n" for text in comments)
            if all(row["value"] is not None for row in knots):
                # The rows follow the drive as it was run, and time.reverse will turn the table round again.
                values = [row["value"] for row in knots][:: -1 if settings["time"].get("reverse") else 1]
                times = [0, *(row["at"] for row in knots), knots[-1]["at"]]
                table = f'ramp = "table", times = {times}, values = {[drive["from"], *values, drive["to"]]}'
                yield f"{dotted.route(settings, setting)[-1]} = {{ {table} }}\n"
