"""A sweep point lent whole to one rank, which builds it and runs its plan as well as its units.

Planning and scheduling a unit takes rank 0 a fraction of a millisecond, so units of a few milliseconds could keep only
some tens of ranks busy. A borrower saves each unit in its own journal and sends one message at the end. It gives the
point back unfinished if its units become costly, if anything fails, or if rank 0 recalls it and idle ranks would gain
from that; rank 0 then replays the plan from what was saved. The plan sees the same results either way, so the rows are
the same.
"""

import time
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from operator import add
from typing import Any, NamedTuple

from hpcstoch.jobfile import SweepPoint
from hpcstoch.planning.protocol import Samples, Unit
from hpcstoch.store.records import Description, Location, RecordReader, Stored
from hpcstoch.store.spool import RowBlock, packed

# A unit that is estimated to take longer is worth scheduling by itself, and would keep a recall waiting.
CHEAP_UNIT_SECONDS = 2.0


class Loan(NamedTuple):
    number: int  # of the sweep point
    known: dict[str, Location]  # the units of it that are done already


class Recall(NamedTuple):
    number: int


class WorkDone(NamedTuple):
    """Sums over some units, for estimates of the time to go."""

    units: int = 0
    cost: float = 0.0
    timed_cost: float = 0.0  # the part of the cost that was timed free of compiling
    timed_seconds: float = 0.0

    def plus(self, other: "WorkDone") -> "WorkDone":
        return WorkDone._make(map(add, self, other))

    def with_units(self, descriptions: Iterable[Description]) -> "WorkDone":
        units, cost, timed_cost, timed_seconds = self
        for unit in descriptions:
            units, cost = units + 1, cost + unit.cost * unit.progress
            timed_cost, timed_seconds = timed_cost + unit.cost * unit.timed_fraction, timed_seconds + unit.timed_seconds
        return WorkDone(units, cost, timed_cost, timed_seconds)


class Returned(NamedTuple):
    rank: int
    number: int
    cost: float  # of all the units that its plan asked for
    rows: list[RowBlock] | None  # None if the point is unfinished
    samples: Samples
    computed: list[Stored]  # the units that rank 0 has to read
    unread: WorkDone  # those that it has only to copy into the result; their rank lists them when it halts


class Borrowed:
    """A loan under way. Whoever takes a unit from `units` adds its entry with `saved` before taking the next."""

    def __init__(self, loan: Loan, points: Sequence[SweepPoint], recalled: Container[int]) -> None:
        self.number, self.locations = loan.number, dict(loan.known)
        self.computed: list[Stored] = []
        self.cost = 0.0
        self.rows: list[RowBlock] | None = None
        self.samples: Samples = {}
        self.units = self._missing_units(loan.number, points, recalled)

    def saved(self, entry: Stored) -> None:
        self.locations[entry.description.key] = entry.location
        self.computed.append(entry)

    def _missing_units(self, number: int, points: Sequence[SweepPoint], recalled: Container[int]) -> Iterator[Unit]:
        results: Any = None
        planning = 0.0  # seconds, which a replay would take again
        with closing(RecordReader()) as reader, suppress(Exception):  # rank 0 meets the fault again, and reports it
            rounds = points[number].plan()
            while True:
                start = time.thread_time()
                try:
                    units = list(rounds.send(results))
                except StopIteration as stop:
                    self.rows, self.samples = list(packed(stop.value.rows)), stop.value.samples
                    return
                costs, keys = [float(unit.cost) for unit in units], [unit.key for unit in units]
                planning += time.thread_time() - start
                has_inputs = all(key in self.locations for unit in units for key in unit.inputs)
                if max(costs, default=0.0) > CHEAP_UNIT_SECONDS or not has_inputs:
                    return
                missing = {key: slot for slot, key in enumerate(keys) if key not in self.locations}.values()
                for_others = sum(costs[slot] for slot in missing)  # what other ranks could do meanwhile
                for slot in missing:
                    for_others -= costs[slot]
                    if number in recalled and for_others > planning:
                        return
                    yield units[slot]
                results = [reader.result(key, self.locations[key], bulk=False)[1] for key in keys]
                self.cost += sum(costs)
