"""A unit under way: its slices, and the state to go back to if one of them is given up."""

import logging
import sys
import time
from concurrent.futures import Future
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcstoch.batch.background import Background, ended
from hpcstoch.planning.protocol import Arrays, Slice, Unit
from hpcstoch.store import records
from hpcstoch.store.journal import Checkpoint
from hpcstoch.store.records import Description, Location, RecordReader, damaged_meanwhile

log = logging.getLogger("hpcstoch")
_WORK_PER_SAVE = 20  # a large state is saved and copied less often, so that each takes at most this part of the time
_compilations = 0


class Assignment(NamedTuple):
    key: str
    unit: Unit
    checkpoint: Path | None = None
    inputs: tuple[Location, ...] = ()  # where the results of the unit's inputs lie


class _TimedSlice(NamedTuple):
    done: Slice
    seconds: float
    compiled: bool  # or imported, so that the seconds say nothing about the time to go


class RunningUnit:
    """A slice may change the state in place, so between slices a copy is kept, unless the checkpoint is as new."""

    def __init__(self, task: Assignment, folder: Path, rank: int) -> None:
        self.unit = task.unit
        self.description = Description(task.key, task.unit.label, float(task.unit.cost), 0.0, rank, progress=0.0)
        self.checkpoint = Checkpoint(folder, task.checkpoint)
        self.state: Arrays = {}
        self.finished = False
        self._unread_inputs = task.inputs
        self._begun = False
        self._just_resumed = False
        self._slice: Future[_TimedSlice] | None = None
        self._copy: tuple[Description, Arrays] | None = None
        self._next_copy = 0.0
        self._saved_at = time.monotonic()
        self._save_seconds = 0.0
        if task.checkpoint:
            self._resume()

    @property
    def in_slice(self) -> bool:
        return self._slice is not None

    def advance(self, background: Background, seconds: float) -> bool:
        """Start a slice unless one is under way, and say whether it ends within these seconds."""
        if self._slice is None:
            if self._unread_inputs:
                self.unit = self.unit.supplied(map(_read_input, self.unit.inputs, self._unread_inputs))
                self._unread_inputs = ()
            self._slice = background.submit(self._timed_slice)
        if not ended(self._slice, seconds):
            return False
        timed = self._slice.result()
        self._slice = None
        self._take(timed)
        return True

    def keep(self, checkpoint_seconds: float) -> None:
        """Between two slices, save the state if that is due, and otherwise copy it."""
        start = time.monotonic()
        if start - self._saved_at >= max(checkpoint_seconds, _WORK_PER_SAVE * self._save_seconds):
            self.save()
        elif start >= self._next_copy:
            self._copy = None  # so that two are never held
            self._copy = self.description, {name: array.copy() for name, array in self.state.items()}
            self._next_copy = start + _WORK_PER_SAVE * (time.monotonic() - start)

    def save(self) -> None:
        """Write the latest state that is whole."""
        start = time.monotonic()
        if self._begun and not self.in_slice:
            self._copy = self.description, self.state
        if self._copy:
            self.checkpoint.save(records.encode(*self._copy))
            self._copy = None
        self._saved_at = time.monotonic()
        self._save_seconds = self._saved_at - start

    def _take(self, timed: _TimedSlice) -> None:
        self.state = as_stored(timed.done.arrays)
        self.finished = timed.done.finished
        self._begun = True
        before = self.description
        progress = 1.0 if self.finished else min(1.0, max(0.0, float(timed.done.progress)))
        self.description = before._replace(seconds=before.seconds + timed.seconds, progress=progress)
        if not timed.compiled:
            self.description = self.description._replace(
                timed_fraction=before.timed_fraction + progress - before.progress,
                timed_seconds=before.timed_seconds + timed.seconds,
            )

    def _timed_slice(self) -> _TimedSlice:
        mark = _compiling_mark()
        start = time.perf_counter()
        done = self._next_slice()
        return _TimedSlice(done, time.perf_counter() - start, _compiling_mark() != mark)

    def _next_slice(self) -> Slice:
        """A checkpoint that the unit cannot use is given up, or it would fail every rerun."""
        resumed = self._just_resumed
        self._just_resumed = False
        try:
            return self.unit.advance(self.state if self._begun else None)
        except Exception as error:
            if not resumed or isinstance(error, MemoryError | OSError):  # those are the machine's fault
                raise
            log.warning("%s is damaged or unusable (%r); %s starts again", self.checkpoint.path, error, self.unit.label)
        return self.unit.advance(None)

    def _resume(self) -> None:
        try:
            saved, state = records.decode(self.checkpoint.load())
            if saved.key != self.description.key:
                raise records.DamagedRecord
        except records.DamagedRecord:
            log.warning("%s is damaged; %s starts again", self.checkpoint.path, self.description.label)
        else:
            fresh = self.description
            self.state = state
            self.description = saved._replace(cost=fresh.cost, rank=fresh.rank, format_version=fresh.format_version)
            self._begun = self._just_resumed = True


def as_stored(arrays: Arrays) -> Arrays:
    """A state must be the same to its unit whether or not it has been on disk, its order in memory included."""
    return {name: np.asarray(array, order="C") for name, array in arrays.items()}


def _read_input(key: str, location: Location) -> Arrays:
    """The whole result of a finished unit that another builds on."""
    try:
        with closing(RecordReader()) as reader:
            return reader.result(key, location)[1]
    except records.DamagedRecord:
        if location.in_result:  # a gather may have rewritten the file since it was indexed
            from hpcstoch.store.archive import Archive

            with closing(Archive(result=location.path, warn=False)) as archive:
                if (result := archive.fetch(key, bulk=True)) is not None:
                    return result
        raise OSError(damaged_meanwhile(location.path)) from None


def _compiling_mark() -> tuple[int, int]:
    """Differs between two moments if a module was imported, or a kernel compiled or loaded, in between."""
    if "numba" in sys.modules:
        _listen()
    return len(sys.modules), _compilations


@cache
def _listen() -> None:
    from numba.core import event  # Numba's documented interface for this

    class Counter(event.Listener):
        def on_start(self, _: Any) -> None:
            global _compilations
            _compilations += 1

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compiler_lock", Counter())
