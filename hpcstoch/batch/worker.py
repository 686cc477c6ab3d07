"""One rank's computing: units advanced slice by slice, and checkpointed as they go."""

import logging
import math
import sys
import time
from collections import deque
from collections.abc import Sequence
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcstoch.batch import standby
from hpcstoch.batch.loans import Borrowed, Loan, Recall, Returned, WorkDone
from hpcstoch.batch.wording import failure_text
from hpcstoch.jobfile import SweepPoint
from hpcstoch.planning.protocol import BULK, Arrays, Slice, Unit
from hpcstoch.store import records
from hpcstoch.store.files import StorageError
from hpcstoch.store.journal import Checkpoint, Journal
from hpcstoch.store.records import Bundle, Description, Location, RecordReader, Stored, damaged_meanwhile

log = logging.getLogger("hpcstoch")
_REPORT_SECONDS = 0.25  # between one rank's reports of progress, at least
_REPORTS_PER_SECOND = 200  # from all ranks together, at most
_WORK_PER_SAVE = 20  # a large state is saved less often, so that saving takes at most this part of the time
_compilations = 0


class Assignment(NamedTuple):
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
    description: Description
    record: bytes
    saved: Stored | None = None
    checkpoint: Path | None = None  # to delete once the record is safe


class Halted(NamedTuple):
    """The last event of a rank. Everything that it had is on disk, unless there is an error."""

    rank: int
    reason: str = ""
    error: StorageError | None = None
    computed: Sequence[Stored] = ()  # for a sweep point that it had borrowed
    bundle: Bundle | None = None  # the units of those that it finished


Order = Assignment | Loan | Recall
Event = Advanced | Ended | Returned | Halted


class _Running:
    """A unit under way."""

    def __init__(self, task: Assignment, folder: Path, rank: int) -> None:
        self.unit, self._unread_inputs = task.unit, task.inputs
        self.description = Description(task.key, task.unit.label, float(task.unit.cost), 0.0, rank, progress=0.0)
        self.checkpoint = Checkpoint(folder, task.checkpoint)
        self.state: Arrays = {}
        self._begun = False
        self.saved_at = time.monotonic()
        self._save_seconds = 0.0
        self._just_resumed = False
        if task.checkpoint:
            self._resume()

    def advance(self) -> bool:
        """Do one slice, and say whether it was the last."""
        mark, start = _compiling_mark(), time.perf_counter()
        if self._unread_inputs:
            self.unit = self.unit.supplied(map(_read_input, self.unit.inputs, self._unread_inputs))
            self._unread_inputs = ()
        done = self._next_slice()
        # A state must be the same to the unit whether or not it has been on disk, its order in memory included.
        self.state = {name: np.asarray(array, order="C") for name, array in done.arrays.items()}
        self._begun = True
        seconds, before = time.perf_counter() - start, self.description
        progress = 1.0 if done.finished else min(1.0, max(0.0, float(done.progress)))
        timed = _compiling_mark() == mark
        self.description = Description(
            before.key,
            before.label,
            before.cost,
            before.seconds + seconds,
            before.rank,
            progress=progress,
            timed_fraction=before.timed_fraction + timed * (progress - before.progress),
            timed_seconds=before.timed_seconds + timed * seconds,
        )
        return done.finished

    def save(self, unless_within: float = 0.0) -> None:
        start = time.monotonic()
        if unless_within and start - self.saved_at < max(unless_within, _WORK_PER_SAVE * self._save_seconds):
            standby.hold(lambda: records.encode(self.description, self.state), self.checkpoint.save)
            return
        standby.drop()
        if self._begun:
            self.checkpoint.save(records.encode(self.description, self.state))
        self.saved_at = time.monotonic()
        self._save_seconds = self.saved_at - start

    def _next_slice(self) -> Slice:
        """A checkpoint that the unit cannot use is given up, or it would fail every rerun."""
        resumed, self._just_resumed = self._just_resumed, False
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
            self.state, self.description = state, saved._replace(cost=self.description.cost, rank=self.description.rank)
            self._begun = self._just_resumed = True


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


class Worker:
    def __init__(
        self, points: Sequence[SweepPoint], folder: Path, checkpoint_seconds: float, rank: int = 0, ranks: int = 1
    ) -> None:
        self.tasks: deque[Assignment | Loan] = deque()  # the first is under way
        self._points, self._folder, self._rank, self._checkpoint_seconds = points, folder, rank, checkpoint_seconds
        self._report_seconds, self._reported_at = max(_REPORT_SECONDS, ranks / _REPORTS_PER_SECOND), -math.inf
        self._journal = Journal(folder)
        self._running: _Running | None = None
        self._borrowed: Borrowed | None = None
        self._recalled: set[int] = set()
        self._bundles: list[Bundle] = []  # of borrowed points that are finished

    def accept(self, orders: Sequence[Order]) -> None:
        for order in orders:
            if isinstance(order, Recall):
                self._recalled.add(order.number)
            else:
                self.tasks.append(order)

    def step(self) -> Event | None:
        """Do one slice of the first task. After a `Halted`, the worker is of no more use."""
        try:
            event = self._step(self.tasks[0])
        except StorageError as error:
            self._running = None
            return self.halt()._replace(error=error)
        if isinstance(event, Ended | Returned):
            self.tasks.popleft()
        return event

    def halt(self, reason: str = "") -> Halted:
        self.tasks.clear()
        computed = self._borrowed.computed if self._borrowed else ()
        halted = Halted(self._rank, reason, None, computed, Bundle.joined(self._bundles) if self._bundles else None)
        try:
            with closing(self._journal):
                if self._running:
                    self._running.save()
        except StorageError as error:
            return halted._replace(error=error)
        return halted

    def _step(self, task: Assignment | Loan) -> Event | None:
        if self._running is None:
            if isinstance(task, Loan):
                borrowed = self._borrowed = self._borrowed or Borrowed(task, self._points, self._recalled)
                if (unit := next(borrowed.units, None)) is None:
                    return self._give_back(borrowed)
                task = Assignment(unit.key, unit, inputs=tuple(borrowed.locations[key] for key in unit.inputs))
            self._running = _Running(task, self._folder, self._rank)
        running = self._running
        event: Event | None
        try:
            if not running.advance():
                running.save(unless_within=self._checkpoint_seconds)
                return self._report(running)
            event = self._keep(running, self._borrowed) if self._borrowed else self._hand_in(running)
        except StorageError:
            raise
        except (Exception, SystemExit) as error:
            if self._borrowed:  # rank 0 hands the unit out again, and records its failure then
                standby.drop()
                running.checkpoint.discard()
                event = self._give_back(self._borrowed)
            else:
                failure = running.description._replace(traceback=failure_text(error))
                event = Ended(self._rank, *records.described(failure, {}))
        standby.drop()
        self._running = None
        return event

    def _report(self, running: _Running) -> Advanced | None:
        if time.monotonic() - self._reported_at < self._report_seconds:
            return None
        self._reported_at = time.monotonic()
        return Advanced(self._rank, running.description)

    def _save(self, running: _Running) -> Stored:
        description, record = records.described(running.description, running.state)
        return Stored(description, self._journal.append(record))

    def _hand_in(self, running: _Running) -> Ended:
        """Per-path data go straight to this rank's journal, so that rank 0 neither receives nor holds them."""
        small, saved = {name: array for name, array in running.state.items() if not name.startswith(BULK)}, None
        if len(small) < len(running.state):
            saved = self._save(running)
            self._journal.sync()
        return Ended(self._rank, *records.described(running.description, small), saved, running.checkpoint.path)

    def _keep(self, running: _Running, borrowed: Borrowed) -> Advanced | None:
        borrowed.saved(self._save(running))
        standby.drop()
        if running.checkpoint.path:
            self._journal.sync()
            running.checkpoint.discard()
        return self._report(running)  # rank 0 heeds the wall time only once it has heard of some work

    def _give_back(self, borrowed: Borrowed) -> Returned:
        computed, unread, self._borrowed = borrowed.computed, WorkDone(), None
        if borrowed.rows is None or borrowed.samples:
            self._journal.sync()
        elif computed:
            self._bundles.append(Bundle.of(computed))
            computed, unread = [], unread.with_units(entry.description for entry in computed)
        return Returned(self._rank, borrowed.number, borrowed.cost, borrowed.rows, borrowed.samples, computed, unread)


def _compiling_mark() -> tuple[int, int]:
    """Differs between two moments if a module was imported, or a kernel compiled or loaded, in between.

    A slice in which that happens says nothing about the time to go.
    """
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
