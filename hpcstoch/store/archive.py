"""All the work ever saved for one output, wherever it lies: in the result file, in journals or in checkpoints."""

import logging
import os
from collections import Counter
from collections.abc import Iterator, Set
from contextlib import suppress
from pathlib import Path

from hpcstoch.model.refusals import InputError
from hpcstoch.planning.protocol import Arrays
from hpcstoch.store import hdf5, records, results
from hpcstoch.store.files import FORMAT_VERSION, discard
from hpcstoch.store.journal import CHECKPOINT, JOURNAL
from hpcstoch.store.records import Bundle, DamagedRecord, Description, Location, RecordReader, Stored

log = logging.getLogger("hpcstoch")


class Archive:
    """An index by unit key. Data are read, and checked, only when asked for. Later records replace earlier ones."""

    def __init__(self, folder: Path | None = None, result: Path | None = None, warn: bool = True) -> None:
        self.finished: dict[str, Stored] = {}
        self.failed: dict[str, Description] = {}
        self.bundles: list[Bundle] = []  # finished in this run, and only to be written, so not indexed
        self.checkpoints: dict[str, Stored] = {}
        self.journals: Counter[Path] = Counter()  # the bytes of each that are indexed here, all of them sound records
        self._broken: list[Path] = []
        self._reader = RecordReader()
        self._warn = warn
        # Journals first: one that vanishes meanwhile is in the result file by then.
        saved = [entry for path in _listed(folder, JOURNAL) for entry in self._scan(path)]
        if result is not None:
            try:
                self._index_result(result)
            except InputError:
                self._salvage(result)
            self.journals.pop(result, None)
        for entry in saved:
            self.add(entry)
        for path in _listed(folder, CHECKPOINT):
            self.checkpoints.update((entry.description.key, entry) for entry in self._scan(path))

    def add(self, entry: Stored) -> None:
        key = entry.description.key
        self.journals[entry.location.path] += entry.location.length
        if not entry.description.traceback:
            self.finished[key] = entry
            self.failed.pop(key, None)
        elif key not in self.finished:
            self.failed[key] = entry.description

    def add_bundle(self, bundle: Bundle) -> None:
        self.bundles.append(bundle)
        for location in bundle.locations:
            self.journals[location.path] += location.length

    def fetch(self, key: str, bulk: bool = False) -> Arrays | None:
        """A finished unit's result, with or without its per-path data; None if it has to be computed."""
        entry = self.finished.get(key)
        if entry is None:
            return None
        try:
            description, arrays = self._reader.result(key, entry.location, bulk)
        except DamagedRecord:
            self._complain(f"{entry.location.path}: the result of {entry.description.label} is damaged")
            del self.finished[key]
            return None
        self.finished[key] = Stored(description, entry.location)
        return arrays

    def holds(self, journal: Path) -> bool:
        """Whether all that is in a journal now is indexed here. A shard may have added to it since it was read."""
        try:
            with open(journal, "rb") as file:  # on NFS, only opening a file makes its size current
                if os.fstat(file.fileno()).st_size == self.journals[journal]:
                    return True
            found = (entry.description for entry in records.scan(journal) if entry)
            return all(one.key in self.finished or (one.traceback and one.key in self.failed) for one in found)
        except OSError:
            return False

    def worth_keeping(self, used: Set[str]) -> list[Stored]:
        """The finished units, less those that no plan will ask for again.

        Those are the unused ones of an earlier format, and earlier revisions of used ones. Others may be wanted back
        when an edit of the job is undone.
        """
        digests = {key.partition("-")[0] for key in used}

        def obsolete(unit: Description) -> bool:
            return unit.format_version < FORMAT_VERSION or unit.key.partition("-")[0] in digests

        return [entry for key, entry in self.finished.items() if key in used or not obsolete(entry.description)]

    def discard_useless_checkpoints(self) -> None:
        """Those that are torn, or that a crash left behind after their unit had finished."""
        spent = [entry.location.path for key, entry in self.checkpoints.items() if key in self.finished]
        for path in self._broken + spent:
            discard(path)

    def close(self) -> None:
        self._reader.close()

    def _scan(self, path: Path) -> Iterator[Stored]:
        try:
            found = list(records.scan(path))
        except FileNotFoundError:
            return
        except OSError as error:
            raise InputError(str(path), f"cannot be read: {error.strerror}") from None
        if path.suffix == JOURNAL:
            self.journals.setdefault(path, 0)
        elif not any(found):
            self._broken.append(path)
        if None in found or path in self._broken:
            self._complain(f"{path} is torn or damaged in one place or more")
        yield from filter(None, found)

    def _index_result(self, path: Path) -> None:
        with hdf5.reporting_damage(path):
            file = self._reader.result_records(path).file  # kept open, since a gather may replace the file
            units, failures = file["units"], file["failures"]
            names = [hdf5.read_texts(units[name]) for name in ("key", "label")]
            numbers = [hdf5.read(units[name]).tolist() for name in ("cost", "seconds", "rank", "offset", "length")]
            version = int(file.attrs["format_version"])
            for *fields, offset, length in zip(*names, *numbers, strict=True):
                description = Description(*fields)._replace(format_version=version)
                self.add(Stored(description, Location(path, offset, length, in_result=True)))
            columns = (hdf5.read_texts(failures[name]) for name in ("key", "label", "traceback"))
            for key, label, traceback in zip(*columns, strict=True):
                self.failed[key] = Description(key, label, 0.0, 0.0, 0, traceback=traceback)

    def _salvage(self, path: Path) -> None:
        """Find the records in a damaged result by their own marks, as in a journal."""
        self._reader.close()
        with suppress(OSError):
            for entry in filter(None, records.scan(path)):
                if entry.description.key != results.SPARE_JOB:
                    self.add(entry)
        if self.finished:
            self._complain(f"{path} is damaged")

    def _complain(self, damage: str) -> None:
        if self._warn:
            log.warning("%s; only work that is lost is done again", damage)


def _listed(folder: Path | None, suffix: str) -> list[Path]:
    return sorted(folder.glob("*" + suffix)) if folder else []
