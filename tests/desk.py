"""Running hpcstoch as a user does: in this process for speed, or as real processes under mpiexec."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import h5py
import pytest

from hpcstoch.cli import execute
from hpcstoch.store import results

ROOT = Path(__file__).parent.parent
TIMEOUT = 600  # only a hang should reach it, even while kernels compile on a busy machine
JOB = """
[lattice]
kind = "chain"
size = 3

[model]
kind = "ising"

[observables]
M = { kind = "magnetization" }

[solver]
method = "dmrg"
blocks = 2
slices = 3
samples = 4

[sweep]
"lattice.size" = [3, 4, 5]
"""
RUN = ("run", "job.toml", "-o", "out.h5")


class Done(NamedTuple):
    status: int
    out: str
    err: str


def mpiexec(ranks):
    found = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if not found:
        pytest.skip("there is no mpiexec")
    return [found, "-n", str(ranks)]


def is_open_mpi():
    return "Open MPI" in subprocess.run([mpiexec(1)[0], "--version"], capture_output=True, text=True).stdout


def numbers(path):
    """Everything in a result that must not depend on how it was run."""
    result = results.read(path)
    samples = [results.read_samples(path, point) for point in range(len(result.points))]
    return result.rows, result.history, [{n: (a.shape, a.tobytes()) for n, a in some.items()} for some in samples]


def expected_driver(ranks):
    assert h5py.get_config().mpi or not os.environ.get("HPCSTOCH_TEST_PARALLEL_HDF5")
    return "mpio" if h5py.get_config().mpi and ranks > 1 else "serial"


def descendants(pid):
    children = []
    for task in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            children += map(int, task.read_text().split())
    return [process for child in children for process in (child, *descendants(child))]


def kill(pids):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def wait_for(condition):
    give_up = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < give_up
        time.sleep(0.01)


class Desk:
    def __init__(self, folder, monkeypatch, capsys):
        self.folder, self.output, self.work = folder, folder / "out.h5", folder / "out.h5.work"
        self._monkeypatch, self._capsys = monkeypatch, capsys
        self._log, self._started = folder / "slices.log", []
        (folder / "job.toml").write_text(JOB)
        monkeypatch.setenv("TOY_LOG", str(self._log))
        monkeypatch.delenv("SLURM_JOB_ID", raising=False)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._started:
            if process.poll() is None:
                kill([process.pid, *descendants(process.pid)])
                process.communicate()

    def call(self, *arguments, **environment):
        """Run a command in this process."""
        with self._monkeypatch.context() as patch:
            for name, value in environment.items():
                patch.setenv(name, str(value))
            status = execute(list(map(str, arguments)))
        return Done(status, *self._capsys.readouterr())

    def run(self, *arguments, **environment):
        return self.call(*RUN, *arguments, **environment)

    def start(self, *arguments, ranks=0, **environment):
        """Start a command as a process of its own, under mpiexec if there are ranks."""
        command = [*(mpiexec(ranks) if ranks else ()), sys.executable, "-m", "tests.toy", *map(str, arguments)]
        env = {**os.environ, "PYTHONPATH": str(ROOT), **{name: str(value) for name, value in environment.items()}}
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self._started.append(subprocess.Popen(command, env=env, text=True, **pipes))
        return self._started[-1]

    def finish(self, process):
        out, err = process.communicate(timeout=TIMEOUT)
        # Open MPI's launcher sometimes says this of a rank that it has itself just ended.
        return Done(process.returncode, out, re.sub(r"(?m)^\[\S+\] PMIX ERROR: PMIX_ERR_UNREACH.*\n", "", err))

    def launch(self, *arguments, ranks=0, **environment):
        return self.finish(self.start(*arguments, ranks=ranks, **environment))

    def reference(self, *arguments):
        """The numbers from one uninterrupted process."""
        assert self.call("run", "job.toml", "-o", "reference.h5", *arguments, TOY_LOG="").status == 0
        found = numbers("reference.h5")
        os.unlink("reference.h5")
        return found

    def status(self):
        return json.loads(self.call("status", self.output, "--format", "json").out)

    def slices(self, clear=True):
        """The (label, slice, process) of each slice begun since the last call."""
        lines = self._log.read_text().splitlines() if self._log.exists() else []
        if clear:
            self._log.unlink(missing_ok=True)
        return [(label, int(number), int(pid)) for label, number, pid in map(str.split, lines)]

    def units(self):
        """The labels of the units begun afresh since the last call, in order."""
        return [label for label, number, _ in self.slices() if number == 0]
