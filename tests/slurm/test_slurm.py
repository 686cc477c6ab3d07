"""The scripts of slurm/ as they stand, and `hpcstoch submit`, on a real Slurm. Run by .ci/with-slurm."""

import os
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


def wait_for(condition, seconds=180):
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
            status = Path(f"/proc/{pid}/status").read_text()
        except OSError:
            return False
        return "Name:\tsrun" not in status and int(re.search(r"SigCgt:\s*(\w+)", status)[1], 16) >> 9 & 1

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


def test_an_mpi_job():
    job = shell("sbatch", "--parsable", SCRIPTS / "run.sbatch", "job.toml", "out.h5")
    assert ending(job) == "COMPLETED", logs()
    assert "4 ranks" in logs()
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
    array, gather = shell(SCRIPTS / "array.sh", "job.toml", "out.h5", "2", "--ntasks=2").split()[1::2]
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


def test_doctor_under_srun():
    plugin = shell("hpcstoch", "doctor", "--plugin")
    assert "3 in one communicator" in shell(*shlex.split(f"srun --mpi={plugin} -n 3 hpcstoch doctor"))
