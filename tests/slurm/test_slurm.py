"""The scripts of slurm/ as they stand, and `hpcstoch submit`, on a real Slurm. Run by .ci/with-slurm."""

import os
import pty
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import pytest

from hpcstoch.store.results import read

SCRIPTS = Path(__file__).parents[2] / "slurm"
JOB = """
lattice = {{ kind = "chain", size = 200 }}
model = {{ kind = "ising", bias = {{ ramp = "tanh", from = 0, to = 1 }} }}
time = {{ tau = 10 }}
observables = {{ M = {{ kind = "magnetization" }} }}
solver = {{ method = "kmc", paths = {paths} }}
sweep = {{ "lattice.size" = [190, 200, 210] }}
"""
ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT"}


def shell(*command, check=True):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert not (check and done.returncode), done.stderr
    return done.stdout.strip() if check else done


def fields(job):
    return dict(re.findall(r"(\w+)=(\S*)", shell("scontrol", "show", "job", job)))


def logs():
    return "".join(path.read_text() for pattern in ("*.out", "*.log") for path in sorted(Path().rglob(pattern)))


def wait_for(condition, seconds=400):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"{shell('squeue')}\n{logs()}"
        time.sleep(0.2)


def ending(job):
    wait_for(lambda: fields(job)["JobState"] in ENDED)
    return fields(job)["JobState"]


def wait_until_computing(job):
    """Until the job's ranks handle USR1, as the kernel reports of their processes."""

    def handles_usr1(pid):
        try:
            status, command = Path(f"/proc/{pid}/status").read_text(), Path(f"/proc/{pid}/cmdline").read_bytes()
        except OSError:
            return False
        return (
            b"\0run\0" in command
            and "Name:\tsrun" not in status
            and int(re.search(r"SigCgt:\s*(\w+)", status)[1], 16) >> 9 & 1
        )

    def ready():
        steps = [
            line.split()
            for line in shell("scontrol", "listpids", fields(job)["JobId"], check=False).stdout.splitlines()[1:]
        ]
        ranks = [pid for pid, _, step, rank, _ in steps if step == "0" or (step.isdigit() and rank != "-")]
        return ranks and all(map(handles_usr1, ranks))

    wait_for(ready)


def resume_when_requeued(job):
    wait_for(lambda: fields(job)["JobState"] == "PENDING" and fields(job)["Restarts"] == "1")
    time.sleep(3)  # slurmd refuses a job that starts in the second in which it was killed
    shell("scontrol", "update", f"job={job}", "StartTime=now")  # or Slurm would hold it for two minutes


def write_job(paths):
    Path("job.toml").write_text(JOB.format(paths=paths))


def assert_equals_a_plain_run(output):
    shell("hpcstoch", "run", "job.toml", "-o", "plain.h5")
    assert read(Path(output)).complete
    assert read(Path(output)).rows == read(Path("plain.h5")).rows


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    assert "ClusterName=test" in Path(os.environ["SLURM_CONF"]).read_text(), "run these through .ci/with-slurm"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    write_job(2000)
    yield
    shell("scancel", "--me")


def test_an_mpi_job_of_so_many_ranks_per_node():
    job = shell("sbatch", "--parsable", "--ntasks-per-node=3", SCRIPTS / "run.sbatch", "job.toml", "out.h5")
    assert ending(job) == "COMPLETED", logs()
    assert "3 ranks" in logs()
    assert_equals_a_plain_run("out.h5")


def test_ranks_that_believe_they_are_alone_are_refused(monkeypatch):
    monkeypatch.setenv("SLURM_MPI_TYPE", "none")
    job = shell("sbatch", "--parsable", "--ntasks=2", SCRIPTS / "run.sbatch", "job.toml", "out.h5")
    assert ending(job) == "FAILED"
    assert fields(job)["ExitCode"] == "2:0" and "--mpi" in logs()
    assert not Path("out.h5").exists()


def test_a_job_is_requeued_at_the_wall_time_but_not_when_cancelled():
    write_job(10**8)
    job = shell("sbatch", "--parsable", "--ntasks=1", "--time=2", SCRIPTS / "run.sbatch", "job.toml", "out.h5")
    resume_when_requeued(job)
    wait_until_computing(job)
    shell("scancel", job)
    assert ending(job) == "CANCELLED"
    assert logs().count("requeueing job") == 1


def test_an_array_whose_gather_waits_for_a_requeued_shard_of_two_ranks():
    write_job(300_000)
    array, gather = shell(SCRIPTS / "array.sh", "job.toml", "out.h5", "2", "--ntasks=2", "--export=NONE").split()[1::2]
    wait_until_computing(f"{array}_1")
    shell("scancel", "--signal=USR1", f"{array}_1")
    resume_when_requeued(f"{array}_1")
    assert fields(gather)["JobState"] == "PENDING"
    assert ending(gather) == "COMPLETED", logs()
    assert_equals_a_plain_run("out.h5")


def test_submit_again_after_a_shard_has_failed():
    name = """it's "$HOME" `id` 5%j #1"""
    Path(name).mkdir()
    output = f"{name}/{name}.h5"
    submit = ("hpcstoch", "submit", "job.toml", "-o", output, "--shards=3", "--partition=other", "--time=10")

    _, gather = re.findall(r"as job (\d+)", shell(*submit, "--setup=[[ $SLURM_ARRAY_TASK_ID != 1 ]]"))
    assert ending(gather) == "FAILED"
    assert fields(gather)["Partition"] == "other"
    assert shell("squeue", "--states=all", "--noheader", f"--jobs={gather}", "--format=%j") == f"{name}-gather"
    assert "missing shards: 1 " in Path(f"{output}.slurm/{gather}-gather.log").read_text()

    report = shell(*submit, "--sbatch=--begin=now+3600")
    assert "shards 1 of 3" in report
    array, gather = re.findall(r"as job (\d+)", report)
    twice = shell(*submit, check=False)
    assert twice.returncode == 2 and f"scancel {array} {gather}" in twice.stderr
    for job in (array, gather):
        shell("scontrol", "update", f"job={job}", "StartTime=now")
    assert ending(gather) == "COMPLETED", logs()
    assert_equals_a_plain_run(output)
    assert "nothing to submit" in shell(*submit)


def test_the_environment_overrules_no_option_and_setup_reaches_the_ranks(monkeypatch):
    for name, value in {"PARTITION": "main", "ACCOUNT": "theirs", "TIMELIMIT": "99", "EXPORT": "NONE"}.items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    options = ("-pother", "-Aours", "-t10", "--ranks-per-node=2", "--setup=export PYTHONPROFILEIMPORTTIME=1")
    (job,) = re.findall(r"as job (\d+)", shell("hpcstoch", "submit", "job.toml", *options))
    assert ending(job) == "COMPLETED", logs()
    assert [fields(job)[name] for name in ("Partition", "Account", "TimeLimit")] == ["other", "ours", "00:10:00"]
    assert "2 ranks" in logs() and logs().count(" hpcstoch.batch.run\n") == 2


def test_a_parent_jobs_memory_does_not_clash_with_the_jobs_own(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1")
    job = shell("sbatch", "--parsable", "--mem=1", SCRIPTS / "run.sbatch", "job.toml", "out.h5")
    assert ending(job) == "COMPLETED", logs()


def test_sbatch_options_that_print_no_job_number():
    said = shell("hpcstoch", "submit", "job.toml", "--shards=2", "--sbatch=--test-only")
    assert said.count("to start at") == 2 and not shell("squeue", "--noheader")
    (job,) = re.findall(r"as job (\d+)", shell("hpcstoch", "submit", "job.toml", "--sbatch=--quiet"))
    assert ending(job) == "COMPLETED", logs()


@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_commands_in_an_interactive_shell_and_jobs_submitted_from_it(plugin):
    lines = [
        "hpcstoch run job.toml -o out.h5 --shard 0/2",
        f"sbatch --wait --array=1 {SCRIPTS}/run.sbatch HPCSTOCH_SHARDS=2 job.toml out.h5",
        "sbatch --wait --wrap 'hpcstoch gather out.h5'",
        "SLURM_OVERLAP=1 mpiexec -n 2 hpcstoch run job.toml -o two.h5 2>two.txt",
    ]
    keyboard, terminal = pty.openpty()
    with open("shell.log", "w") as log:
        screen = subprocess.Popen(["cat"], stdin=keyboard, stdout=log, stderr=subprocess.DEVNULL)
    command = ["srun", f"--mpi={plugin}", "-n2", "--pty", "bash", "--norc"]
    session = subprocess.Popen(command, stdin=terminal, stdout=terminal, stderr=terminal)
    try:
        wait_for(lambda: "bash-" in logs())
        os.write(keyboard, f"{' && '.join(lines)}; echo $? >s; mv s status\n".encode())
        wait_for(Path("status").exists)
    finally:
        shell("scancel", "--me")
        for process in (session, screen):
            process.kill()
            process.wait()
        os.close(keyboard), os.close(terminal)
    assert Path("status").read_text() == "0\n", logs()
    assert "2 ranks" in Path("two.txt").read_text() and read(Path("out.h5")).rows == read(Path("two.h5")).rows


def test_the_sites_default_plugin_is_used_if_it_works(tmp_path, monkeypatch):
    (tmp_path / "slurm.conf").write_text(Path(os.environ["SLURM_CONF"]).read_text() + "MpiDefault=pmi2\n")
    ask = ("salloc", "--quiet", "-n2", "hpcstoch", "doctor", "--launcher")
    assert shell(*ask).split() == ["srun", "--mpi=pmi2"]
    monkeypatch.setenv("SLURM_CONF", str(tmp_path / "slurm.conf"))
    assert shell(*ask).split() == ["srun"]


def test_open_mpi_where_slurm_cannot_load_pmix():
    """Debian's Slurm lists the plugin, but lacks the library behind it."""
    hpcstoch = (os.environ["OPEN_MPI_PYTHON"], "-m", "hpcstoch")
    assert re.search(r"PROBLEM Slurm .*can not load PMIx", shell(*hpcstoch, "doctor", check=False).stdout)
    (job,) = re.findall(r"as job (\d+)", shell(*hpcstoch, "submit", "job.toml", "-n2"))
    assert ending(job) == "COMPLETED", logs()
    assert "2 ranks" in logs()


def test_doctor_under_srun():
    plugin = shell("hpcstoch", "doctor", "--plugin")
    assert "3 in one communicator" in shell(*shlex.split(f"srun --mpi={plugin} -n 3 hpcstoch doctor"))
