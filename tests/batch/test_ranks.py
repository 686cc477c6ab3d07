"""Real processes under mpiexec."""

import signal
import subprocess
import sys

import pytest

from hpcstoch.batch.launcher import launched
from hpcstoch.store import results
from tests.desk import ROOT, RUN, TIMEOUT, expected_driver, mpiexec, numbers, wait_for


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_tests_that_run_inside_mpi(ranks):
    pytest_ = [
        "-m",
        "mpi4py",
        "-m",
        "pytest",
        "-xq",
        "--with-mpi",
        "-p",
        "no:cacheprovider",
        "-p",
        "no:hypothesispytest",
    ]
    command = [*mpiexec(ranks), sys.executable, *pytest_, "tests/mpi"]
    done = subprocess.run(command, cwd=ROOT, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks and "skipped" not in done.stdout


def test_a_signal_to_one_rank_stops_all_and_other_ranks_resume(desk):
    assert desk.launch(*RUN, ranks=3, TOY_KILL="walk-5-0 1 10", TOY_SLEEP=0.05).status == 75
    assert desk.launch(*RUN, ranks=2).status == 0
    assert len(desk.slices()) == 18
    assert numbers(desk.output) == desk.reference()
    assert results.read(desk.output).attributes["driver"] == expected_driver(2)


def test_a_signal_to_the_launcher_stops_the_run(desk):
    process = desk.start(*RUN, "--set", "solver.slices=2000", ranks=2, TOY_SLEEP=0.05)
    wait_for(lambda: len({pid for *_, pid in desk.slices(clear=False)}) == 2)
    process.send_signal(signal.SIGUSR1)
    done = desk.finish(process)
    assert done.status == 75 and done.err.count("stopped by SIGUSR1") == 1
    assert len(list(desk.work.glob("*.checkpoint"))) == 2


@pytest.mark.parametrize("fault", [("--set", "lattice.sise=4"), ("--shard",)])
def test_bad_input_is_reported_once(desk, fault):
    done = desk.launch(*RUN, *fault, ranks=2)
    own = done.err.partition("-" * 70)[0]  # Open MPI's launcher adds a banner
    assert done.status == 2 and own.count("\n") == done.err.count("hpcstoch: ") == 1


def test_processes_that_believe_they_are_alone_are_refused(desk):
    done = desk.launch(*RUN, SLURM_STEP_NUM_TASKS=4, SLURM_PROCID=0)
    assert done.status == 2 and "4 processes were started" in done.err
    assert not desk.slices() and not desk.work.exists()


def test_one_process_loads_neither_mpi_nor_what_it_does_not_use(desk):
    done = desk.launch(*RUN, SLURM_NTASKS=4, PYTHONPROFILEIMPORTTIME=1)
    assert done.status == 0
    imported = {line.split("|")[-1].strip() for line in done.err.splitlines()}
    assert "h5py" in imported and not imported & {"mpi4py.MPI", "xarray", "matplotlib", "rich", "numba"}


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, None),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "3"}, (4, 3)),
        ({"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0", "PMI_SIZE": "8", "PMI_RANK": "5"}, (8, 5)),
        ({"PALS_RANKID": "2"}, (None, 2)),
        ({"PMI_SIZE": "8", "PMI_RANK": "5", "HPCSTOCH_NO_MPI": "1"}, None),
    ],
)
def test_what_launchers_leave_in_the_environment(monkeypatch, environment, expected):
    monkeypatch.setattr("os.environ", environment)
    assert (launched() and launched()[1:]) == expected
