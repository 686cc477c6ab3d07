"""The networks and columns that a job reads. A stored job holds their contents, and needs the files no more."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcstoch.jobfile import values
from hpcstoch.jobfile.cells import Name
from hpcstoch.jobfile.columns import read_column
from hpcstoch.jobfile.edge_lists import read_network
from hpcstoch.jobfile.network import Network, given_network
from hpcstoch.jobfile.table import Table
from hpcstoch.model.refusals import InputError


class NotRead(Exception):
    """A file is needed where only what has been read before may be used."""


@dataclass
class DataFiles:
    settings: Mapping[str, Any]
    folder: Path | None = None  # without one, no file is opened
    columns: dict[str, dict[str, Any]] = field(default_factory=dict)  # those used, by file and then by column
    networks: dict[str, Network] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)  # on what was left out or taken for a header, for the log
    labels: set[Name] = field(default_factory=set)  # of the graphs so far; they show which column names the rows

    def __reduce__(self) -> Any:
        """Another rank might find another file under the same name."""
        return DataFiles, (self.settings, None, self.columns, self.networks)

    def located(self, file: str) -> Path:
        if self.folder is None:
            raise NotRead(file)
        return self.folder / os.path.expanduser(file.replace("\0", ""))

    def column(self, table: Table) -> Any:
        """From { file, column }: a list of numbers, or a table of them with the nodes or edges that they belong to."""
        table.allow("file", "column")
        if not isinstance(file := table.take("file"), str):
            raise InputError(table.key("file"), f"expected the name of a file, got {values.shown(file)}")
        column: str | int | None = None
        if isinstance(table.given.get("column"), str):
            column = table.get("column", values.name)
        elif "column" in table:
            column = table.get("column", values.integer, 1)
        name = "only column" if column is None else f"column {values.shown(column)}"
        return self.contents(file, name, lambda path: read_column(table.name, path, column, self.labels))

    def contents(self, file: str, name: str, read: Callable[[Path], Any]) -> Any:
        """What `read` makes of the file, as plain data. It is stored with the job under this name."""
        known = self.columns.setdefault(file, {})
        if name not in known:
            stored = self._stored("value_files").table(file, {})
            known[name] = stored.take(name) if name in stored else read(self.located(file))
        return known[name]

    def network(self, file: str, size: int | None, weighted: bool) -> Network:
        if file not in self.networks:
            if file in (stored := self._stored("edge_files")):
                self.networks[file] = given_network(stored.take(file))
            else:
                self.networks[file] = read_network(self.located(file), size, weighted)
                self.remarks += self.networks[file].remarks
        return self.networks[file]

    def stored_networks(self) -> dict[str, Any]:
        return self._stored("edge_files").given | {file: network.stored() for file, network in self.networks.items()}

    def _stored(self, name: str) -> Table:
        return Table(name, self.settings.get(name, {}))
