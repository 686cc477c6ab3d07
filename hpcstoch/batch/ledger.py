"""The plans of a job, each taken as far as the known results allow, and the units that they wait for."""

import heapq
import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

from hpcstoch.batch.loans import CHEAP_UNIT_SECONDS, Effort, Loan, Returned
from hpcstoch.batch.plans import Plan, all_different
from hpcstoch.batch.wording import failure_text
from hpcstoch.planning.protocol import Answer, Arrays, Rounds, Samples, Unit
from hpcstoch.problem.errors import InputError
from hpcstoch.store.archive import Archive
from hpcstoch.store.files import StorageError
from hpcstoch.store.reader import damaged_meanwhile
from hpcstoch.store.records import Description, Entry
from hpcstoch.store.spool import RowBlock, RowSpool, packed

_TIMED_SECONDS = 0.5  # of work, below which the pace is not yet known
_LONG_SWEEP = 300  # points, which take about a second to start
_SAMPLED_PLANS = 32  # of a long sweep, to see whether its points are cheap and share no units
_SUMMARY_LENGTH = 300  # characters; a summary becomes the note of a row
_HELD_BYTES = 1 << 12  # a larger result waits on disk for the rest of its round, since all points wait at once


@dataclass(eq=False)
class _Plan:
    index: int
    source: Plan
    rounds: Rounds[Answer]
    keys: list[str] = field(default_factory=list)  # of all its rounds so far
    results: list[Any] = field(default_factory=list)  # of the round under way; None if missing, or left on disk
    missing: int = 0
    lendable: bool = True  # until it has been lent once
    round_begun: bool = False  # some unit of the round under way has been handed out
    first_cost: float = 0.0  # of its first round
    cost: float = 0.0  # of all its rounds so far


@dataclass
class Wanted:
    key: str
    unit: Unit
    cost: float
    slots: list[tuple[_Plan, int]] = field(default_factory=list)  # where its result goes


class WorkLeft(NamedTuple):
    seconds: float  # on one core
    fraction_done: float
    timed: bool  # whether the seconds rest on a measured pace, or only on the units' own estimates
    open_ended: bool  # whether plans may ask for more, and none has finished yet to show how much


class Ledger:
    def __init__(self, plans: Sequence[Plan], archive: Archive, rows: RowSpool | None = None, lending: bool = False):
        """The rows of finished plans go to `rows`, if it is given. With `lending`, ranks will borrow plans, so those
        of a long sweep need not all be started here."""
        self.answered: dict[int, Samples] = {}  # by the plan's number
        self.faults: dict[int, str] = {}  # why a plan cannot finish
        self.wanted: dict[str, Wanted] = {}  # by key, whether waiting or running; equal units are one entry
        self.done: set[str] = set()  # but for the units that came back in bundles
        self.failures: dict[str, Description] = {}
        self.partial: dict[str, Description] = {}  # of wanted units that have begun
        self.lent: dict[int, _Plan] = {}  # the plans that ranks have borrowed, the earliest first
        self.size = len(plans)
        self.effort = Effort()  # of all finished units, those of lent plans included
        self._archive, self._rows = archive, rows
        self._queue: list[tuple[bool, float, int, str]] = []
        self._queued: set[str] = set()  # the queue also holds keys that have since been lent
        self._asked = 0
        self._open: set[_Plan] = set()
        self._unstarted: deque[_Plan] = deque()  # to be lent without a look at their first rounds
        self._closed_cost = self._closed_first_cost = 0.0
        self._start([_Plan(index, source, source.start()) for index, source in enumerate(plans)], lending)

    @property
    def waiting(self) -> int:
        return len(self._queued) + len(self._unstarted)

    @property
    def left(self) -> int:
        """The units that are known to be needed."""
        return len(self.wanted) + sum(plan.missing for plan in (*self.lent.values(), *self._unstarted))

    @property
    def has_work(self) -> bool:
        return bool(self.wanted or self.lent or self._unstarted)

    def take(self, lend_beyond: float = math.inf) -> Wanted | Loan:
        """The costliest unit that has not been handed out or, while more plans are open than `lend_beyond`, its whole
        plan if that can be lent."""
        if not self._queued:
            plan = self._unstarted.popleft()
            self.lent[plan.index] = plan
            return Loan(plan.index, plan.source, {})
        while (key := heapq.heappop(self._queue)[-1]) not in self._queued:
            pass
        wanted = self.wanted[key]
        if len(self._open) > lend_beyond and (loan := self._lend(wanted.slots[0][0])):
            return loan
        self._queued.remove(key)
        for plan, _ in wanted.slots:
            plan.round_begun = True
        return wanted

    def expected_cost(self, loan: Loan) -> float:
        """Infinite until some plan has finished, and so shown how plans grow."""
        return self.lent[loan.number].first_cost * self._growth if self._growth else math.inf

    def take_back(self, returned: Returned) -> None:
        """Close a lent plan, or replay it as far as the borrower got."""
        self.add_computed(returned.computed)
        if returned.bundle:
            self._archive.add_bundle(returned.bundle)
            self.effort = self.effort.plus(returned.effort)
        plan = self.lent.pop(returned.number)
        plan.cost = returned.cost
        if returned.rows is None:
            self._advance(plan, None)
        else:
            self._close(plan, returned.rows, returned.samples)

    def add_computed(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self._archive.add(entry)
            self._count(entry.description)

    def finish(self, description: Description, result: Arrays) -> None:
        self._count(description)
        self.partial.pop(description.key, None)
        slots = self.wanted.pop(description.key).slots
        for plan, slot in slots:
            if plan in self._open:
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
        for key in self.wanted.keys() & self._archive.failed.keys():
            self.fail(self._archive.failed[key])

    def work_left(self) -> WorkLeft:
        """Units are taken to need as many seconds per cost as those so far, compiling apart, and adaptive plans to
        grow from their first round as the finished ones did."""
        begun = reduce(Effort.plus, map(Effort.of, self.partial.values()), Effort())
        growth = self._growth or 1.0
        left = sum(wanted.cost for wanted in self.wanted.values()) - begun.cost
        left = max(left + sum(max(growth * plan.first_cost - plan.cost, 0.0) for plan in self._open), 0.0)
        _, done, timed_cost, timed_seconds = self.effort.plus(begun)
        timed = timed_cost > 0 and timed_seconds >= _TIMED_SECONDS
        return WorkLeft(
            seconds=left * (timed_seconds / timed_cost if timed else 1.0),
            fraction_done=done / (done + left) if done + left > 0 else float(not self.has_work),
            timed=timed,
            open_ended=not self.answered and any(plan.source.adaptive() for plan in self._open),
        )

    @property
    def _growth(self) -> float | None:
        """The cost of the finished plans over that of their first rounds."""
        return self._closed_cost / self._closed_first_cost if self._closed_first_cost else None

    def _start(self, plans: list[_Plan], lending: bool) -> None:
        """Starting a plan takes milliseconds, while all other ranks wait. So in a fresh, long sweep over different
        systems, if a sample of the plans could all be lent, the others are left for their borrowers to start."""
        self._open.update(plans)
        fresh = not self._archive.finished and not self._archive.checkpoints
        if lending and fresh and len(plans) > _LONG_SWEEP and all_different([plan.source for plan in plans]):
            stride = 2 * len(plans) // _SAMPLED_PLANS
            sample = [plan for plan in plans if plan.index % stride < 2]  # neighbours are likeliest to share units
            plans = [plan for plan in plans if plan.index % stride >= 2]
            for plan in sample:
                self._advance(plan, None)
            if all(self._lendable_units(plan) for plan in sample):
                first_cost = sum(plan.first_cost for plan in sample) / len(sample)
                for plan in plans:
                    plan.first_cost, plan.missing, plan.lendable = first_cost, sample[0].missing, False
                self._unstarted.extend(plans)
                return
        for plan in plans:
            self._advance(plan, None)

    def _advance(self, plan: _Plan, results: Any) -> None:
        try:
            try:
                while self._ask(plan, list(plan.rounds.send(results))):
                    results = self._results(plan)
            except StopIteration as stop:
                self._close(plan, packed(stop.value.rows), stop.value.samples)
        except StorageError:
            raise
        except Exception as error:
            if results is None and isinstance(error, InputError):
                raise
            key, label = f"plan-{plan.index}", "the solver's plan"
            self.failures[key] = Description(key, label, 0.0, 0.0, 0, traceback=failure_text(error))
            self._abandon(plan, self.failures[key])

    def _close(self, plan: _Plan, rows: Iterable[RowBlock], samples: Samples) -> None:
        if self._rows is not None:
            self._rows.add(plan.index, rows)
        self.answered[plan.index] = samples
        self._closed_cost += plan.cost
        self._closed_first_cost += plan.first_cost
        self._open.discard(plan)

    def _ask(self, plan: _Plan, units: list[Unit]) -> bool:
        """Start a round, and say whether all its results are known already."""
        plan.results, plan.missing, plan.round_begun = [None] * len(units), 0, False
        for slot, unit in enumerate(units):
            key, cost = unit.key, float(unit.cost)
            plan.keys.append(key)
            plan.cost += cost
            if key in self.failures:
                self._abandon(plan, self.failures[key])
            elif key not in self.wanted and (result := self._archive.fetch(key)) is not None:
                self._count(self._archive.finished[key].description)
                plan.results[slot] = result
            elif not self.done.issuperset(unit.inputs):
                raise ValueError(f"{unit.label} names an input that no earlier round has computed")
            else:
                self._want(key, unit, cost).slots.append((plan, slot))
                plan.missing += 1
        if plan.missing:
            plan.results = [result if result and _is_small(result) else None for result in plan.results]
        plan.first_cost = plan.first_cost or plan.cost
        return plan in self._open and not plan.missing

    def _results(self, plan: _Plan) -> list[Arrays]:
        """Those of a round that is complete."""
        results, plan.results = plan.results, []
        for slot, key in enumerate(plan.keys[len(plan.keys) - len(results) :]):
            if results[slot] is None:
                results[slot] = self._archive.fetch(key)
            if results[slot] is None:
                raise StorageError(damaged_meanwhile("saved work"))
        return results

    def _lendable_units(self, plan: _Plan) -> dict[str, Wanted]:
        """The units that a plan waits for, if all are cheap, not yet begun, and needed by it alone."""
        if plan.round_begun or not plan.lendable or plan not in self._open or not plan.source.adaptive():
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
            plan.cost -= self.wanted.pop(key).cost
        finished = self._archive.finished
        known = {key: finished[key].location for key in plan.keys if key in finished}
        plan.rounds, plan.keys, plan.results, plan.lendable = plan.source.start(), [], [], False
        self.lent[plan.index] = plan
        return Loan(plan.index, plan.source, known)

    def _want(self, key: str, unit: Unit, cost: float) -> Wanted:
        if key not in self.wanted:
            self.wanted[key] = Wanted(key, unit, cost)
            if saved := self._archive.checkpoints.get(key):
                self.partial[key] = saved.description
            self._asked += 1
            self._queued.add(key)
            # Begun units go first, so that checkpoints cannot pile up over many short runs.
            heapq.heappush(self._queue, (not saved, -cost, self._asked, key))
        return self.wanted[key]

    def _count(self, description: Description) -> None:
        if description.key not in self.done:
            self.done.add(description.key)
            self.effort = self.effort.plus(Effort.of(description))

    def _abandon(self, plan: _Plan, failure: Description) -> None:
        if plan in self._open:
            self.faults[plan.index] = summary(failure)
            self._open.discard(plan)


def _is_small(result: Arrays) -> bool:
    return sum(array.nbytes for array in result.values()) <= _HELD_BYTES


def summary(failure: Description) -> str:
    """One line on a failure: the unit, and the exception that its traceback ends with."""
    lines = failure.traceback.strip().splitlines()
    frames = [index for index, line in enumerate(lines) if line.startswith('  File "')]
    cause = next((line for line in lines[frames[-1] if frames else 0 :] if not line.startswith(" ")), "")
    return f"{failure.label} failed: {cause[:_SUMMARY_LENGTH]}"
