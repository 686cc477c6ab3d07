"""Rank 0's loop: hand out the costliest units, save what comes back, and stop when it is time."""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path

from hpcstoch.batch import stopping
from hpcstoch.batch.crew import Crew
from hpcstoch.batch.ledger import Ledger
from hpcstoch.batch.loans import Loan, Recall, Returned
from hpcstoch.batch.running import Assignment
from hpcstoch.batch.worker import Advanced, Ended, Event, Halted, Order
from hpcstoch.store import records
from hpcstoch.store.files import StorageError, discard
from hpcstoch.store.journal import Journal
from hpcstoch.store.records import Location

# A rank holds further units while those that it has are quick, so that it need not wait for rank 0 in between.
_BACKLOG_SECONDS = 0.2
_BACKLOG_UNITS = 32
_LOOK_SECONDS = 1.0  # between looks at whether the work folder is still there
# Up to about this many ranks, rank 0 can schedule single cheap units for all of them and compute too. Beyond, it only
# schedules, and lends sweep points whole even if there are fewer of those than ranks.
MANY_RANKS = 64
_RECALLS = 4  # under way at a time; each costs rank 0 a replay of the plan


class Scheduler:
    def __init__(self, ledger: Ledger, folder: Path, crew: Crew) -> None:
        self._ledger, self._archive, self._crew = ledger, ledger.archive, crew
        self._journal = Journal(folder)
        self._backlogs: list[deque[float]] = [deque() for _ in range(crew.size)]  # costs of each rank's units
        self._idle = list(range(1 if crew.size > MANY_RANKS else 0, crew.size))
        self._lend_from = min(crew.size, MANY_RANKS) if crew.size > 1 else math.inf  # unfinished plans
        self._borrowers: dict[int, int] = {}  # the rank that has each lent plan, until that is recalled
        self._reason = ""
        self._error: StorageError | None = None
        self.progressed = False  # whether a slice has ended or a kernel been stored, which spares the next run
        self._next_look = 0.0

    def run(self, deadline: stopping.Deadline, ticks: Sequence[Callable[[], None]], overrun: bool = False) -> str:
        """Work until nothing is left, or return the reason for stopping sooner. Either way, all is saved.

        Work begins even if the deadline has passed. With `overrun`, the deadline holds only once a slice has ended.
        """
        try:
            ready = list(self._idle)
            binding = stopping.Deadline()
            while self._ledger.has_work and not self._must_stop(binding):
                self._dispatch(ready)
                for tick in ticks:
                    tick()
                events = self._crew.events()
                for event in events:
                    self._handle(event)
                ready = [event.rank for event in events if isinstance(event, Ended | Returned)]
                if self.progressed or not overrun:
                    binding = deadline
        finally:
            try:
                for event in self._crew.halt():
                    self._handle(event)
            finally:
                self._journal.close()
        if self._error:
            raise self._error
        return self._reason if self._ledger.has_work else ""

    def _must_stop(self, deadline: stopping.Deadline) -> bool:
        if time.monotonic() > self._next_look:
            self._journal.check_present()
            self._next_look = time.monotonic() + _LOOK_SECONDS
        if signal := stopping.caught():
            self._reason = signal.name
        elif time.monotonic() > deadline.at:
            self._reason = deadline.reason
        return bool(self._reason or self._error)

    def _dispatch(self, ready: list[int]) -> None:
        """Give each idle rank a unit; then, while there are plenty, top up those ranks and the `ready` ones.

        If ranks stay idle, lent sweep points are recalled so that their units can be shared out.
        """
        orders: dict[int, list[Order]] = {}
        while self._idle and self._ledger.waiting:
            rank = self._idle.pop()
            orders[rank] = [self._take(rank)]
        if self._crew.size > 1:
            for rank in {*orders, *ready}:
                backlog = self._backlogs[rank]
                if len(backlog) <= 1 + self._room() // 2:  # several at a time, which pickle what they share only once
                    while 0 < len(backlog) <= self._room() and sum(backlog) < _BACKLOG_SECONDS:
                        orders.setdefault(rank, []).append(self._take(rank))
        recalls = min(len(self._idle), _RECALLS, MANY_RANKS - len(self._ledger.open))
        while self._borrowers and len(self._ledger.lent) - len(self._borrowers) < recalls:
            number = next(iter(self._borrowers))  # the earliest is likeliest to be a slow one
            orders.setdefault(self._borrowers.pop(number), []).append(Recall(number))
        for rank, tasks in orders.items():
            self._crew.send(rank, tasks)

    def _room(self) -> int:
        """No rank holds more than half its share of what is waiting, so that the last units spread evenly."""
        return min(self._ledger.waiting // (2 * self._crew.size), _BACKLOG_UNITS - 1)

    def _take(self, rank: int) -> Assignment | Loan:
        taken = self._ledger.take(self._lend_from)
        if isinstance(taken, Loan):
            self._backlogs[rank].append(self._ledger.expected_cost(taken))
            self._borrowers[taken.number] = rank
            return Loan(taken.number, {key: self._visible(place, rank) for key, place in taken.known.items()})
        self._backlogs[rank].append(taken.cost)
        saved = self._archive.checkpoints.get(taken.key)
        inputs = tuple(self._visible(self._archive.finished[key].location, rank) for key in taken.unit.inputs)
        return Assignment(taken.key, taken.unit, saved.location.path if saved else None, inputs)

    def _visible(self, location: Location, rank: int) -> Location:
        """The place of a record, for a rank that may be on another node and in another folder."""
        if rank and location.path == self._journal.path:
            self._journal.sync()
        return location._replace(path=location.path.absolute())

    def _handle(self, event: Event) -> None:
        self.progressed |= not isinstance(event, Halted) or event.compiled
        if isinstance(event, Advanced):
            if event.description.key in self._ledger.wanted:  # the units of a lent plan are not
                self._ledger.partial[event.description.key] = event.description
        elif isinstance(event, Ended | Returned):
            self._backlogs[event.rank].popleft()
            if not self._backlogs[event.rank]:
                self._idle.append(event.rank)
            try:
                if isinstance(event, Ended):
                    self._record(event)
                else:
                    self._borrowers.pop(event.number, None)
                    self._ledger.take_back(event)
            except StorageError as error:
                self._error = self._error or error
        else:
            self._reason, self._error = self._reason or event.reason, self._error or event.error
            self._ledger.add_computed(event.computed)
            if event.bundle:
                self._archive.add_bundle(event.bundle)

    def _record(self, event: Ended) -> None:
        description = event.description
        self._archive.add(event.saved or records.Stored(description, self._journal.append(event.record)))
        if description.traceback:
            self._ledger.fail(description)
            return
        if event.checkpoint:
            self._journal.sync()
            discard(event.checkpoint)
        self._ledger.finish(description, records.arrays_in(event.record, description))
