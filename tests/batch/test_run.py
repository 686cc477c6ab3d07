"""Scheduling, reuse, and whose an output is."""

import os
import shutil

import h5py
import pytest

from hpcstoch import jobfile
from hpcstoch.planning.protocol import drive
from hpcstoch.store import results
from tests.desk import JOB, RUN, numbers


def test_rows_and_samples_are_those_of_the_plan_run_by_hand(desk):
    assert desk.run("--set", "solver.rounds=3").status == 0
    result = results.read(desk.output)
    for index, point in enumerate(jobfile.load("job.toml", ["solver.rounds=3"]).points):
        known = {}
        answer = drive(point.solver.plan(point.problem), known)
        assert result.rows[index]["value"] == answer.rows[0].value
        assert result.rows[index]["lattice.size"] == point.values["lattice.size"]
        assert result.history[index] == list(answer.rows[0].history)
        joined = [row for key, name in answer.samples["x"] for row in known[key][name].tolist()]
        assert results.read_samples(desk.output, index)["x"].tolist() == joined
    assert not desk.work.exists()


def test_costly_units_go_first(desk):
    desk.run()
    assert [label.split("-")[1] for label in desk.units()] == list("554433")


def test_sweep_points_share_equal_units(desk):
    (desk.folder / "job.toml").write_text(JOB.replace("blocks = 2", "") + '"solver.blocks" = [1, 2, 3]\n')
    desk.run()
    assert len(desk.units()) == 9
    assert len(results.read(desk.output).rows) == 9


def test_an_edited_job_reuses_and_keeps_the_work_in_a_copied_file(desk):
    desk.run()
    first = numbers(desk.output)
    desk.units()
    os.mkdir("elsewhere")
    copy = shutil.move(desk.output, "elsewhere/renamed.h5")
    (desk.folder / "edited.toml").write_text(JOB.replace("[3, 4, 5]", "[5, 6]").replace("M =", "renamed ="))
    assert desk.call("run", "edited.toml", "-o", copy).status == 0
    assert desk.units() == ["walk-6-0", "walk-6-1"]
    assert [(row["lattice.size"], row["observable"]) for row in results.read(copy).rows] == [
        (5, "renamed"),
        (6, "renamed"),
    ]
    desk.call("run", "job.toml", "-o", copy)
    assert desk.units() == []
    assert numbers(copy) == first


def test_changed_numerics_reuse_nothing(desk, monkeypatch):
    desk.run()
    desk.units()
    desk.run("--set", "solver.slices=2")
    assert len(desk.units()) == 6
    assert numbers(desk.output) == desk.reference("--set", "solver.slices=2")
    monkeypatch.setattr("tests.toy.Walk.revision", 2)
    desk.run()
    assert len(desk.units()) == 6


@pytest.mark.parametrize("edit", ["model.beta=2", "seed=5"])
def test_another_jobs_result_is_replaced_only_when_asked(desk, edit):
    desk.run()
    before = desk.output.read_bytes()
    refused = desk.run("--set", edit)
    assert refused.status == 2
    assert edit.split("=")[0] in refused.err and "--overwrite" in refused.err
    assert desk.output.read_bytes() == before and not desk.work.exists()
    assert desk.run("--set", edit, "--overwrite").status == 0
    assert numbers(desk.output) == desk.reference("--set", edit)
    with h5py.File(desk.output) as file:
        assert len(file["units/key"]) == 6


def test_another_jobs_unfinished_work_is_protected_too(desk):
    assert desk.run(TOY_KILL="walk-4-0 1 10").status == 75
    assert desk.run("--set", "seed=5").status == 2
    assert desk.status()["done"] == 2


def test_overwrite_keeps_the_old_file_until_the_new_one_is_ready_and_never_drops_work(desk):
    desk.run()
    before = desk.output.read_bytes()
    assert desk.run("--set", "seed=5", "--overwrite", TOY_KILL="walk-4-0 1 10").status == 75
    assert desk.output.read_bytes() == before
    assert "earlier job" in desk.call("show", desk.output).err
    desk.units()
    assert desk.run("--set", "seed=5", "--overwrite").status == 0
    assert desk.units() == ["walk-4-1", "walk-3-0", "walk-3-1"]


def test_leave_to_overwrite_covers_only_the_file_that_was_there(desk):
    desk.output.write_text("old notes")
    assert desk.run("--overwrite", TOY_KILL="walk-4-0 1 10").status == 75
    desk.output.write_text("a new and precious file")
    assert desk.run().status == desk.call("gather", desk.output, "--partial").status == 2
    assert desk.output.read_text() == "a new and precious file"


def test_a_file_that_appears_during_the_run_is_left_alone(desk, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("tests.toy._obey_environment", lambda *_: desk.output.write_text("precious"))
        assert desk.run().status == 2
    assert desk.output.read_text() == "precious"
    desk.output.unlink()
    assert desk.run().status == 0 and not desk.units()


def test_strangers_files_are_left_alone_but_an_empty_one_is_used(desk):
    with h5py.File(desk.output, "w") as file:
        file["theirs"] = [1, 2]
    assert "not an hpcstoch result" in desk.run().err
    desk.output.write_bytes(b"")
    assert desk.run().status == 0


def test_a_link_is_written_through(desk):
    os.mkdir("scratch")
    desk.output.symlink_to("scratch/real.h5")
    assert desk.run().status == 0
    assert desk.output.is_symlink() and results.read("scratch/real.h5").complete


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("-o", "no/such/folder.h5"), "no folder"),
        (("-o", "."), "folder"),
        (("-o", "job.toml", "--overwrite"), "job file itself"),
        (("-o", "x" * 253), "too long"),
        (("--walltime", "soon"), "--walltime"),
        (("--walltime", "0"), "--walltime"),
        (("--checkpoint-every", "nan"), "--checkpoint-every"),
        (("--shard", "4/3"), "--shard"),
        (("--shard", "0/0"), "--shard"),
        (("--shard", "two"), "--shard"),
        (("--set", "lattice.sise=4"), "lattice.sise"),
        (("--restart",), "--restart"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(desk, arguments, words):
    done = desk.call(*RUN, *arguments)
    assert done.status == 2
    assert words in done.err and done.err.count("\n") == 1
    assert os.listdir() == ["job.toml"]


def test_a_failed_unit_costs_only_its_point_and_is_retried(desk):
    done = desk.run(TOY_FAIL="walk-4-0")
    assert done.status == 1 and "FloatingPointError: the walk broke" in done.err
    assert len(desk.units()) == 6
    rows, good = results.read(desk.output).rows, desk.reference()
    assert (rows[0], rows[2]) == (good[0][0], good[0][2])
    assert (rows[1]["value"], rows[1]["reliable"]) == (None, False) and "the walk broke" in rows[1]["note"]
    shutil.rmtree(desk.work)
    status = desk.status()
    assert (status["state"], status["done"], status["failed"], status["left"]) == ("failed", 5, 1, 0)
    assert "in advance" in status["failures"][0]["traceback"]
    assert desk.run().status == 0
    assert desk.units() == ["walk-4-0"]
    assert numbers(desk.output) == good


def test_a_failed_plan_costs_only_its_point(desk):
    assert desk.run(TOY_FAIL="plan 5").status == 1
    assert [row["reliable"] for row in results.read(desk.output).rows] == [True, True, False]


def test_the_file_records_how_it_was_made(desk):
    desk.run(TOY_SLEEP=0.002)
    result = results.read(desk.output)
    assert result.settings["model"]["beta"] == 1 and result.settings["solver"]["rounds"] == 1
    assert result.attributes["format_version"] == 3 and result.attributes["driver"] == "serial"
    assert result.attributes["h5py_version"] == h5py.__version__
    with h5py.File(desk.output) as file:
        assert (file["units/seconds"][()] >= 0.006).all()
    job = jobfile.load(result.settings)
    assert [drive(p.solver.plan(p.problem)).rows[0].value for p in job.points] == [r["value"] for r in result.rows]
