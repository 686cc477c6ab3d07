"""Two ranks against one, and the scheduler's cost per unit. Needs two idle cores.

Both sides of a ratio run in one MPI run with the kernels loaded, and are timed on the wall clock from reading the
job to the written result. Starting Python and MPI is paid once at any number of ranks, and is reported on its own.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from benchmarks.timing import report
from hpcstoch import jobfile
from hpcstoch.batch.launcher import THREAD_VARIABLES
from hpcstoch.batch.options import RunOptions
from hpcstoch.batch.run import run
from hpcstoch.batch.world import World, connect
from hpcstoch.model.problem import Problem
from hpcstoch.planning.protocol import Answer, Arrays, Rounds, Slice, Solver, Unit
from hpcstoch.planning.rows import Row
from hpcstoch.tensor.tebd.kept import KEPT

REPEATS = 2  # the two sides take turns, and each counts its quickest, when its kernels are loaded
QUENCH = {
    "lattice": {"kind": "chain", "size": 200},
    "model": {"kind": "ising", "bias": {"ramp": "tanh", "from": 0.0, "to": 1.0}},
    "time": {"tau": 10.0},
    "observables": {"exp_2W": {"kind": "exp_work", "k": 2}},
    "solver": {"method": "tebd", "tolerance": 1e-6},
}
RANDOM = {"random": "normal", "std": 0.5}
DISORDER = {
    "lattice": {"kind": "chain", "size": 30},
    "model": {"kind": "ising", "bias": {"ramp": "linear", "from": {**RANDOM, "mean": -1}, "to": {**RANDOM, "mean": 1}}},
    "time": {"tau": 5.0},
    "observables": {"W": {"kind": "work_mean"}, "V": {"kind": "work_variance"}},
    "solver": {"method": "tebd", "tolerance": 1e-2},
}
UNEVEN = {"lattice.size": [10, 20, 50, 100], "time.tau": [0.3, 1.0, 3.0, 10.0]}
JOBS: dict[str, dict[str, Any]] = {
    "an uneven sweep": {**QUENCH, "solver": {"method": "tebd", "chi": 24, "dt": 0.05}, "sweep": UNEVEN},
    "a short sweep to a tolerance": {
        **QUENCH,
        "observables": {"exp_M": {"kind": "exp_magnetization"}},
        "sweep": {"lattice.size": [10, 20, 50, 200], "time.tau": [0.3, 1.0, 3.0]},
    },
    "a disorder sweep to a tolerance": {**DISORDER, "sweep": {"model.disorder_seed": list(range(20))}},
    "a kmc ensemble": {
        **QUENCH,
        "observables": {"M": {"kind": "magnetization"}},
        "solver": {"method": "kmc", "paths": 300_000},
    },
    "one work_density": {
        **QUENCH,
        "lattice": {"kind": "chain", "size": 50},
        "observables": {"p": {"kind": "work_density", "at": [-45.0, -12.0, 15.0], "width": 2.0}},
        "solver": {"method": "tebd", "tolerance": 1e-2},
    },
}


@dataclass(frozen=True, eq=False)
class Nothing(Unit):
    number: int
    label, cost, memory = "nothing", 1e-6, 0

    def advance(self, state: Arrays | None) -> Slice:
        return Slice({"sums": np.full(8, float(self.number))}, finished=True)


@dataclass(frozen=True)
class Idle(Solver):
    """Units that take no time, so that all the time is the batch layer's."""

    units: int
    rounds: int = 1

    def check(self, problem: Problem) -> None:
        pass

    def adaptive(self, problem: Problem) -> bool:
        return self.rounds > 1

    def plan(self, problem: Problem) -> Rounds[Answer]:
        for number in range(self.rounds):
            yield [Nothing(number * self.units + index) for index in range(self.units)]
        return Answer([Row("exp_2W", 10.0)])


class Timing(NamedTuple):
    wall: float
    in_units: float  # summed over ranks
    leading: float  # CPU seconds of the thread that schedules


def timed(world: World, ranks: int, load: Callable[[jobfile.Spread], jobfile.Job]) -> Timing:
    """Run a job afresh on all ranks, or on rank 0 while the other sleeps."""
    KEPT.clear()
    output = Path(world.share(tempfile.mkdtemp), "out.h5")
    start, leading = time.perf_counter(), time.thread_time()
    if ranks == 1:
        status = world.share(lambda: run(load, output, RunOptions(), World()))
    else:
        status = run(load, output, RunOptions(), world)
    wall, leading = time.perf_counter() - start, time.thread_time() - leading
    assert status == 0

    def collect() -> Timing:
        with h5py.File(output) as file:
            seconds = float(file["units/seconds"][()].sum())
        shutil.rmtree(output.parent)
        return Timing(wall, seconds, leading)

    return world.share(collect)


def speed_up(world: World, name: str) -> None:
    """The control is a whole copy of the job on each core at once, which shows what the cores themselves allow."""
    load = partial(jobfile.load, JOBS[name], (), warn=True)
    turns = [
        (timed(world, 1, load), timed(world, 2, load), max(world.each(partial(timed, World(), 1, load))))
        for _ in range(REPEATS)
    ]
    one, two, copies = (min(timings) for timings in zip(*turns, strict=True))
    busy, slowing = two.in_units / (2 * two.wall), two.in_units / one.in_units
    # A lone rank never idles, so the time that it spends outside units is that of the plans, the job and the result.
    detail = f"{one.wall:.1f} s and {two.wall:.1f} s; in units {one.in_units / one.wall:.1%} and {busy:.1%} of the time"
    detail += f"; units take {slowing:.2f}x as long"
    control = 2 * one.wall / copies.wall
    detail += f"; two separate copies gain {control:.2f}x"
    if world.root:
        report(f"2 ranks against 1, {name}", one.wall / two.wall, detail, at_least=round(min(1.9, 0.95 * control), 2))


def overhead(world: World) -> None:
    def idle(solver: Idle, ranks: int) -> Timing:
        job = jobfile.load(QUENCH)
        return timed(world, ranks, lambda _: replace(job, points=(replace(job.points[0], solver=solver),)))

    idle(Idle(10), 2)
    few, many = min(idle(Idle(10**4), 2) for _ in range(2)), idle(Idle(10**5), 2)
    alone, rounds = idle(Idle(10**4), 1), [idle(Idle(2, rounds=500), ranks) for ranks in (1, 2)]
    if world.root:
        report("ms per unit, 10^4 empty units on 2 ranks", few.wall / 10, at_most=2)
        report(
            "ms per unit, 10^5 empty units on 2 ranks", many.wall / 100, f"{many.wall / few.wall / 10:.2f}x", at_most=2
        )
        report("ms per unit, 10^4 empty units in one process", alone.wall / 10)
        report("ms of rank 0's scheduling thread per unit, at 10^5", many.leading / 100, "its limit on throughput")
        for ranks, timing in enumerate(rounds, start=1):
            report(f"ms per round of two empty units, {ranks} rank(s)", timing.wall * 2)


def measure(parts: list[str]) -> None:
    world = connect()
    for name in JOBS:
        if not parts or any(part in name for part in parts):
            speed_up(world, name)
    if not parts or "overhead" in parts:
        overhead(world)


def main(*parts: str) -> None:
    """The parts are sweep, kmc, work_density and overhead; by default all."""
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if mpiexec is None:
        sys.exit("this benchmark needs mpiexec; install hpcstoch[mpich]")
    environment = {**os.environ, **dict.fromkeys(THREAD_VARIABLES, "1")}
    launch = [mpiexec, "-n", "2", sys.executable, "-m", "mpi4py", "-c"]
    start = time.perf_counter()
    subprocess.run([*launch, "import benchmarks.scaling as s; s.connect()"], env=environment, check=True)
    report("seconds to start Python and MPI on 2 ranks", time.perf_counter() - start)
    code = f"import benchmarks.scaling as s; s.measure({list(parts)})"
    subprocess.run([*launch, code], env=environment, check=True, cwd=Path(__file__).parent.parent)


if __name__ == "__main__":
    main(*sys.argv[1:])
