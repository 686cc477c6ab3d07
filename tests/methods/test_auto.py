"""The choice of a method: the race by itself, on pretended methods, and whole jobs."""

from dataclasses import dataclass, replace

import pytest

from hpcstoch.errors.flags.common import Exceeds, ImpossibleCondition
from hpcstoch.jobfile import load
from hpcstoch.methods.auto.race import race
from hpcstoch.planning.protocol import Answer, Slice, Unit, drive, solve
from hpcstoch.planning.rows import Row
from tests.jobs import job, problem, refusal, settings


@dataclass(frozen=True, eq=False)
class Declared(Unit):
    owner: str
    number: int
    seconds: float

    label = "declared"
    memory = 0

    @property
    def cost(self):
        return self.seconds

    def advance(self, state):
        return Slice({}, True)


@dataclass
class Pretended:
    name: str
    rounds: list
    flag: object = None

    def plan(self, problem):
        for number, seconds in enumerate(self.rounds):
            yield [Declared(self.name, number, seconds)]
        rows = [Row(name, 0.0, value=1.0, method=self.name) for name in problem.observables]
        return Answer([row.flagged(self.flag) if self.flag else row for row in rows])


def raced(*methods):
    """The winner's row, and the declared seconds of all units that were run."""
    plan, seconds, results = (
        race(problem(), [lambda part, method=method: (method, part) for method in methods]),
        0,
        None,
    )
    try:
        while True:
            units = plan.send(results)
            seconds += sum(unit.cost for unit in units)
            results = [{}] * len(units)
    except StopIteration as stop:
        return *stop.value.rows, seconds


DOUBLING = [0.01 * 2**n for n in range(40)]


@pytest.mark.parametrize(
    ("methods", "winner", "most"),
    [
        ([Pretended("exact", [0.5]), Pretended("tebd", [0.1])], "exact", 0.5),
        ([Pretended("exact", [100]), Pretended("tebd", [0.1, 0.2])], "tebd", 0.31),
        ([Pretended("exact", [100]), Pretended("tebd", DOUBLING), Pretended("kmc", DOUBLING)], "exact", 200),
        ([Pretended("tebd", [1] * 50), Pretended("guided", DOUBLING), Pretended("kmc", DOUBLING)], "tebd", 75),
        ([Pretended("tebd", DOUBLING), Pretended("kmc", [1, 1])], "kmc", 15),
        ([Pretended("kmc", [1], Exceeds(1, "paths")), Pretended("guided", [5, 50])], "guided", 56),
        ([Pretended("kmc", [1], Exceeds(1, "paths")), Pretended("guided", [5, 1e6])], "kmc", 6),
        ([Pretended("exact", [0.1], ImpossibleCondition()), Pretended("kmc", [1])], "exact", 0.1),
    ],
)
def test_the_race_ends_at_a_small_multiple_of_the_best_methods_work(methods, winner, most):
    row, seconds = raced(*methods)
    assert row.method == winner and seconds <= most


@dataclass
class Keeping:
    name: str
    doubts: str

    def plan(self, problem):
        yield [Declared(self.name, 0, 0.1)]
        rows = [Row(name, 0.0, value=1.0, method=self.name) for name in problem.observables]
        rows = [row.flagged(Exceeds(1, "paths")) if row.observable == self.doubts else row for row in rows]
        return Answer(rows, {f"{self.name}.e": [], "left.e[0.1]": [(self.name, "left")]})


def test_kept_arrays_come_from_the_method_that_gives_the_rows():
    (kind,) = problem().observables.values()
    methods = [Keeping("exact", doubts="e"), Keeping("dmrg", doubts="")]
    entries = [lambda part, method=method: (method, part) for method in methods]
    answer = drive(race(replace(problem(), observables={"e": kind, "x": kind}), entries))
    assert [row.method for row in answer.rows] == ["dmrg", "exact"]
    assert answer.samples == {"dmrg.e": [], "left.e[0.1]": [("dmrg", "left")]}


def test_each_observable_gets_a_method_that_suits_it():
    asked = {"x": {"kind": "exp_work", "k": 1}, "gap": {"kind": "stationary_rate", "count": "activity"}}
    given = settings(lattice={"kind": "chain", "size": 40}, observables=asked)
    del given["solver"]
    (point,) = load(given, {"model.bias.from": -1, "solver.tolerance": 1e-4}).points
    work, rate = solve(point.problem, point.solver)
    assert (work.method, rate.method) == ("tebd", "dmrg") and work.reliable and rate.reliable
    assert work.log_value == pytest.approx(0, abs=1e-4)  # Jarzynski's equality, for a field that is reversed


def test_a_small_job_is_enumerated_and_check_says_why_other_methods_are_not_tried():
    (point,) = job(solver={}).points
    assert {row.method for row in drive(point.plan()).rows} == {"exact"}
    first, *others = point.solver.choices(point.problem)
    assert "auto tries exact, then tebd" in first and any(line.startswith("  not dmrg: cannot give") for line in others)


def test_refusals_name_each_methods_cause_and_the_owner_of_a_key():
    huge = {"kind": "square", "size": [100, 100]}
    message = refusal(lattice=huge, observables={"g": {"kind": "spectral_gap"}}, solver={})
    assert message.startswith("observables.g: no method takes it. exact: ") and "kmc: cannot give" in message
    assert 'give it with method = "kmc"' in refusal(solver={"keep_paths": True})
    message = refusal(observables={"p": {"kind": "state"}}, solver={"keep_trajectories": 1})
    assert "exact: does not take solver.keep_trajectories" in message
