"""Runs of units that build on others, killed at every write and twice more, and then resumed on two ranks."""

import itertools
import os
import random
import signal
import subprocess
import sys

from tests.desk import ROOT, TIMEOUT, mpiexec, numbers

SETTINGS = ("lattice.size=3", "solver.slices=2", "solver.rounds=2", "solver.chained=true")
OPTIONS = tuple(word for setting in SETTINGS for word in ("--set", setting))
RESUME = f"""
import sys, hpcstoch
from tests import toy
sys.modules[toy.MODULE] = toy.SOLVER_MODULE
sys.exit(max(hpcstoch.run("job.toml", output, {SETTINGS}).status for output in sys.argv[1:]))
"""


def killed_at(desk, output, write, torn):
    """Whether a run got as far as this write, which it does not finish. A torn one leaves half of its bytes."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    writes = itertools.count()

    def fatal(function):
        def call(*arguments):
            if next(writes) == write:
                if torn and function.__name__ == "pwrite":
                    descriptor, data, offset = arguments
                    function(descriptor, data[: len(data) // 2], offset)
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments)

        return call

    try:
        os.pwrite, os.replace, os.unlink = map(fatal, (os.pwrite, os.replace, os.unlink))
        desk.call("run", "job.toml", "-o", output, *OPTIONS, "--checkpoint-every", "1e-9")
    finally:
        os._exit(0)


def test_three_kills_and_then_two_ranks_give_the_same_numbers(desk, monkeypatch):
    expected = desk.reference(*OPTIONS)
    outputs = []
    for write in itertools.count():
        chance = random.Random(write)
        outputs.append(f"{write}.h5")
        if not killed_at(desk, outputs[-1], write, torn=chance.random() < 0.5):
            break
        for _ in range(2):
            killed_at(desk, outputs[-1], chance.randrange(8), torn=chance.random() < 0.5)
    assert len(outputs) > 20
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    command = [*mpiexec(2), sys.executable, "-c", RESUME, *outputs]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0, done.stderr
    assert all(numbers(output) == expected for output in outputs) and not list(desk.folder.glob("*.work"))
