"""The plans of a job, each taken as far as the known results allow, and the units that they wait for."""

import heapq
import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

from hpcstoch.batch import stopping
from hpcstoch.batch.loans import CHEAP_UNIT_SECONDS, Loan, Returned, WorkDone
from hpcstoch.batch.preview import is_open_ended
from hpcstoch.batch.shards import Share
from hpcstoch.batch.wording import failure_text
from hpcstoch.jobfile import Job
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.protocol import Answer, Arrays, Rounds, Samples, Unit
from hpcstoch.store.archive import Archive
from hpcstoch.store.files import StorageError
from hpcstoch.store.records import Description, Stored, damaged_meanwhile
from hpcstoch.store.spool import RowBlock, RowSpool, packed

_TIMED_SECONDS = 0.5  # of work, below which the pace is not yet known
_LONG_SWEEP = 300  # points, which take about a second to start
_SAMPLED_PLANS = 32  # of a long sweep, to see whether its points are cheap and share no units
_SUMMARY_LENGTH = 300  # characters; a summary becomes the note of a row
_HELD_BYTES = 1 << 12  # a larger result waits on disk for the rest of its round, since all points wait at once
_LOOSE = -1  # in the place of a point's number: the single units that a shard was dealt


@dataclass(eq=False)
class _Plan:
    number: int
    rounds: Rounds[Answer]
    lendable: bool  # if it adapts, and until it has been lent once
    keys: list[str] = field(default_factory=list)  # of all its rounds so far
    results: list[Any] = field(default_factory=list)  # of the round under way; None if missing, or left on disk
    missing: int = 0
    round_begun: bool = False  # some unit of the round under way has been handed out
    first_cost: float = 0.0  # of its first round
    cost: float = 0.0  # of all its rounds so far


class _Lent(NamedTuple):
    """What is known of a plan that rank 0 does not run."""

    first_cost: float
    missing: int


class Needed(NamedTuple):
    key: str
    unit: Unit
    cost: float
    slots: list[tuple[_Plan, int]]  # where its result goes


class WorkLeft(NamedTuple):
    cost: float | None  # None if the plans are open-ended
    done: WorkDone

    @property
    def seconds(self) -> float | None:
        """On one core, at the pace so far, compiling apart; None if there is no telling."""
        if not self.cost:
            return self.cost
        if self.done.timed_cost > 0 and self.done.timed_seconds >= _TIMED_SECONDS:
            return self.cost * self.done.timed_seconds / self.done.timed_cost
        return None

    @property
    def fraction_done(self) -> float | None:
        return self.done.cost / (self.done.cost + self.cost) if self.cost else None


class Ledger:
    def __init__(
        self,
        job: Job,
        archive: Archive,
        share: Share | None = None,
        rows: RowSpool | None = None,
        lending: bool = False,
    ) -> None:
        """Of the whole job, or of a shard's `share`. The rows of finished plans go to `rows`, if it is given.

        With `lending`, ranks will borrow plans, so those of a long sweep need not all be started here.
        """
        self.job, self.archive, self.share, self.rows, self.size = job, archive, share, rows, len(job.parts)
        self.answered: dict[int, Samples] = {}  # by the number of the point, or strictly of its part in `job.parts`
        self.faults: dict[int, str] = {}  # why a plan cannot finish
        self.wanted: dict[str, Needed] = {}  # by key, whether waiting or running; equal units are one entry
        self.done: set[str] = set()  # but for the units that came back in bundles
        self.failures: dict[str, Description] = {}
        self.partial: dict[str, Description] = {}  # of wanted units that have begun
        self.open: set[_Plan] = set()  # the unfinished plans that rank 0 runs
        self.lent: dict[int, _Lent] = {}  # those that ranks have borrowed
        self.effort = WorkDone()  # of all finished units, those of lent plans included
        self.computed = 0  # the units that this run has finished
        self._numbers = share.points if share else range(self.size)
        self._queue: list[tuple[bool, float, int, str]] = []
        self._queued: set[str] = set()  # the queue also holds keys that have since been lent
        self._asked = 0
        self._unstarted: deque[int] = deque()  # to be lent without a look at their first rounds
        self._typical = _Lent(0.0, 0)  # stands for each of those
        self._closed_cost = self._closed_first_cost = 0.0
        self._is_open_ended = cache(lambda number: is_open_ended(job.parts[number]))
        self._start_all(lending)
        if share and share.units:
            self._start(_LOOSE, _one_round(share.units), False)

    @property
    def waiting(self) -> int:
        return len(self._queued) + len(self._unstarted)

    @property
    def left(self) -> int:
        """The units that are known to be needed."""
        lent = sum(plan.missing for plan in self.lent.values())
        return len(self.wanted) + lent + len(self._unstarted) * self._typical.missing

    @property
    def has_work(self) -> bool:
        return bool(self.wanted or self.lent or self._unstarted)

    @property
    def unanswered(self) -> list[int]:
        return [number for number in self._numbers if number not in self.answered]

    def points_of(self, parts: Iterable[int]) -> list[int]:
        return list({self.job.parts.owners[number] for number in parts})

    def take(self, lend_from: float = math.inf) -> Needed | Loan:
        """The costliest unit that has not been handed out or, while at least `lend_from` plans are unfinished, its
        whole plan if that can be lent."""
        if not self._queued:
            self.lent[number := self._unstarted.popleft()] = self._typical
            return Loan(number, {})
        while (key := heapq.heappop(self._queue)[-1]) not in self._queued:
            pass
        wanted = self.wanted[key]
        unfinished = len(self.open) + len(self.lent) + len(self._unstarted)
        if unfinished >= lend_from and (loan := self._lend(wanted.slots[0][0])):
            return loan
        self._queued.remove(key)
        for plan, _ in wanted.slots:
            plan.round_begun = True
        return wanted

    def expected_cost(self, loan: Loan) -> float:
        """Infinite until some plan has finished, and so shown how plans grow."""
        return self.lent[loan.number].first_cost * growth if (growth := self._growth) else math.inf

    def take_back(self, returned: Returned) -> None:
        """Close a lent plan, or replay it as far as the borrower got."""
        self.add_computed(returned.computed)
        self.effort, self.computed = self.effort.plus(returned.unread), self.computed + returned.unread.units
        first_cost = self.lent.pop(returned.number).first_cost
        if returned.rows is None:
            self._start(returned.number, self.job.parts[returned.number].plan(), False)
        else:
            self._close(returned.number, returned.rows, returned.samples, first_cost, returned.cost)

    def add_computed(self, entries: Iterable[Stored]) -> None:
        for entry in entries:
            self.archive.add(entry)
            self._count(entry.description)
            self.computed += 1

    def finish(self, description: Description, result: Arrays) -> None:
        self._count(description)
        self.computed += 1
        self.partial.pop(description.key, None)
        slots = self.wanted.pop(description.key).slots
        for plan, slot in slots:
            if plan in self.open:
                if _is_small(result):
                    plan.results[slot] = result if len(slots) == 1 else {name: a.copy() for name, a in result.items()}
                plan.missing -= 1
                if not plan.missing:
                    self._advance(plan, self._results(plan))

    def fail(self, description: Description) -> None:
        """The plans that need this unit end here. Their other units still run, so a rerun has less to do."""
        self.failures[description.key] = description
        self.partial.pop(description.key, None)
        for plan, _ in self.wanted.pop(description.key).slots:
            self._abandon(plan, description)

    def accept_recorded_failures(self) -> None:
        """For `status` and `gather`: count as failed what failed last time. A run tries it again instead."""
        for key in self.wanted.keys() & self.archive.failed.keys():
            self.fail(self.archive.failed[key])

    def work_left(self) -> WorkLeft:
        begun = WorkDone().with_units(self.partial.values())
        numbers = {plan.number for plan in self.open} - {_LOOSE}
        if self.share:
            numbers |= self.share.points_that_need(self.wanted)
        if self.lent or self._unstarted or any(map(self._is_open_ended, numbers)):  # only adaptive plans are lent
            return WorkLeft(None, self.effort.plus(begun))
        cost = sum(wanted.cost for wanted in self.wanted.values()) - begun.cost
        return WorkLeft(max(cost, 0.0), self.effort.plus(begun))

    @property
    def _growth(self) -> float | None:
        """The cost of the finished plans over that of their first rounds."""
        return self._closed_cost / self._closed_first_cost if self._closed_first_cost else None

    def _start_all(self, lending: bool) -> None:
        """Starting a plan takes milliseconds, while all other ranks wait. So in a fresh, long sweep over different
        systems, if a sample of the plans could all be lent, the others are left for their borrowers to start."""

        def start(number: int) -> _Plan:
            stopping.heed()
            point = self.job.parts[number]
            return self._start(number, point.plan(), lending and point.adaptive)

        numbers: Sequence[int] = self._numbers
        fresh = not self.archive.finished and not self.archive.checkpoints
        if lending and fresh and len(numbers) > _LONG_SWEEP and self.job.systems >= self.size:
            stride = 2 * len(numbers) // _SAMPLED_PLANS  # they are taken in pairs: neighbours are likeliest to share
            sample = [start(number) for index, number in enumerate(numbers) if index % stride < 2]
            numbers = [number for index, number in enumerate(numbers) if index % stride >= 2]
            if all(map(self._lendable_units, sample)):
                self._typical = _Lent(sum(plan.first_cost for plan in sample) / len(sample), sample[0].missing)
                self._unstarted.extend(numbers)
                return
        for number in numbers:
            start(number)

    def _start(self, number: int, rounds: Rounds[Answer], lendable: bool) -> _Plan:
        self.open.add(plan := _Plan(number, rounds, lendable))
        self._advance(plan, None)
        return plan

    def _advance(self, plan: _Plan, results: Any) -> None:
        try:
            try:
                while self._ask(plan, list(plan.rounds.send(results))):
                    results = self._results(plan)
            except StopIteration as stop:
                self._close(plan.number, packed(stop.value.rows), stop.value.samples, plan.first_cost, plan.cost)
                self.open.discard(plan)
        except StorageError:
            raise
        except Exception as error:
            if results is None and isinstance(error, InputError):
                raise
            key, label = f"plan-{plan.number}", "the solver's plan"
            self.failures[key] = Description(key, label, 0.0, 0.0, 0, traceback=failure_text(error))
            self._abandon(plan, self.failures[key])

    def _close(self, number: int, rows: Iterable[RowBlock], samples: Samples, first_cost: float, cost: float) -> None:
        if self.rows is not None:
            self.rows.add(number, rows)
        self.answered[number] = samples
        self._closed_cost += cost
        self._closed_first_cost += first_cost

    def _ask(self, plan: _Plan, units: list[Unit]) -> bool:
        """Start a round, and say whether all its results are known already."""
        plan.results, plan.missing, plan.round_begun = [None] * len(units), 0, False
        for slot, unit in enumerate(units):
            key, cost = unit.key, float(unit.cost)
            plan.keys.append(key)
            plan.cost += cost
            if key in self.failures:
                self._abandon(plan, self.failures[key])
            elif key not in self.wanted and (result := self.archive.fetch(key)) is not None:
                self._count(self.archive.finished[key].description)
                plan.results[slot] = result
            elif not self.done.issuperset(unit.inputs):
                raise ValueError(f"{unit.label} names an input that no earlier round has computed")
            else:
                self._want(key, unit, cost).slots.append((plan, slot))
                plan.missing += 1
        if plan.missing:
            plan.results = [result if result and _is_small(result) else None for result in plan.results]
        plan.first_cost = plan.first_cost or plan.cost
        return plan in self.open and not plan.missing

    def _results(self, plan: _Plan) -> list[Arrays]:
        """Those of a round that is complete."""
        results, plan.results = plan.results, []
        for slot, key in enumerate(plan.keys[len(plan.keys) - len(results) :]):
            if results[slot] is None:
                results[slot] = self.archive.fetch(key)
            if results[slot] is None:
                raise StorageError(damaged_meanwhile("saved work"))
        return results

    def _lendable_units(self, plan: _Plan) -> dict[str, Needed]:
        """The units that a plan waits for, if all are cheap, not yet begun, and needed by it alone."""
        if plan.round_begun or not plan.lendable or plan not in self.open:
            return {}
        pending = {key: self.wanted[key] for key in plan.keys[-len(plan.results) :] if key in self.wanted}
        for key, wanted in pending.items():
            shared = any(other is not plan for other, _ in wanted.slots)
            if shared or key not in self._queued or key in self.partial or wanted.cost > CHEAP_UNIT_SECONDS:
                return {}
        return pending

    def _lend(self, plan: _Plan) -> Loan | None:
        if not (pending := self._lendable_units(plan)):
            return None
        for key in pending:
            self._queued.remove(key)
            del self.wanted[key]
        finished = self.archive.finished
        known = {key: finished[key].location for key in plan.keys if key in finished}
        self.open.remove(plan)
        self.lent[plan.number] = _Lent(plan.first_cost, plan.missing)
        return Loan(plan.number, known)

    def _want(self, key: str, unit: Unit, cost: float) -> Needed:
        if key not in self.wanted:
            self.wanted[key] = Needed(key, unit, cost, [])
            if saved := self.archive.checkpoints.get(key):
                self.partial[key] = saved.description
            self._asked += 1
            self._queued.add(key)
            # Begun units go first, so that checkpoints cannot pile up over many short runs.
            heapq.heappush(self._queue, (not saved, -cost, self._asked, key))
        return self.wanted[key]

    def _count(self, description: Description) -> None:
        if description.key not in self.done:
            self.done.add(description.key)
            self.effort = self.effort.with_units((description,))

    def _abandon(self, plan: _Plan, failure: Description) -> None:
        if plan in self.open:
            self.faults[plan.number] = summary(failure)
            self.open.discard(plan)


def _one_round(units: Sequence[Unit]) -> Rounds[Answer]:
    yield units
    return Answer([])


def _is_small(result: Arrays) -> bool:
    return sum(array.nbytes for array in result.values()) <= _HELD_BYTES


def summary(failure: Description) -> str:
    """One line on a failure: the unit, and the exception that its traceback ends with."""
    lines = failure.traceback.strip().splitlines()
    frames = [index for index, line in enumerate(lines) if line.startswith('  File "')]
    cause = next((line for line in lines[frames[-1] if frames else 0 :] if not line.startswith(" ")), "")
    return f"{failure.label} failed: {cause[:_SUMMARY_LENGTH]}"
