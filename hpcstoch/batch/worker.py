"""One rank's computing: units advanced slice by slice, and checkpointed as they go."""

import logging
import math
import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcstoch.batch import compiling
from hpcstoch.batch.wording import failure_text
from hpcstoch.planning.protocol import BULK, Arrays, Slice, Unit
from hpcstoch.store import records
from hpcstoch.store.archive import read_input
from hpcstoch.store.files import StorageError
from hpcstoch.store.journal import Checkpoint, Journal
from hpcstoch.store.records import Description, Entry, Location

log = logging.getLogger("hpcstoch")
_REPORT_SECONDS = 0.25
_WORK_PER_SAVE = 20  # a large state is saved less often, so that saving takes at most this part of the time


class Task(NamedTuple):
    key: str
    unit: Unit
    checkpoint: Path | None = None
    inputs: tuple[Location, ...] = ()  # where the results of the unit's inputs lie


class Advanced(NamedTuple):
    rank: int
    description: Description


class Ended(NamedTuple):
    """A unit has finished or failed. Rank 0 saves the record, unless a fuller one is `saved` already."""

    rank: int
    record: bytes
    saved: Entry | None = None
    checkpoint: Path | None = None  # to delete once the record is safe


class Halted(NamedTuple):
    """A rank's last word. Everything that it had is on disk, unless there is an error."""

    rank: int
    reason: str = ""
    error: StorageError | None = None


Event = Advanced | Ended | Halted


class _Running:
    """A unit under way."""

    def __init__(self, task: Task, folder: Path, rank: int) -> None:
        self.unit, self._unread_inputs = task.unit, task.inputs
        self.description = Description(task.key, task.unit.label, float(task.unit.cost), 0.0, rank, progress=0.0)
        self.checkpoint = Checkpoint(folder, task.checkpoint)
        self.state: Arrays | None = None
        self.saved_at = time.monotonic()
        self.reported_at = -math.inf
        self._save_seconds = 0.0
        self._just_resumed = False
        if task.checkpoint:
            self._resume()

    def advance(self) -> bool:
        """Do one slice, and say whether it was the last."""
        mark, start = compiling.mark(), time.perf_counter()
        if self._unread_inputs:
            self.unit = self.unit.supplied(map(read_input, self.unit.inputs, self._unread_inputs))
            self._unread_inputs = ()
        done = self._next_slice()
        # A state must be the same to the unit whether or not it has been on disk, its order in memory included.
        self.state = {name: np.asarray(array, order="C") for name, array in done.arrays.items()}
        seconds, before = time.perf_counter() - start, self.description
        progress = 1.0 if done.finished else min(1.0, max(0.0, float(done.progress)))
        timed = compiling.mark() == mark
        self.description = before._replace(
            seconds=before.seconds + seconds,
            progress=progress,
            timed_fraction=before.timed_fraction + timed * (progress - before.progress),
            timed_seconds=before.timed_seconds + timed * seconds,
        )
        return done.finished

    def save(self, unless_within: float = 0.0) -> None:
        start = time.monotonic()
        if unless_within and start - self.saved_at < max(unless_within, _WORK_PER_SAVE * self._save_seconds):
            return
        if self.state is not None:
            self.checkpoint.save(records.encode(self.description, self.state))
        self.saved_at = time.monotonic()
        self._save_seconds = self.saved_at - start

    def _next_slice(self) -> Slice:
        """A checkpoint that the unit cannot use is given up, or it would fail every rerun."""
        resumed, self._just_resumed = self._just_resumed, False
        try:
            return self.unit.advance(self.state)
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
            self.state, self.description = state, saved._replace(cost=self.description.cost, rank=self.description.rank)
            self._just_resumed = True


class Worker:
    def __init__(self, folder: Path, rank: int, checkpoint_seconds: float) -> None:
        self.tasks: deque[Task] = deque()  # the first is under way
        self._folder, self._rank, self._checkpoint_seconds = folder, rank, checkpoint_seconds
        self._journal = Journal(folder)
        self._running: _Running | None = None

    def step(self) -> Event | None:
        """Do one slice of the first task. After a `Halted`, the worker is of no more use."""
        running = self._running = self._running or _Running(self.tasks[0], self._folder, self._rank)
        try:
            event = self._finish(running) if running.advance() else self._carry_on(running)
        except StorageError as error:
            self._running = None
            return self.halt()._replace(error=error)
        except (Exception, SystemExit) as error:
            event = Ended(self._rank, records.encode(running.description._replace(traceback=failure_text(error)), {}))
        if isinstance(event, Ended):
            self._running = None
            self.tasks.popleft()
        return event

    def halt(self, reason: str = "") -> Halted:
        self.tasks.clear()
        try:
            try:
                if self._running:
                    self._running.save()
            finally:
                self._journal.close()
        except StorageError as error:
            return Halted(self._rank, reason, error)
        return Halted(self._rank, reason)

    def _carry_on(self, running: _Running) -> Advanced | None:
        running.save(unless_within=self._checkpoint_seconds)
        if time.monotonic() - running.reported_at < _REPORT_SECONDS:
            return None
        running.reported_at = time.monotonic()
        return Advanced(self._rank, running.description)

    def _finish(self, running: _Running) -> Ended:
        """Per-path data go straight to this rank's journal, so that rank 0 neither receives nor holds them."""
        result, saved = running.state or {}, None
        record = records.encode(running.description, result)
        if any(name.startswith(BULK) for name in result):
            saved = Entry(records.describe(running.description, result), self._journal.append(record))
            self._journal.sync()
            record = records.encode(running.description, {n: a for n, a in result.items() if not n.startswith(BULK)})
        return Ended(self._rank, record, saved, running.checkpoint.path)
