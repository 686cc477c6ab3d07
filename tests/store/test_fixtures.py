"""Files written by every released format still open whole and resume. Work in the present format is reused."""

import json
import shutil
import subprocess
import sys
from contextlib import closing

import h5py
import pytest

import hpcstoch
from hpcstoch import jobfile
from hpcstoch.batch.ledger import Ledger
from hpcstoch.store import results
from hpcstoch.store.files import FORMAT_VERSION
from hpcstoch.store.workspace import Workspace
from tests.store.make_fixtures import FIXTURES

REGENERATE = "units have changed their keys; if this format is not released yet, run tests.store.make_fixtures"
TRUNCATION = 0.027  # the error of the stopped `tebd` job's fixed χ, which each release's frame moves a little


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def folder(request, tmp_path):
    return shutil.copytree(FIXTURES / f"format-{request.param}", tmp_path / "copy")


def rows_then(folder, name):
    return json.loads((folder / "rows.json").read_text())[name]


def assert_agree(rows, then, unreported=0.0):
    """Up to the errors, since a later release may have better numerics."""
    assert len(rows) == len(then)
    for row, old in zip(rows, then, strict=True):
        assert (row["observable"], row["time"], row.get("at")) == (old["observable"], old["time"], old.get("at"))
        assert row["value"] == pytest.approx(
            old["value"], rel=1e-7, abs=4 * old["error"] if old["error"] else unreported
        )


def unit_keys(path):
    with h5py.File(path) as file:
        return {key.decode() for key in file["units/key"]}


def digests(keys):
    """A unit may raise its revision, and so give up old work. It may not lose that work by changing its identity."""
    return {key.partition("-")[0] for key in keys}


def test_a_result_opens_whole(folder):
    path = folder / "finished.h5"
    result = results.read(path)
    assert result.rows == rows_then(folder, "finished")
    assert result.complete and result.swept == ["solver.method"] and any(result.history)
    assert results.read_samples(path, 1)["work"].shape == (200, 2)
    assert hpcstoch.load(path)["z"].size == 2 * 2 * 4


def test_a_result_is_updated_and_keeps_only_work_that_can_be_used(folder, caplog):
    path = folder / "finished.h5"
    keys = unit_keys(path)
    present = results.read(path).attributes["format_version"] == FORMAT_VERSION
    assert present or not results.is_current(path)
    outcome = hpcstoch.run(results.read(path).settings, path)
    assert results.is_current(path) and "damaged" not in caplog.text
    assert_agree(outcome.rows, rows_then(folder, "finished"))
    assert len(unit_keys(path)) == results.read(path).attributes["units_used"]
    assert not present or digests(keys) == digests(unit_keys(path)), REGENERATE


@pytest.mark.parametrize("name", ["tebd", "kmc"])
def test_a_stopped_run_resumes(folder, name):
    workspace = Workspace(folder / f"{name}.h5")
    manifest = workspace.manifest()
    with closing(workspace.archive(manifest.settings)) as archive:
        ledger = Ledger(jobfile.load(manifest.settings), archive)
    saved = {*archive.finished, *archive.checkpoints}
    asked = {*ledger.done, *ledger.wanted}
    assert archive.finished and archive.checkpoints
    assert saved & asked == {*ledger.done, *ledger.partial}
    assert manifest.format_version < FORMAT_VERSION or digests(saved) <= digests(asked), REGENERATE
    # In a process of its own: kernels check no bounds, so a state whose layout has changed can crash them.
    code = "import hpcstoch, json, sys; sys.exit(hpcstoch.run(json.load(sys.stdin), sys.argv[1]).status)"
    command = [sys.executable, "-c", code, workspace.output]
    done = subprocess.run(command, input=json.dumps(manifest.settings), capture_output=True, text=True, timeout=300)
    assert (done.returncode, "damaged" in done.stderr) == (0, False), (
        f"if a unit's state has changed, raise its revision\n{done.stderr}"
    )
    result = results.read(workspace.output)
    present = manifest.format_version == FORMAT_VERSION
    assert_agree(result.rows, rows_then(folder, name), 0.0 if present else TRUNCATION / 10)
    assert len(unit_keys(workspace.output)) == result.attributes["units_used"] and not workspace.folder.exists()
