"""A table of observations, as the entries that `observations.seen` would list."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpcstoch.jobfile.cells import Cells, cleaned, folded, number_in
from hpcstoch.jobfile.columns import NODE_HEADINGS, heading_place, read_table
from hpcstoch.jobfile.values import shown
from hpcstoch.model.refusals import InputError

_PREFIX = re.compile(r"^(likelihood|probability|p|l)[ _.:]?", re.IGNORECASE)  # as in likelihood_S or p0


def read_seen(key: str, path: Path, states: Sequence[Any] | None) -> list[dict[str, Any]]:
    """`states` are the model's, or None if a site holds any number of molecules."""
    cells, places = read_table(key, path, {"time": ("time", "t")})
    columns: dict[str, list[Any]] = {"time": cells.numbers(places["time"]).tolist()}
    for name, headings in (("site", NODE_HEADINGS), ("species", ("species",)), ("state", ("state",))):
        if (place := heading_place(cells.header, headings)) is not None:
            columns[name] = cells.names(place)
            places[name] = place
    others = {place: heading for place, heading in enumerate(cells.header) if place not in places.values()}
    if (place := heading_place(cells.header, ("likelihood",))) is not None:
        columns["likelihood"] = _lists(cells, place)
    elif by_state := _state_columns(key, cells.file, others, states):
        columns["likelihood"] = [list(row) for row in zip(*(cells.numbers(n).tolist() for n in by_state), strict=True)]
    elif "state" not in columns:
        forms = "a column `state`, a column `likelihood`, or a column for each state under its name"
        raise InputError(key, f"{cells.file!r} does not say what was seen; it needs {forms}")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _lists(cells: Cells, place: int) -> list[list[float]]:
    """Each cell holds a number for every state, as in "[0.1, 0.9]" or "0.1 0.9"."""
    lists = []
    for row, cell in enumerate(cells.columns[place]):
        text = cleaned(cell).strip("[]() ")
        separator = r"\s*[;|]\s*|,?\s+" if re.search(r"[\s;|]", text) else ","
        try:
            lists.append([number_in(part) for part in re.split(separator, text)])
        except ValueError as error:
            raise cells.fault(row, str(error)) from None
    return lists


def _state_columns(key: str, file: str, headings: dict[int, str], states: Sequence[Any] | None) -> list[int]:
    """The column of each state, headed by its name or else by its number from 0; none if there is no such column."""
    named = {_PREFIX.sub("", heading): place for place, heading in headings.items()}
    named |= {heading: place for place, heading in headings.items()}
    named = {name.removeprefix("+"): place for name, place in named.items()}
    any_case = {folded(name): place for name, place in named.items() if name.isalpha()}
    if states is None:
        states = range(1 + max((int(name) for name in named if name.isdecimal() and len(name) < 6), default=-1))
    by_name = [named.get(str(state), any_case.get(str(state).lower())) for state in states]
    for places in (by_name, [named.get(str(number)) for number in range(len(states))]):
        if None not in places and len(set(places)) == len(places):
            return [place for place in places if place is not None]
    if None in by_name and any(place is not None for place in by_name):
        raise InputError(key, f"{file!r} has no column for the state {shown(states[by_name.index(None)])}")
    return []
