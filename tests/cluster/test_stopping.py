"""Stopping within a slice that will not end, under launchers too, and what a platform without signals is told."""

import os
import signal
import subprocess
import sys

import pytest

from hpcstoch.batch import stopping
from tests.desk import ROOT, RUN, TIMEOUT, is_open_mpi, kill, numbers, wait_for

OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": 1, "OMPI_COMM_WORLD_RANK": 0}
LONG = ("--set", "solver.slices=50", "--checkpoint-every", "1h")


def under_way(desk):
    """The processes that have finished a slice, and are in the middle of another."""
    return {pid for _, number, pid in desk.slices(clear=False) if number}


def test_the_state_before_a_long_slice_is_saved_without_waiting_for_its_end(desk):
    process = desk.start(*RUN, *LONG, TOY_HANG=3, **OPEN_MPI)
    wait_for(lambda: len(desk.slices(clear=False)) == 4)
    process.send_signal(signal.SIGTERM)
    wait_for(lambda: list(desk.work.glob("*.checkpoint")))
    kill([process.pid])
    desk.finish(process)
    label = desk.slices()[0][0]
    assert desk.run(*LONG).status == 0
    assert label not in desk.units()
    assert numbers(desk.output) == desk.reference(*LONG)


@pytest.mark.parametrize("ranks", [0, 2])
def test_a_slice_that_never_ends_is_given_up_and_those_before_it_are_kept(desk, ranks):
    process = desk.start(*RUN, *LONG, ranks=ranks, TOY_HANG=1)
    wait_for(lambda: len(under_way(desk)) == max(ranks, 1))
    process.send_signal(signal.SIGUSR1)
    done = desk.finish(process)
    assert done.status == 75 and "Traceback" not in done.err
    begun = set(desk.units())
    assert desk.run(*LONG).status == 0 and begun.isdisjoint(desk.units())
    assert numbers(desk.output) == desk.reference(*LONG)


def test_a_script_returns_and_exits_though_a_slice_never_ends(desk):
    script = "import sys, hpcstoch; from tests import toy; sys.modules[toy.MODULE] = toy.SOLVER_MODULE; "
    script += "sys.exit(hpcstoch.run('job.toml', 'out.h5', walltime=1e-9).status)"
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "TOY_HANG": "0"}
    assert subprocess.run([sys.executable, "-c", script], env=environment, timeout=TIMEOUT).returncode == 75


def test_slices_longer_than_the_wall_time_still_get_the_job_done(desk, monkeypatch):
    monkeypatch.setattr("hpcstoch.batch.worker.GRACE_SECONDS", 0.0)
    job = ("--set", "lattice.size=3", "--set", "solver.blocks=1", "--set", "solver.slices=2")
    runs = [desk.run(*job, "--walltime", "1e-9", TOY_SLEEP=0.4) for _ in range(4)]
    assert [done.status for done in runs] == [75, 75, 75, 0]
    assert ["no slice of work ended" in done.err for done in runs] == [True, False, True, False]
    assert numbers(desk.output) == desk.reference(*job) and not desk.work.exists()


def test_a_signal_ends_a_slow_start(desk, monkeypatch):
    monkeypatch.setattr(stopping, "GRACE_SECONDS", 0.0)
    done = desk.run("--set", "lattice.size=3", TOY_CHECK=0.5, TOY_KILL="check 0 15")
    assert done.status == 75 and "SIGTERM while starting" in done.err and not desk.work.exists()


def test_a_run_whose_launcher_is_terminated_resumes_to_the_same_numbers(desk):
    """Whether a rank saves within Open MPI's quarter of a second depends on the load, so that is not asked."""
    process = desk.start(*RUN, *LONG, ranks=2, TOY_SLEEP=0.6)
    wait_for(lambda: len(under_way(desk)) == 2)
    process.send_signal(signal.SIGTERM)
    desk.finish(process)
    assert is_open_mpi() or len(list(desk.work.glob("*.checkpoint"))) == 2
    assert desk.run(*LONG).status == 0
    assert numbers(desk.output) == desk.reference(*LONG)


def test_another_platform_gets_a_message():
    windows = "import sys, runpy, hpcstoch; sys.platform = 'win32'; sys.modules['fcntl'] = None; "
    command, library = (
        subprocess.run([sys.executable, "-c", windows + code], capture_output=True, text=True)
        for code in ("runpy.run_module('hpcstoch', run_name='__main__')", "hpcstoch.load")
    )
    assert command.returncode == 2 and command.stderr.count("\n") == 1 and "WSL" in command.stderr
    assert "InputError: win32: hpcstoch needs Linux" in library.stderr
