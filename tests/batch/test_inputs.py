"""Units that build on the results of others, and solvers' warnings."""

import pytest

from hpcstoch import jobfile
from hpcstoch.planning.protocol import drive
from hpcstoch.store import results
from tests.desk import RUN, numbers

CHAINED = ("--set", "solver.chained=true", "--set", "solver.rounds=3")


def by_hand(*overrides):
    points = jobfile.load("job.toml", overrides).points
    return [drive(point.solver.plan(point.problem)).rows[0].value for point in points]


@pytest.mark.parametrize("samples", [0, 4])
def test_units_read_their_inputs_from_journals_and_from_the_result(desk, samples):
    chained = (*CHAINED, "--set", f"solver.samples={samples}")
    expected = by_hand(*chained[1::2])
    assert expected != by_hand("solver.rounds=3", f"solver.samples={samples}")
    assert desk.run(*chained, "--set", "solver.rounds=1").status == 0
    while (status := desk.run(*chained, "--walltime", "1e-9").status) == 75:
        pass
    assert status == 0 and [row["value"] for row in results.read(desk.output).rows] == expected


def test_inputs_reach_other_ranks(desk):
    assert desk.launch(*RUN, *CHAINED, ranks=2, TOY_SLEEP=0.002).status == 0
    assert numbers(desk.output) == desk.reference(*CHAINED)


@pytest.mark.parametrize("command", [("check", "job.toml"), (*RUN, "--walltime", "1e-9")])
def test_a_warning_is_printed_once(desk, command):
    err = desk.call(*command, "--set", "solver.slices=300000").err
    assert err.count("for ever") == 1 and "(in the sweep, at lattice.size = 4, and 1 other point)" in err
    assert "for ever" not in desk.call("check", "job.toml").err
