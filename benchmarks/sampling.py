"""The time for one sampled path beside a C yardstick, and memory against the number of paths.

python -m benchmarks.sampling
"""

import ctypes
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.timing import fastest, report
from hpcstoch.model.cell import SQUARE
from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.library.spins import ising
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Gibbs, Process
from hpcstoch.model.quantities import MAGNETIZATION, Work
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.montecarlo.plain.units import PathBlock
from hpcstoch.montecarlo.starts.draws import make_starts
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.observables.kinds import Mean
from hpcstoch.planning.protocol import complete, solve

TAU = 10.0
RAMP = Curve.tanh(TAU)
MEMORY_JOB = """
[lattice]
kind = "chain"
size = 2
[model]
kind = "ising"
bias = { ramp = "linear", from = 0.0, to = 1.0 }
[time]
tau = 0.1
[observables]
x = { kind = "exp_work", k = 1 }
[solver]
method = "kmc"
"""


def quench(lattice: Lattice) -> Problem:
    model = ising(Parameter.constant(1.0), Parameter.ramp(0.0, 1.0, RAMP))
    return Problem(Process(lattice, model, Gibbs()), (TAU,), {"W": Mean(Work()), "M": Mean(MAGNETIZATION)})


def yardstick(process: Process, paths: int, steps: int, folder: str) -> Callable[[], np.ndarray]:
    """A function that gives the work of `paths` paths from the C program, from starts drawn beforehand."""
    square = int(process.lattice.axes == 2)
    library, source = Path(folder, f"yardstick{square}.so"), Path(__file__).with_name("yardstick.c")
    flags = ["-O3", "-march=native", "-shared", "-fPIC", f"-DSQUARE={square}", f"-DSTEPS={steps}"]
    subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", library], check=True)
    sample = ctypes.CDLL(str(library)).sample

    stream, source_of_starts = new_stream(0, process, "yardstick"), make_starts(process, 0, None)
    starts = 2 * source_of_starts.draw(paths, stream, source_of_starts.begin(stream)).astype(np.int8) - 1
    field = RAMP((np.arange(steps) + 0.5) * TAU / steps)
    chance_up = ((2**32 - 1) / (1 + np.exp(-2 * (field[:, None] + np.arange(-4, 5))))).astype(np.uint32)
    rises = np.diff(field, prepend=0.0, append=1.0)

    def run() -> np.ndarray:
        work = np.empty(paths)
        sample(stream.ctypes, paths, starts.ctypes, chance_up.ctypes, rises.ctypes, work.ctypes)
        return work

    return run


def compare(name: str, lattice: Lattice, paths: int, steps: int, target: float) -> None:
    """Ours is a whole block as a job runs it: equilibrium starts, paths and statistics."""
    problem = quench(lattice)
    block = PathBlock(Kmc().ensemble(problem), 0, paths)
    with tempfile.TemporaryDirectory() as folder:
        theirs = yardstick(problem.process, paths, steps, folder)
        work, row = theirs(), solve(problem, Kmc(paths))[0]
        assert row.value is not None and row.error is not None
        # The yardstick's staircase and even clock bias it a little.
        if abs(row.value - work.mean()) > 5 * np.hypot(row.error, work.std() / np.sqrt(paths)) + 0.01 * work.std():
            raise SystemExit(f"{name}: the mean work is {row.value} here and {work.mean()} by the yardstick")
        ours, reference = (1e6 * t / paths for t in fastest(lambda: complete(block), theirs, repeats=15))
    report(
        f"a path on {name}, over the C yardstick's",
        ours / reference,
        f"{ours:.1f} and {reference:.1f} us",
        None,
        target,
    )


def peak_megabytes(paths: int) -> float:
    """Of the command itself, on a path so short that 10⁸ of them take about half a minute."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job.toml")
        job.write_text(f"{MEMORY_JOB}paths = {paths}\n")
        command = [sys.executable, "-m", "hpcstoch", "run", str(job), "-o", f"{folder}/out.h5"]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"the job of {paths} paths ended with status {process.returncode}")
    return usage.ru_maxrss / 1024


def main() -> None:
    peak_megabytes(1000)  # compiling takes more memory than sampling
    few, many = peak_megabytes(10**6), peak_megabytes(10**8)  # first, for a child's peak begins at its parent's size
    report("peak memory for 1e8 paths, over that for 1e6", many / few, f"{many:.0f} and {few:.0f} MB", at_most=1.05)
    speed()
    if platform.machine() == "x86_64":  # Numba's target is fixed when it is imported
        code = "from benchmarks.sampling import chain; chain('the chain with AVX2 only')"
        avx2 = os.environ | {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
        subprocess.run([sys.executable, "-c", code], env=avx2, check=True)


def chain(name: str) -> None:
    compare(name, Lattice.chain(200), 8192, 100, 2.0)


def speed() -> None:
    chain("the 200-spin chain")
    compare("64 x 64 at beta J = 1", Lattice.of(SQUARE, (64, 64), periodic=True), 1024, 160, 1 / 3)


if __name__ == "__main__":
    main()
