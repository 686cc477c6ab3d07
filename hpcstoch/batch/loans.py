"""A sweep point lent whole to one rank, which runs its plan as well as its units.

Planning and scheduling a unit takes rank 0 a fraction of a millisecond, so units of a few milliseconds could keep only
some tens of ranks busy. A borrower saves each unit in its own journal and sends one message at the end. It gives the
point back unfinished if rank 0 recalls it for idle ranks, if its units become costly, or if anything fails; rank 0 then
replays the plan from what was saved. The plan sees the same results either way, so the rows are the same.
"""

from collections.abc import Iterator
from contextlib import closing, suppress
from functools import reduce
from operator import add
from typing import Any, NamedTuple

from hpcstoch.batch.plans import Plan
from hpcstoch.planning.protocol import Answer, Samples, Unit
from hpcstoch.store.reader import RecordReader
from hpcstoch.store.records import Bundle, Description, Entry, Location
from hpcstoch.store.spool import RowBlock, packed

# A unit that is estimated to take longer is worth scheduling by itself, and would keep a recall waiting.
CHEAP_UNIT_SECONDS = 2.0


class Loan(NamedTuple):
    number: int  # of the plan
    plan: Plan
    known: dict[str, Location]  # the units of it that are done already


class Recall(NamedTuple):
    number: int


class Effort(NamedTuple):
    """Sums over some units, for estimates of the time to go."""

    units: int = 0
    cost: float = 0.0
    timed_cost: float = 0.0  # the part of the cost that was timed free of compiling
    timed_seconds: float = 0.0

    def plus(self, other: "Effort") -> "Effort":
        return Effort(*map(add, self, other))

    @classmethod
    def of(cls, unit: Description) -> "Effort":
        return cls(1, unit.cost * unit.progress, unit.cost * unit.timed_fraction, unit.timed_seconds)


class Returned(NamedTuple):
    rank: int
    number: int
    computed: list[Entry]  # the units that rank 0 has to read
    rows: list[RowBlock] | None = None  # None if the point is unfinished
    samples: Samples = {}  # noqa: RUF012  (never changed)
    cost: float = 0.0  # of all the units that its plan asked for
    bundle: Bundle | None = None  # the units that it has only to copy into the result
    effort: Effort = Effort()  # of the bundle


class Borrowed:
    """A loan under way. Whoever takes a unit from `units` adds its entry with `saved` before taking the next."""

    def __init__(self, loan: Loan, rank: int) -> None:
        self.locations = loan.known
        self.returned = Returned(rank, loan.number, [])
        self.units = self._missing_units(loan.plan)

    def saved(self, entry: Entry) -> None:
        self.locations[entry.description.key] = entry.location
        self.returned.computed.append(entry)

    def _missing_units(self, plan: Plan) -> Iterator[Unit]:
        rounds, cost = plan.start(), 0.0
        results: Any = None
        with closing(RecordReader()) as reader, suppress(Exception):  # rank 0 meets the fault again, and reports it
            try:
                while True:
                    units = list(rounds.send(results))
                    costs = [float(unit.cost) for unit in units]
                    if max(costs, default=0.0) > CHEAP_UNIT_SECONDS or not self._have_inputs(units):
                        return
                    yield from (unit for unit in units if unit.key not in self.locations)
                    results = [reader.result(unit.key, self.locations[unit.key], bulk=False)[1] for unit in units]
                    cost += sum(costs)
            except StopIteration as stop:
                self._answer(stop.value, cost)

    def _answer(self, answer: Answer, cost: float) -> None:
        returned = self.returned._replace(rows=list(packed(answer.rows)), samples=answer.samples, cost=cost)
        if returned.computed and not answer.samples:
            effort = reduce(Effort.plus, (Effort.of(entry.description) for entry in returned.computed))
            returned = returned._replace(computed=[], bundle=Bundle.of(returned.computed), effort=effort)
        self.returned = returned

    def _have_inputs(self, units: list[Unit]) -> bool:
        return all(key in self.locations for unit in units for key in unit.inputs)
