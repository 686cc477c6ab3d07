"""The search is a plan like any other."""

from tests.batch.test_identical import saved_bytes
from tests.desk import RUN, descendants, kill, numbers, wait_for

JOB = """
[lattice]
kind = "chain"
size = 2

[model]
kind = "ising"
bias = { ramp = "free", from = -1.0, to = 1.0, knots = 2 }

[optimize]
minimize = "W"
starts = 2

[observables]
W = { kind = "work_mean" }

[solver]
method = "exact"
tolerance = 1e-3

[sweep]
"time.tau" = [0.5, 1.0]
"""


def test_the_same_optimum_after_a_kill_and_on_other_ranks(desk):
    (desk.folder / "job.toml").write_text(JOB)
    expected = desk.reference()
    assert all(row["reliable"] for row in expected[0])
    process = desk.start(*RUN, "--checkpoint-every", "0.001")
    wait_for(lambda: process.poll() is not None or saved_bytes(desk))
    kill([process.pid, *descendants(process.pid)])
    assert desk.finish(process).status != 0
    assert desk.launch(*RUN, ranks=2).status == 0
    assert numbers(desk.output) == expected
