"""Large jobs, estimates of time, and advice with a refusal."""

import itertools
import re
import sys
import time
import tracemalloc

import pytest

from hpcstoch import jobfile
from hpcstoch.batch import status
from hpcstoch.jobfile import job as job_module
from hpcstoch.jobfile import points
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.rows import Row
from hpcstoch.store import results, spool
from tests.desk import numbers

CHAIN = {
    "lattice": {"kind": "chain", "size": 100_000},
    "model": {"kind": "ising"},
    "time": {"tau": 1.0},
    "observables": {"z": {"kind": "profile"}},
    "solver": {"method": "kmc"},
}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"time.record": {"from": 0, "to": 1, "count": 10_000}}, "1,000,000,000 rows"),
        ({"sweep": {"model.beta": {"from": 0.1, "to": 1, "count": 10_000}}}, "1,000,000,000 rows"),
        ({"sweep": {"lattice.size": [10, 10**6], "seed": list(range(11))}}, "11,000,000 rows"),
        (
            {
                "model.bias": {"random": "normal", "std": 1},
                "observables.z.kind": "magnetization",
                "sweep.model.disorder_seed": list(range(2000)),
            },
            "values",
        ),
    ],
)
def test_a_job_past_a_limit_is_refused_from_its_first_point(monkeypatch, changes, words):
    built, read = [], job_module.read_system
    monkeypatch.setattr(job_module, "read_system", lambda *arguments: built.append(1) or read(*arguments))
    with pytest.raises(InputError, match=words):
        jobfile.load(CHAIN, changes)
    assert len(built) == 1


def test_repeated_and_small_points_do_not_count_as_large_ones():
    assert len(jobfile.load(CHAIN, {"sweep": {"seed": [1] * 200}}).points) == 1
    assert len(jobfile.load(CHAIN, {"sweep": {"lattice.size": [10**6, *range(2, 100), 10**6 + 1]}}).points) == 100


def test_rows_are_the_same_in_small_blocks_and_through_the_disk(desk, monkeypatch):
    job = ("--set", "time.record=[1,2,3,4,5]", "--set", "solver.rounds=2")
    expected = desk.reference(*job)
    for module, name in ((spool, "BLOCK_ROWS"), (spool, "_MEMORY_BYTES")):
        monkeypatch.setattr(module, name, 2)
    assert desk.run(*job).status == 0 and numbers(desk.output) == expected


def test_finished_points_hold_no_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "_MEMORY_BYTES", 1)
    rows = spool.RowSpool(tmp_path)
    tracemalloc.start()
    for point in range(20):
        rows.add(point, spool.packed(Row("z", 1.0, site, 0.5, details={"chi": 2}) for site in range(1000)))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    rows.close()
    assert rows.rows == 20_000 and held < 20 * rows.rows


@pytest.mark.parametrize("where", ["tests.toy.Walk.advance", "tests.toy.Toy.plan", "hpcstoch.store.writer.write"])
def test_running_out_of_memory_is_a_message(desk, monkeypatch, where):
    monkeypatch.setattr(where, lambda *_: bytearray(1 << 60))
    done = desk.run()
    assert done.status == 1 and "out of memory" in done.err and "Traceback" not in done.err


@pytest.mark.parametrize("rounds", [1, 2])
def test_status_of_a_large_job_replays_nothing_and_agrees_with_a_replay(desk, monkeypatch, rounds):
    def agree():
        with monkeypatch.context() as patch:
            patch.setattr("hpcstoch.batch.status.jobfile", None)
            quick = desk.status()
        with monkeypatch.context() as patch:
            patch.setattr(status, "_tallies", lambda *_: [])
            patch.setattr(status, "_LARGE_POINTS", 10)
            replayed = desk.status()
        assert quick == replayed
        return quick["state"], quick["points_done"]

    monkeypatch.setattr(status, "_LARGE_POINTS", 2)
    job = ("--set", f"solver.rounds={rounds}")
    desk.run(*job, TOY_KILL="walk-4-0 1 10")
    assert agree()[0] == "stopped"
    desk.run(*job, "--shard", "1/2")
    agree()
    desk.run(*job, "--shard", "0/2")
    assert agree() == ("computed", 3)
    desk.call("gather", "out.h5")
    assert agree() == ("finished", 3) and not desk.work.exists() and results.read(desk.output).complete


def test_the_time_to_go_leaves_out_imports_and_compiling(desk, monkeypatch):
    clock = [0.0]

    def work(label, done):
        first = "tests.pretend_kernels" not in sys.modules
        monkeypatch.setitem(sys.modules, "tests.pretend_kernels", sys)
        clock[0] += 1000.0 if first else int(label.split("-")[1])

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr("tests.toy._obey_environment", work)
    for _ in range(4):
        desk.run("--walltime", "1e-9")
    assert desk.status()["core_seconds_left"] == pytest.approx(2 * 5 + 6 * 4 + 6 * 3)


@pytest.mark.parametrize("setting", ["solver.rounds=2", 'observables.M={kind="scgf",count="activity",s=0.1}'])
def test_there_is_no_time_to_go_while_a_plan_is_open_ended(desk, monkeypatch, setting):
    clock = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(clock))
    desk.run(TOY_KILL="walk-3-0 1 10")
    assert "remaining  about" in desk.call("status", "out.h5").out
    desk.run("--set", setting, "--walltime", "1e-9")
    assert desk.status()["core_seconds_left"] is None and "remaining  unknown" in desk.call("status", "out.h5").out
    desk.run("--set", setting)
    assert desk.status()["core_seconds_left"] == 0


def ring(size):
    edges = [[site, other] for site in range(size) for other in range(site) if site - other in (1, 7, 16)]
    return {"kind": "graph", "size": size, "edges": edges}


@pytest.mark.parametrize("lattice", [{"kind": "chain", "size": 60}, {"kind": "chain", "size": 4}, ring(34)])
@pytest.mark.parametrize("observable", [{"kind": "magnetization"}, {"kind": "scgf", "count": "activity", "s": 0.1}])
def test_a_refusal_names_just_the_methods_that_accept(lattice, observable):
    from hpcstoch.methods.registry import METHODS

    refusals = {}
    for method in METHODS:
        try:
            jobfile.load({**CHAIN, "lattice": lattice, "observables": {"x": observable}, "solver": {"method": method}})
        except InputError as error:
            refusals[method] = error.cause
    accepting = set(METHODS) - set(refusals)
    assert refusals
    for cause in refusals.values():
        named = set(re.findall(r'"(\w+)"', cause.partition("accepted by method =")[2]))
        assert named <= accepting and bool(named) == bool(accepting) != ("no other method" in cause)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("solver.slices=1000", "Between 2.4 s and 4.08 min"),
        ("solver.rounds=2", "cannot be known in advance: the solver picks"),
        ('observables.M={kind="scgf",count="activity",s=0.1}', "cannot be known in advance: a search"),
    ],
)
def test_check_gives_a_range_or_says_why_there_is_none(desk, setting, words):
    assert words in desk.call("check", "job.toml", "--set", setting).out


def test_check_counts_the_memory_of_the_rows_of_one_part(desk):
    profile = ("--set", "observables.M.kind=profile", "--set", "lattice.size=1000000")
    for times in ("[0]", "[0, 1, 2, 3]"):
        said = desk.call("check", "job.toml", *profile, "--set", f"time.record={times}").out
        assert 1.8 < float(re.search(r"Roughly (\S+) GB", said)[1]) < 2.2


def test_a_point_of_many_rows_is_solved_in_parts(desk, monkeypatch):
    def rows():
        return {(r["lattice.size"], r["observable"], r["time"], r.get("at")): r["value"] for r in numbers("out.h5")[0]}

    job = ("--set", "solver={method='exact'}", "--set", "time.record=[1,2,3]", "--set", "observables.z.kind=profile")
    job += ("--set", "initial.density=0.2")
    desk.run(*job)
    whole = rows()
    desk.output.unlink()
    monkeypatch.setattr(points, "PART_ROWS", 12)
    assert jobfile.load("job.toml", job[1::2]).parts.owners == [0, 1, 1, 2, 2, 2]
    assert desk.run(*job, "--shard", "0/2").status == 0 and desk.status()["points"] == 3
    assert desk.run(*job).status == 0 and desk.status()["points_done"] == 3
    assert rows() == pytest.approx(whole) and list(rows()) == list(whole)


def test_a_point_in_the_middle_of_a_sweep_is_refused_before_any_work(desk, monkeypatch):
    def check(solver, problem):
        if problem.process.lattice.size == 4:
            raise InputError("lattice.size", "is unlucky")

    monkeypatch.setattr("tests.toy.Toy.check", check)
    for done in (desk.run(), desk.call("check", "job.toml")):
        assert done.status == 2 and "at lattice.size = 4" in done.err and not desk.work.exists()


@pytest.mark.parametrize("style", ["csv", "json", "table"])
def test_show_prints_rows_without_holding_them_all(desk, monkeypatch, style):
    desk.run("--set", "time.record={from=0,to=1,count=1000}")
    expected = desk.call("show", "out.h5", "--format", style).out
    monkeypatch.setattr(results, "_BLOCK_ROWS", 70)
    with open("shown", "w") as shown, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", shown)
        tracemalloc.start()
        desk.call("show", "out.h5", "--format", style)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert (desk.folder / "shown").read_text() == expected and expected.count("\n") > 3000 and peak < 3000 * 300
