"""Where the site or edge of a row lies, and what it is called. It follows from the stored job, in any release."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcstoch.analysis import coordinates
from hpcstoch.jobfile.data_files import DataFiles, NotRead
from hpcstoch.jobfile.lattice import read_lattice
from hpcstoch.jobfile.table import Table
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.refusals import InputError
from hpcstoch.store.results import Result

Columns = dict[str, list[Any]]  # each with an entry for every site, or for every edge


class Sites:
    """Of one result. Each of its lattices is built once, when a row first needs it."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self._files = DataFiles(result.settings)
        tables = {name: coordinates.route_of(result, name)[0] for name in result.swept}
        self._of_lattice = [name for name, table in tables.items() if table == "lattice"]
        of_species = [name for name in tables if name == "model" or name.startswith("model.species")]
        self.vary = [*self._of_lattice, *of_species]  # the swept settings that change the sites
        self._of_rows = [*self.vary, *(name for name, table in tables.items() if table == "observables")]
        self._lattices: dict[tuple[Any, ...], Lattice | None] = {}
        self._columns: dict[tuple[Any, ...], Columns] = {}

    def lattice(self, row: Mapping[str, Any]) -> Lattice | None:
        """At the row's sweep point; None if it is infinite, or if this release would refuse it."""
        key = tuple(coordinates.label(row[name]) for name in self._of_lattice)
        if key not in self._lattices:
            try:
                lattice = read_lattice(Table("", coordinates.settings_at(self._result, row)), self._files)[0]
                self._lattices[key] = None if lattice.infinite else lattice
            except (InputError, NotRead):
                self._lattices[key] = None
        return self._lattices[key]

    def located(self, row: dict[str, Any]) -> dict[str, Any]:
        """The row, with the columns that describe its site or edge if it has one."""
        if row.get("at") is None:
            return row
        key = (row["observable"], *(coordinates.label(row[name]) for name in self._of_rows))
        if key not in self._columns:
            self._columns[key] = self._columns_of(row)
        return row | {name: column[row["at"]] for name, column in self._columns[key].items()}

    def _columns_of(self, row: dict[str, Any]) -> Columns:
        kind = coordinates.kind_of(self._result, row)
        if not (kind.endswith("profile") or kind == "correlation"):
            return {}
        site = coordinates.setting(self._result, row, "observables", row["observable"], "site")
        return self.columns(row, on_edges=kind == "correlation" and site is None)

    def columns(self, point: Mapping[str, Any], on_edges: bool) -> Columns:
        if (lattice := self.lattice(point)) is None:
            return {}
        columns = _edge_columns(lattice) if on_edges else _site_columns(lattice)
        if not (species := coordinates.setting(self._result, point, "model", "species")):
            return columns
        # Each species has rows of its own at every site or edge, so `at` no longer numbers those.
        count = lattice.count(2 if on_edges else 1)
        columns = {"edge" if on_edges else "site": list(range(count)), **columns}
        repeated = {name: [entry for entry in column for _ in species] for name, column in columns.items()}
        return {"species": species * count, **repeated}


def _numbers_are_positions(lattice: Lattice) -> bool:
    return lattice.cell is not None and np.array_equal(lattice.positions, np.arange(lattice.size)[:, None])


def _site_columns(lattice: Lattice) -> Columns:
    if lattice.cell is None:
        return {"label": list(lattice.labels)} if lattice.labels else {}
    if _numbers_are_positions(lattice):
        return {}
    positions = lattice.positions.round(12) + 0.0
    whole = (positions == positions.round()).all()
    return dict(zip("xyz", (positions.astype(np.int64) if whole else positions).T.tolist(), strict=False))


def _edge_columns(lattice: Lattice) -> Columns:
    if _numbers_are_positions(lattice) and (np.diff(lattice.edges) % lattice.size == 1).all():
        return {}
    names = lattice.labels or range(lattice.size)
    sources, targets = ([names[site] for site in sites] for sites in lattice.edges.T.tolist())
    return {"source": sources, "target": targets}


def located(result: Result) -> Result:
    return replace(result, rows=list(map(Sites(result).located, result.rows)))


class LocatedRows:
    """The same for rows that are too many to hold at once. They can be gone through more than once."""

    def __init__(self, rows: Iterable[dict[str, Any]], settings: dict[str, Any], swept: list[str]) -> None:
        self._rows = rows
        self._sites = Sites(Result(settings, swept, [], [], [], {}))

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(self._sites.located, self._rows)
