"""`hpcstoch submit` against stand-ins for Slurm's commands. tests/slurm has the real thing."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from hpcstoch.cli.run import run
from hpcstoch.cli.submit import submit
from hpcstoch.jobfile import load
from hpcstoch.model.refusals import InputError

JOB = """
lattice = { kind = "chain", size = 4 }
model = { kind = "ising", bias = 0.5 }
observables = { 'Z "\\u00e9"' = { kind = "partition_function" } }
solver = { method = "exact" }
sweep = { "lattice.size" = [3, 4, 5, 6, 7, 8] }
"""
AWKWARD = """it's "$(touch x)" `y` 5%j #;*"""


class Cluster:
    """A folder with a job, and on the PATH commands that note their arguments and print what they are told to."""

    def __init__(self, folder):
        self.folder, self.bin = folder, folder / "bin"
        self.bin.mkdir()
        (folder / "job.toml").write_text(JOB)
        self.command("sbatch", 'echo "$((100 + $(wc -l <"$0.calls")));cluster"')
        for name in ("squeue", "srun", "scontrol", "sleep"):
            self.command(name, "")

    def command(self, name, body):
        note = f'printf \'%s\\0\' "$@" >>"$0.calls"; echo >>"$0.calls"\n{body}\n'
        (self.bin / name).write_text(f"#!/bin/bash\n{note}")
        (self.bin / name).chmod(0o755)

    def calls(self, name):
        notes = self.bin / f"{name}.calls"
        return [line.split("\0")[:-1] for line in notes.read_text().splitlines()] if notes.exists() else []

    def script(self, call=-1):
        return Path(self.calls("sbatch")[call][-1])

    def execute(self, script, **variables):
        variables = {"PATH": f"{self.bin}:/usr/bin:/bin", "SLURM_JOB_ID": "7", "SLURM_NTASKS": "1", **variables}
        return subprocess.run(["bash", script], env=variables, timeout=60).returncode


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:/usr/bin:/bin")
    return Cluster(tmp_path)


def invoke(command, *arguments):
    result = CliRunner().invoke(command, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_a_dry_run_prints_the_scripts_and_touches_nothing(cluster):
    before = set(cluster.folder.rglob("*"))
    text = invoke(submit, "job.toml", "--dry-run", "--shards=3", "-n8", "-N2", "-pfat", "-Aus", "-t1-00:00:00")
    array, joiner = (part.splitlines() for part in text.split("==> gather.sbatch <=="))
    for option in ("--partition=fat", "--account=us", "--time=1-00:00:00"):
        assert f"#SBATCH {option}" in array and f"#SBATCH {option}" in joiner
    assert [line for line in array if "--ntasks" in line] == ["#SBATCH --ntasks=8"]
    assert {"#SBATCH --array=0-2", "#SBATCH --nodes=2", "#SBATCH --signal=USR1@60"} <= set(array)
    assert {"#SBATCH --ntasks=1", "#SBATCH --nodes=1"} <= set(joiner)
    assert set(cluster.folder.rglob("*")) == before


def test_the_script_runs_a_copy_of_the_job_and_keeps_text_as_text(cluster):
    invoke(submit, "job.toml", "-o", f"{AWKWARD}.h5", "--set", "model.beta=2", "--setup", "echo $((1 + 2)) >three")
    expected = load("job.toml", ["model.beta=2"]).settings
    Path("job.toml").write_text("edited since")
    assert cluster.execute(cluster.script()) == 0
    ((*_, python, _, _, _, verb, copy, _, output),) = cluster.calls("srun")
    assert (python, verb, output) == (sys.executable, "run", str(cluster.folder / f"{AWKWARD}.h5"))
    assert json.dumps(load(copy).settings) == json.dumps(expected)
    assert Path("three").read_text() == "3\n" and not Path("x").exists()


def test_the_copy_keeps_the_order_of_the_sweep_and_has_no_limit_on_its_size(cluster, monkeypatch):
    Path("edges.csv").write_text("0,1\n1,2\n2,3\n")
    sweep = 'sweep={"model.beta"={from=1,to=2,count=2},"model.bias"=[0.1,0.2,0.3]}'
    changes = ['lattice={kind="graph",edges="edges.csv"}', sweep]
    invoke(submit, "job.toml", *(f"--set={change}" for change in changes))
    expected = load("job.toml", changes)
    Path("edges.csv").unlink()
    monkeypatch.setattr("hpcstoch.jobfile.limits.FILE_BYTES", 10)
    (copy,) = Path("job.h5.slurm").glob("job-*")
    assert load(copy).labels == expected.labels and load(copy).points == expected.points


@pytest.mark.parametrize("text", ["{", "[1]", "\udcff", None])
def test_a_damaged_copy_is_refused(tmp_path, text):
    if text:
        (tmp_path / "job.json").write_text(text, errors="surrogateescape")
    with pytest.raises(InputError, match=r"job\.json"):
        load(tmp_path / "job.json")


@pytest.mark.parametrize(
    ("status", "state", "restarts", "requeued"),
    [
        (75, "RUNNING", "1", True),
        (75, "RUNNING", "2", False),
        (75, "COMPLETING", "0", False),
        (1, "RUNNING", "0", False),
    ],
)
def test_only_a_clean_stop_is_requeued_and_not_for_ever(cluster, status, state, restarts, requeued):
    invoke(submit, "job.toml", "--shards=3", "--requeues=2")
    cluster.command("srun", f"exit {status}")
    cluster.command("squeue", f"echo {state}")
    task = {"SLURM_ARRAY_JOB_ID": "5", "SLURM_ARRAY_TASK_ID": "1", "SLURM_RESTART_COUNT": restarts}
    assert cluster.execute(cluster.script(0), **task) == status
    assert cluster.calls("srun")[0][-2:] == ["--shard", "1/3"]
    assert cluster.calls("scontrol") == [["requeue", "5_1"]] * requeued


@pytest.mark.parametrize("squeue", ["exit 1", "[[ $SQUEUE_PARTITION ]] || echo RUNNING"], ids=["fails", "filters"])
def test_a_requeue_does_not_depend_on_squeue(cluster, squeue):
    invoke(submit, "job.toml")
    cluster.command("srun", "exit 75")
    cluster.command("squeue", squeue)
    cluster.command("scontrol", '(($(wc -l <"$0.calls") > 1))')  # busy at first
    assert cluster.execute(cluster.script(), SQUEUE_PARTITION="other") == 75
    assert cluster.calls("scontrol") == [["requeue", "7"]] * 2


@pytest.mark.parametrize(
    ("options", "counts"),
    [
        ((), ["--ntasks=1"]),
        (("-N2", "--ranks-per-node=128"), ["--ntasks-per-node=128"]),
        (("-N2", "--sbatch=--ntasks-per-node=128"), ["--ntasks-per-node=128"]),
        (("-n200", "--ranks-per-node=128"), ["--ntasks=200", "--ntasks-per-node=128"]),
    ],
)
def test_no_default_overrules_a_count_of_ranks(cluster, options, counts):
    invoke(submit, "job.toml", "--shards=2", *options)
    array, gather = ([word for word in call if word.startswith("--ntasks")] for call in cluster.calls("sbatch"))
    assert (array, gather) == (counts, ["--ntasks=1"])


def test_explicit_options_are_on_the_command_line_and_another_job_leaves_no_trace(cluster, monkeypatch):
    for name in ("SLURM_JOB_ID", "SLURM_NTASKS", "PMI_SIZE", "SQUEUE_STATES", "SLURM_CONF", "SBATCH_QOS"):
        monkeypatch.setenv(name, "2")
    for name in ("SBATCH_WAIT", "SBATCH_WAIT_ALL_NODES", "SBATCH_WAIT4SWITCH"):
        monkeypatch.setenv(name, "1")
    cluster.command("sbatch", "compgen -e | grep -E '^(SLURM|PMI|SQUEUE|SBATCH)_' >seen; echo 1")
    invoke(submit, "job.toml", "-Aus", "-pfat", "-t5")
    invoke(submit, "job.toml")
    explicit, plain = cluster.calls("sbatch")
    assert {"--account=us", "--partition=fat", "--time=5", "--requeue", "--signal=USR1@60"} <= set(explicit)
    assert not [word for word in plain if word.startswith("--time")]
    assert sorted(Path("seen").read_text().split()) == [
        "SBATCH_QOS",
        "SBATCH_WAIT4SWITCH",
        "SBATCH_WAIT_ALL_NODES",
        "SLURM_CONF",
    ]
    cluster.command("srun", "! compgen -e SLURM_MEM_PER")
    assert cluster.execute(cluster.script(), SLURM_MEM_PER_CPU="100", SLURM_MEM_PER_NODE="200") == 0


def test_options_that_hide_the_job_number(cluster):
    cluster.command("sbatch", """[[ $* == *--qui* ]] || grep -q -- --qui "${@: -1}" || printf '7\\nWelcome\\n'""")
    assert "as job 7" in invoke(submit, "job.toml", "--sbatch=--quiet", "--sbatch=--wait-all-nodes=1")
    cluster.command("sbatch", "grep -q 'SBATCH --test-only' && echo 'sbatch: Job 8 to start at noon' >&2")
    assert "not submitted; Slurm says: Job 8 to start" in invoke(
        submit, "job.toml", "-oother.h5", "--sbatch=--test-only"
    )
    assert not Path("other.h5.slurm").exists()
    cluster.command("sbatch", "")
    with pytest.raises(InputError, match="no job number"):
        invoke(submit, "job.toml")


def test_only_what_is_unfinished_is_submitted(cluster):
    invoke(run, "job.toml", "--shard=1/3")
    assert "shards 0,2 of 3" in invoke(submit, "job.toml", "--shards=3")
    assert "#SBATCH --array=0,2\n" in cluster.script(0).read_text()
    assert "--dependency=afterany:101" in cluster.calls("sbatch")[1]

    invoke(run, "job.toml", "--shard=0/3")
    invoke(run, "job.toml", "--shard=2/3")
    invoke(submit, "job.toml", "--shards=3")
    assert len(cluster.calls("sbatch")) == 3 and "--array" not in cluster.script().read_text()

    cluster.command("srun", 'shift 2; exec "$@"')
    assert cluster.execute(cluster.script()) == 0
    assert "nothing to submit" in invoke(submit, "job.toml", "--shards=3")
    assert "nothing to submit" in invoke(submit, "job.toml")
    assert "submitted" in invoke(submit, "job.toml", "--set", "solver.method=tebd", "--set", "solver.tolerance=1e-3")
    with pytest.raises(InputError, match="overwrite"):
        invoke(submit, "job.toml", "--set", "model.beta=3")


def test_a_job_that_is_still_queued_is_not_submitted_twice(cluster):
    invoke(submit, "job.toml")
    cluster.command("squeue", "echo 99; echo 101")
    with pytest.raises(InputError, match="`scancel 101`"):
        invoke(submit, "job.toml")
    assert len(cluster.calls("sbatch")) == 1


@pytest.mark.parametrize(
    ("option", "key"),
    [
        ("--time=soon", "--time"),
        ("--memory=lots", "--memory"),
        ("--nodes=2", "--nodes"),
        ("--partition=a\nb", "--partition"),
        ("--sbatch=qos long", "--sbatch"),
        ("--sbatch=--array=1-5", "--sbatch"),
        ("--sbatch=--arr=1-5", "--sbatch"),
        ("--sbatch=--wait", "--sbatch"),
        ("--output=back\\slash.h5", "--output"),
        ("--output=job.toml", "job.toml"),
        ("--set=lattice.sise=3", "lattice.sise"),
    ],
)
def test_bad_input_is_refused_before_anything_is_queued(cluster, option, key):
    with pytest.raises(InputError) as refusal:
        invoke(submit, "job.toml", option)
    assert key in refusal.value.key
    assert not cluster.calls("sbatch")


def test_trouble_with_sbatch_is_one_message(cluster, monkeypatch):
    cluster.command("sbatch", "echo 'sbatch: error: invalid partition specified: x' >&2; exit 1")
    with pytest.raises(InputError, match=r"^sbatch: invalid partition specified: x$"):
        invoke(submit, "job.toml")
    monkeypatch.setenv("PATH", str(cluster.folder))
    with pytest.raises(InputError, match="--dry-run"):
        invoke(submit, "job.toml")
