"""Rank 0 plans in one thread while it computes in another, and both use the set-up that is kept."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from hpcstoch.tensor.tebd.kept import KEPT, kept
from tests.desk import RUN, numbers

JOB = """
[lattice]
kind = "chain"
size = 8

[model]
kind = "ising"
dynamics = "metropolis"
bias = { ramp = "linear", from = -1.0, to = 1.0 }

[time]
tau = 2.0

[observables]
x = { kind = "exp_work", k = 2 }

[solver]
method = "tebd"
tolerance = 1e-3

[sweep]
"model.coupling" = [0.1, 0.2, 0.3, 0.4]
"""


def test_threads_that_evict_each_others_entries_leave_the_cache_whole():
    build = kept(lambda number: np.broadcast_to(float(number), 2**20))  # counts as an eighth of the budget
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            sums = list(pool.map(lambda step: sum(build(step * i % 16)[0] for i in range(4096)), (1, 3, 5, 7)))
        assert sums == [7.5 * 4096] * 4
        assert KEPT.currsize == sum(map(KEPT.getsizeof, KEPT.values()))
    finally:
        sys.setswitchinterval(interval)
        KEPT.clear()


def test_a_driven_metropolis_job_gives_the_same_bits_on_two_ranks(desk):
    """Its plan builds circuits too, to find the kinks of the rates."""
    (desk.folder / "job.toml").write_text(JOB)
    expected = desk.reference()
    assert desk.launch(*RUN, ranks=2).status == 0
    assert numbers(desk.output) == expected and all(row["reliable"] for row in expected[0])
