"""How busy a sweep to a tolerance would keep very many ranks. This is a SIMULATION: no run of that size is made.

Rank 0 is real: it reads a sweep of full size, schedules it and writes the result, and its CPU time moves the clock. The
other ranks are stand-ins, which replay the times and the answers of a few points that a real worker has computed. They
finish every point that they borrow, recalled or not. A message has an assumed cost, and the disks are taken to keep up.
"""

import heapq
import os
import pickle
import random
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from hpcstoch.batch.launcher import THREAD_VARIABLES

os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # before NumPy loads

from benchmarks.scaling import DISORDER, QUENCH
from benchmarks.timing import report
from hpcstoch import jobfile
from hpcstoch.batch import leader
from hpcstoch.batch.launcher import seldom_collecting
from hpcstoch.batch.loans import Loan, Returned
from hpcstoch.batch.options import RunOptions
from hpcstoch.batch.publish import publish
from hpcstoch.batch.worker import Event, Halted, Order, Worker
from hpcstoch.batch.world import World
from hpcstoch.store import writer
from hpcstoch.store.records import Bundle, Location, RecordReader

MESSAGE_SECONDS = 5e-5  # assumed for rank 0 to send or take one; `scaling` prints what a whole empty unit costs it
WAKING_SECONDS = 5e-3  # the longest that an idle rank takes to notice a message
POINTS_PER_RANK = 20  # at 10,000 ranks, the largest sweep that a job may have
BUSY = 0.9
COMPUTED = 3  # points, after one that loads the kernels


class Sweep(NamedTuple):
    settings: dict[str, Any]
    swept: str
    ends: tuple[float, float]
    ranks: tuple[int, ...]  # the result is written for the first alone, and its time scaled for the others

    def job(self, points: int) -> dict[str, Any]:
        return {**self.settings, "sweep": {self.swept: {"from": self.ends[0], "to": self.ends[1], "count": points}}}


SWEEPS = {
    "W and its variance on disordered chains of 30, to 1e-2": Sweep(
        DISORDER, "model.disorder_seed", (0, 10**9), (300, 1000)
    ),
    "<e^M> on chains of 200, to 1e-6": Sweep(
        {**QUENCH, "observables": {"exp_M": {"kind": "exp_magnetization"}}}, "time.tau", (10, 20), (1000, 3000, 10_000)
    ),
}


class Computed(NamedTuple):
    seconds: float
    returned: Returned
    bundle: Bundle


def compute(sweep: Sweep, folder: Path) -> list[Computed]:
    points, found = jobfile.load(sweep.job(COMPUTED)).parts, []
    for number in (COMPUTED - 1, *range(COMPUTED)):
        start = time.process_time()
        worker = Worker(pickle.loads(pickle.dumps(points)), folder, 30.0)
        worker.accept([Loan(number, {})])
        while not isinstance(event := worker.step(), Returned):
            pass
        seconds = time.process_time() - start
        halted = worker.halt()[-1]
        assert isinstance(halted, Halted)
        bundle = halted.bundle
        assert event.rows is not None and bundle, "the point was given back unfinished"
        found.append(Computed(seconds, event, bundle))
    return found[1:]


class StandIns(World):
    """The other ranks, as rank 0's world and as its crew."""

    def __init__(self, ranks: int, computed: list[Computed]) -> None:
        super().__init__()
        self.size, self._computed, self._chance = ranks, computed, random.Random(1)
        self._offset = -time.thread_time()
        self._free, self._due = [0.0] * ranks, list[tuple[float, bytes]]()
        self.busy = self.hired_at = self.halted_at = 0.0

    @property
    def now(self) -> float:
        return time.thread_time() + self._offset

    @contextmanager
    def elsewhere(self, messages: int) -> Iterator[float]:
        """What is done within takes rank 0 no time but that of so many messages."""
        now = self.now + messages * MESSAGE_SECONDS
        yield now
        self._offset = now - time.thread_time()

    def spread(self, function: Callable[[int, int], Any]) -> list[Any]:
        own = pickle.loads(pickle.dumps(function))(0, self.size)
        (_, _, label, rows), listed = own.points[0], next(iter(own.systems.values()))
        with self.elsewhere(self.size):
            messages = []
            for rank in range(self.size):
                positions = range(rank, POINTS_PER_RANK * (self.size - 1), self.size)
                points = [(position, text := f"{label}{position}", text, rows) for position in positions]
                points[0] = points[0] if rank else own.points[0]
                messages.append(pickle.dumps(own._replace(points=points, systems={(n,): listed for n in positions})))
        return list(map(pickle.loads, messages))

    def hire(self, _: World, points: Any, *__: Any) -> "StandIns":
        pickle.loads(pickle.dumps(points))
        self.hired_at = self.now
        return self

    def send(self, rank: int, orders: list[Order]) -> None:
        pickle.dumps(orders)
        with self.elsewhere(1) as now:
            for loan in (order for order in orders if isinstance(order, Loan)):
                seconds, returned, _ = self._chance.choice(self._computed)
                self.busy, self._free[rank] = self.busy + seconds, max(self._free[rank], now + WAKING_SECONDS) + seconds
                answer = pickle.dumps(returned._replace(rank=rank, number=loan.number))
                heapq.heappush(self._due, (self._free[rank], answer))

    def events(self) -> list[Event]:
        self._offset += max(self._due[0][0] - self.now, 0.0)
        with self.elsewhere(0) as now:
            messages = [heapq.heappop(self._due)[1]]
            while self._due and self._due[0][0] <= now:
                messages.append(heapq.heappop(self._due)[1])
        self._offset += len(messages) * MESSAGE_SECONDS
        return list(map(pickle.loads, messages))

    def halt(self) -> Iterator[Event]:
        self.halted_at = self.now
        with self.elsewhere(2 * self.size), closing(RecordReader()) as reader:
            bundle = Bundle.joined([point.bundle for point in self._chance.choices(self._computed, k=POINTS_PER_RANK)])
            journal = bundle.locations[0].path.with_name("every rank's")
            length = journal.write_bytes(b"".join(map(reader.read, bundle.locations)))
            message = pickle.dumps(Halted(1, bundle=bundle._replace(locations=[Location(journal, 0, length)])))
        return (pickle.loads(message) for _ in range(1, self.size))


def simulate(sweep: Sweep, computed: list[Computed], folder: Path) -> None:
    writing: dict[str, float] = {}  # seconds for each rank

    def write(*arguments: Any) -> None:
        """With parallel HDF5, rank 0 writes the tables, and copies only its own share of the units' records."""
        for name, writers in () if writing else (("serial", 1), ("parallel", ranks.size)):
            deal = partial(lambda deal, count, contents, _: deal(contents, count), writer._deal, writers)
            with ranks.elsewhere(0), mock.patch.object(writer, "_deal", deal):
                start = time.thread_time()
                publish(*arguments)
                writing[name] = (time.thread_time() - start) / ranks.size

    for size in sweep.ranks:
        ranks = StandIns(size, computed)
        load = partial(jobfile.load, sweep.job(POINTS_PER_RANK * (size - 1)), (), warn=True)
        with mock.patch.multiple(leader, hire=ranks.hire, publish=write), seldom_collecting():
            assert leader.lead(ranks, load, folder / f"{size}.h5", RunOptions()) == 0
        name, handing, end = f"SIMULATED {size} ranks, part busy", ranks.halted_at - ranks.hired_at, ranks.now
        report(f"{name} while points are handed out", ranks.busy / (size * handing), at_least=BUSY)
        for way, seconds in writing.items():
            whole = end + seconds * size
            detail = f"{ranks.hired_at:.1f} s to start, {handing:.1f} s of work, {whole - ranks.halted_at:.1f} s to end"
            report(f"{name} over the whole run, {way} HDF5", ranks.busy / (size * whole), detail)


def main() -> None:
    for name, sweep in SWEEPS.items():
        with tempfile.TemporaryDirectory() as scratch:
            computed = compute(sweep, Path(scratch))
            print(f"{name}: points take {', '.join(f'{point.seconds:.2f}' for point in computed)} s")
            simulate(sweep, computed, Path(scratch))


if __name__ == "__main__":
    main()
