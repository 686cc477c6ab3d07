"""Files that hold one small table and the job behind it, such as the cost of sampling."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcstoch.model.refusals import InputError
from hpcstoch.store import hdf5, writer
from hpcstoch.store.contents import Contents
from hpcstoch.store.files import check_writable, replacing
from hpcstoch.store.hdf5 import provenance


def check_report_path(path: str | Path, overwrite: bool = False) -> None:
    """Refuse a path that cannot be written or, unless asked, that holds anything but an earlier report."""
    path = Path(path)
    check_writable(path)
    if overwrite or not path.exists() or path.stat().st_size == 0:
        return
    try:
        if read_report(path) is not None:
            return
    except InputError:
        pass
    raise InputError(str(path), "holds something else; choose another output, or give --overwrite")


def write_report(path: str | Path, kind: str, settings: Mapping[str, Any], rows: Sequence[Mapping[str, Any]]) -> None:
    tables = {"job": hdf5.text(json.dumps(settings)), "report": hdf5.text(json.dumps(rows))}
    with replacing(Path(path).resolve()) as temporary:
        writer.write(temporary, Contents(provenance(kind), tables))


def read_report(path: str | Path) -> list[dict[str, Any]] | None:
    """The rows of a report; None if the file is the result of a run."""
    with hdf5.reading(Path(path)) as file:
        return hdf5.read_json(file["report"]) if hdf5.kind_of(file) != "result" else None
