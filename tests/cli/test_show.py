"""`show`, `check`, `status` and the command group."""

import csv
import io
import json
import math
import os
import pty
import subprocess
import sys
from dataclasses import asdict

import h5py
import pytest

import hpcstoch
from hpcstoch.analysis import tables
from hpcstoch.errors.flags.batch import Failed
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.protocol import Answer
from hpcstoch.planning.rows import Row
from hpcstoch.store import reports, results
from tests.desk import ROOT, RUN

ROWS = [
    Row.from_log('=1+1, "é"/../\n', 1.0, 1000.123456789, 2e-6, details={"chi": 4, "a/b": 0.5}, history=((2, 8, 0.1),)),
    Row.from_value("p", 2.5, -0.25, None, at=3, note="no error was estimated"),
    Row("scgf", None).flagged(Failed("did not converge")),
]


@pytest.fixture
def shown(desk, monkeypatch):
    def plan(self, problem):
        yield []
        return Answer(ROWS)

    monkeypatch.setattr("tests.toy.Toy.plan", plan)
    done = desk.run("--set", "lattice.size=3")
    assert done.status == 0 and "1 row flagged" in done.err
    return lambda *options: desk.call("show", "out.h5", *options).out


def test_json_gives_each_row_back(shown):
    huge, negative, null = json.loads(shown("--format", "json"))
    nulls = dict.fromkeys(("value", "error", "log_value", "log_error"))
    assert huge == {
        **nulls,
        "observable": ROWS[0].observable,
        "time": 1.0,
        "log_value": 1000.123456789,
        "log_error": 2e-6,
        "reliable": True,
        "note": "",
        "chi": 4,
        "a/b": 0.5,
    }
    assert (negative["at"], negative["value"], negative["error"], negative["log_value"]) == (3, -0.25, None, None)
    assert null == {**nulls, "observable": "scgf", "time": None, "reliable": False, "note": "did not converge"}
    assert results.read("out.h5").history == [[(2, 8, 0.1)], [], []]


def test_csv_keeps_all_digits_and_text_stays_text(shown):
    huge, negative, null = csv.DictReader(io.StringIO(shown("--format", "CSV")))
    assert huge["observable"] == "'" + ROWS[0].observable
    assert (huge["log_value"], huge["value"], negative["value"]) == ("1000.123456789", "", "-0.25")
    assert (huge["at"], negative["at"], null["reliable"]) == ("", "3", "false")


def test_the_table_rounds_to_the_error_and_marks_doubtful_rows(shown):
    lines = shown().splitlines()
    assert len(lines) == 7 and "1000.1234568 " in lines[1]
    assert lines[3].endswith("[2] unreliable") and lines[6] == "[2] did not converge"


def test_the_table_writes_out_values_beyond_doubles():
    rows = [asdict(Row.from_log("x", 1.0, sign * (1422 * math.log(10) + 1), 0.02)) for sign in (1, -1)]
    tables.write_result_table(rows, [], stream := io.StringIO())
    cells = [line.split()[-4:-2] for line in stream.getvalue().splitlines()[1:]]
    assert cells == [["2.72e+1422", "5.4e+1420"], ["3.68e-1423", "7.4e-1425"]]


def test_notes_that_differ_only_in_numbers_are_merged():
    notes = [f"exp_2W needs {paths} paths, or chi = 64" for paths in ("1,500", "900", "2e+06")]
    notes += ["exp_3W needs 900 paths, or chi = 64"]
    rows = [asdict(Row("x", 1.0, note=note)) for note in notes] + [asdict(Row("x", 1.0).flagged(notes[1]))]
    tables.write_result_table(rows, [], stream := io.StringIO())
    assert stream.getvalue().splitlines()[-3:] == [
        "[1] exp_2W needs (900 to 2e+06) paths, or chi = 64",
        f"[2] {notes[3]}",
        f"[3] {notes[1]}",
    ]


def test_no_rows():
    for style in ("table", "csv", "json"):
        tables.write_rows([], style, stream := io.StringIO())
        assert stream.getvalue().split() == (["[", "]"] if style == "json" else [])


def test_quenched_averages(desk):
    disorder = ("--set", 'model.coupling={random="normal"}', "--set", "lattice.size=4")
    with open("job.toml", "a") as job:
        job.write('"model.disorder_seed" = [1, 2, 3]\n')
    assert desk.run(*disorder).status == 0
    (row,) = json.loads(desk.call("show", "out.h5", "--quenched", "--format", "json").out)
    assert row["samples"] == 3 and row["value"] == pytest.approx(results.read("out.h5").rows[0]["value"])


@pytest.mark.parametrize("command", ["show", "status", "gather"])
@pytest.mark.parametrize("name", ["missing.h5", "job.toml", ".", "cut.h5", "future.h5"])
def test_what_is_no_result_gets_one_line(desk, command, name):
    desk.run()
    (desk.folder / "cut.h5").write_bytes(desk.output.read_bytes()[:500])
    with h5py.File(desk.output.rename("future.h5"), "r+") as file:
        file.attrs["format_version"] = 99
    before = sorted(os.listdir())
    done = desk.call(command, name)
    assert done.status == 2 and done.err.count("\n") == 1 and name in done.err
    assert sorted(os.listdir()) == before


def test_a_report_is_shown_and_is_never_confused_with_a_result(desk):
    reports.write_report("cost.h5", "cost", {}, [{"log10_samples": 17.0}])
    assert json.loads(desk.call("show", "cost.h5", "--format", "json").out) == [{"log10_samples": 17.0}]
    assert "cost report" in desk.call("run", "job.toml", "-o", "cost.h5").err
    reports.check_report_path("cost.h5")
    desk.run()
    with pytest.raises(InputError, match="--overwrite"):
        reports.check_report_path(desk.output)


def test_check_lists_units_and_does_no_work(desk):
    done = desk.call("check", "job.toml", "--set", "solver.blocks=10")
    assert done.status == 0 and "3 sweep points, 30 work units" in done.out and "MB of memory" in done.out
    units = json.loads(desk.call("check", "job.toml", "--format", "json").out)
    assert [unit["bytes"] for unit in units] == [5000, 5000, 4000, 4000, 3000, 3000]
    assert os.listdir() == ["job.toml"]


def test_version_help_and_default_output(desk):
    assert desk.call("--version").out == f"hpcstoch {hpcstoch.__version__}\n"
    assert "gather" in desk.call("--help").out
    assert desk.call("rnu").status == 2
    assert desk.call("run", "job.toml", "-q") == (0, "", "")
    assert "finished" in desk.call("status", "job.h5").out


def test_a_terminal_gets_a_bar_and_a_log_gets_lines(desk, monkeypatch):
    screen, terminal = pty.openpty()
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "TERM": "xterm", "COLUMNS": "120", "TOY_SLEEP": "0.04"}
    subprocess.run([sys.executable, "-m", "tests.toy", *RUN], env=environment, stderr=terminal, check=True, timeout=120)
    drawn = os.read(screen, 1 << 16).decode()
    os.close(screen), os.close(terminal)
    assert "\x1b[" in drawn and " done, " in drawn
    desk.output.unlink()
    monkeypatch.setattr("hpcstoch.batch.display._LINE_SECONDS", 0.0)
    monkeypatch.setattr("hpcstoch.batch.ledger._TIMED_SECONDS", 0.0)
    lines = desk.run().err
    assert "of 3 points; about" in lines and "\x1b" not in lines and "\r" not in lines
