"""The rows of a result, selected by their settings and read as columns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcstoch.store.reports import read_report
from hpcstoch.store.results import read


@dataclass(frozen=True)
class Rows:
    """A swept setting goes by the last part of its name: `size` for lattice.size."""

    rows: list[dict[str, Any]]

    @classmethod
    def load(cls, path: Path) -> "Rows":
        rows = read_report(path) or read(path).rows
        return cls([row | {name.rpartition(".")[2]: row[name] for name in row if "." in name} for row in rows])

    def where(self, observable: str | None = None, **values: object) -> "Rows":
        wanted = values | ({"observable": observable} if observable else {})
        rows = [row for row in self.rows if all(row.get(name) == value for name, value in wanted.items())]
        if not rows:
            raise LookupError(f"no row has {wanted}")
        return Rows(rows)

    def __getitem__(self, column: str) -> np.ndarray:
        """The column as floats, with NaN for null."""
        return np.array([row[column] for row in self.rows], dtype=float)

    def distinct(self, column: str) -> list[Any]:
        return sorted({row[column] for row in self.rows})

    def only(self, column: str) -> float:
        (number,) = self[column]
        return float(number)

    def flagged(self) -> list[str]:
        return [row["note"] for row in self.rows if row.get("reliable") is False]


def core_seconds(path: Path) -> float:
    """The time spent on all of a result's work units."""
    with h5py.File(path, locking=False) as file:
        return float(file["units/seconds"][()].sum())
