"""What is saved when a launcher kills its ranks soon after SIGTERM, and what a platform without signals is told."""

import signal
import subprocess
import sys

from tests.desk import RUN, is_open_mpi, kill, numbers, wait_for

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
