"""How many ranks a sweep to a tolerance could keep busy. This is a SIMULATION: no run of that size is made.

A few points go through the real ledger, worker and writer in this process, which gives the CPU time of each point and
what each costs rank 0. Those times are then replayed for many ranks, with rank 0 as one server that all queue for.
The file system is taken to keep up, and recalls, which would shorten the tail, are left out.
"""

import heapq
import os
import pickle
import random
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from hpcstoch.batch.launcher import THREAD_VARIABLES

os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # before NumPy loads

from benchmarks.scaling import DISORDER, QUENCH
from benchmarks.timing import report
from hpcstoch import jobfile
from hpcstoch.batch import shards
from hpcstoch.batch.ledger import Ledger
from hpcstoch.batch.loans import Loan, Returned
from hpcstoch.batch.publish import publish
from hpcstoch.batch.worker import Worker
from hpcstoch.batch.world import World
from hpcstoch.store.spool import RowSpool
from hpcstoch.store.workspace import RUN, Workspace

MESSAGE_SECONDS = 5e-5  # assumed for MPI to send or take one; `scaling` prints a whole round trip's cost to rank 0
POINTS_PER_RANK = 20  # at 10,000 ranks, the largest sweep that a job may have
BUSY = 0.9
COMPUTED = 3  # points, after one that loads the kernels
SWEEPS: dict[str, tuple[dict[str, Any], str, list[Any]]] = {
    "W and its variance on disordered chains of 30, to 1e-2": (DISORDER, "model.disorder_seed", list(range(1000))),
    "<e^M> on chains of 200, to 1e-6": (
        {**QUENCH, "observables": {"exp_M": {"kind": "exp_magnetization"}}},
        "time.tau",
        [10 + index / 100 for index in range(1000)],
    ),
}


class Costs(NamedTuple):
    """CPU seconds. All but the first are rank 0's, for each point."""

    points: list[float]
    starting: float  # to read it, and to send it out to be checked
    lending: float  # to hand it out, and to take the answer back
    writing: float


def measure(settings: dict[str, Any], swept: str, values: list[Any]) -> Costs:
    """Rank 0's side is timed on a whole sweep. A few points are computed, and their answers stand for all."""
    points = len(values)
    spent: defaultdict[str, float] = defaultdict(float)

    @contextmanager
    def clock(name: str) -> Iterator[None]:
        start = time.thread_time()
        yield
        spent[name] += time.thread_time() - start

    with tempfile.TemporaryDirectory() as scratch:
        workspace = Workspace(Path(scratch, "out.h5"))
        with workspace.claimed(RUN, 1), closing(RowSpool(workspace.folder)) as rows:
            archive, worker = workspace.archive({}), Worker(workspace.folder, 1, 2, 30.0)
            with clock("starting"):
                job = jobfile.load({**settings, "sweep": {swept: values}}, check_later=True)
                pickle.dumps(shards.plans(job.points))  # for the ranks to check
                ledger = Ledger(shards.plans(job.points), archive, rows, lending=True)
            computed = [compute(worker, job, number) for number in (0, *range(0, points, 1 + points // COMPUTED))][1:]
            worker.halt()
            while ledger.has_work:
                with clock("lending"):
                    loan = ledger.take(lend_beyond=0)
                    pickle.dumps(loan)
                assert isinstance(loan, Loan)
                message = pickle.dumps(computed[loan.number % len(computed)][1]._replace(number=loan.number))
                with clock("lending"):
                    ledger.take_back(pickle.loads(message))
            with clock("writing"):
                publish(World(), workspace, RUN, job, ledger, archive, rows)
    starting, lending, writing = (spent[name] / points for name in Costs._fields[1:])
    return Costs([seconds for seconds, _ in computed], starting, lending + 2 * MESSAGE_SECONDS, writing)


def compute(worker: Worker, job: jobfile.Job, number: int) -> tuple[float, Returned]:
    start, point = time.thread_time(), job.points[number]
    point.solver.check(point.problem)
    point.solver.warnings(point.problem)
    worker.accept([Loan(number, shards.plans([point])[0], {})])
    while not isinstance(event := worker.step(), Returned):
        pass
    assert event.rows is not None, "the point was given back unfinished"
    return time.thread_time() - start, event


def busy(costs: Costs, ranks: int, whole_run: bool) -> float:
    """The part of the time that the ranks compute: from the first point handed out, or over the whole run."""
    chance = random.Random(1)
    points = sorted(chance.choices(costs.points, k=POINTS_PER_RANK * ranks), reverse=True)
    free, leader = [0.0] * ranks, 0.0  # when each rank, and rank 0, can next start on something
    for seconds in points:
        leader = max(leader, free[0]) + costs.lending
        heapq.heapreplace(free, leader + seconds)
    serial = len(points) * (costs.starting + costs.writing) if whole_run else 0.0
    return sum(points) / (ranks * (max(free) + serial))


def most_ranks(costs: Costs, whole_run: bool) -> int:
    ranks = 1
    while ranks < 20_000 and busy(costs, ranks + 1 + ranks // 8, whole_run) >= BUSY:
        ranks += 1 + ranks // 8
    return ranks


def main() -> None:
    for name, sweep in SWEEPS.items():
        costs = measure(*sweep)
        detail = f"a point takes {sum(costs.points) / len(costs.points):.2f} s; rank 0 spends "
        detail += ", ".join(f"{1e3 * getattr(costs, part):.2f} ms {part}" for part in Costs._fields[1:])
        print(f"{name}: {detail}")
        report(
            f"SIMULATED ranks {BUSY:.0%} busy while points are handed out", most_ranks(costs, False), at_least=10_000
        )
        report(f"SIMULATED ranks {BUSY:.0%} busy, with starting and writing", most_ranks(costs, True))


if __name__ == "__main__":
    main()
