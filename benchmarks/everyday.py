"""Whole TEBD jobs of the everyday kind, against the first release: CPU seconds of `hpcstoch.run`, imports included.

Usage: python -m benchmarks.everyday [NUMBER OF A JOB, FROM 1 ...]
"""

import os
import sys
from pathlib import Path
from typing import Any

from benchmarks.first_release import PRESENT, first_release, output_of
from benchmarks.timing import report


def _quench(observable: dict[str, Any], tolerance: float) -> dict[str, Any]:
    """The paper's, of 200 spins."""
    return {
        "lattice": {"kind": "chain", "size": 200},
        "model": {"kind": "ising", "bias": {"ramp": "tanh", "from": 0.0, "to": 1.0}},
        "time": {"tau": 10.0},
        "observables": {"x": observable},
        "solver": {"method": "tebd", "tolerance": tolerance},
    }


_FIELDS = {end: {"random": "normal", "mean": mean, "std": 0.5} for end, mean in (("from", -1), ("to", 1))}
_DISORDER = {
    "lattice": {"kind": "chain", "size": 30},
    "model": {"kind": "ising", "bias": {"ramp": "linear"} | _FIELDS},
    "time": {"tau": 5.0},
    "observables": {"W": {"kind": "work_mean"}, "V": {"kind": "work_variance"}},
    "solver": {"method": "tebd", "tolerance": 1e-2},
    "sweep": {"model.disorder_seed": list(range(10))},
}
JOBS = {  # each with the speed-up that it is meant to have
    "<exp(-2W)> of 200 spins": (_quench({"kind": "exp_work", "k": 2}, 1e-6), 1),
    "<M> of 200 spins": (_quench({"kind": "magnetization"}, 1e-6), 2),
    "<W> of 200 spins": (_quench({"kind": "work_mean"}, 1e-6), 12),
    "variance of W of 200 spins": (_quench({"kind": "work_variance"}, 1e-3), 6),
    "<W> and its variance of ten disordered chains": (_DISORDER, 3),
}
_PATIENCE, _MOST_TURNS = 20.0, 5  # a job is run again, for its least time, until one of these is spent
_RUN = """
import hpcstoch, tempfile, time
for _ in range({runs}):
    start = time.process_time() * ({runs} > 1)
    with tempfile.TemporaryDirectory() as folder:
        assert all(row["reliable"] for row in hpcstoch.run({job!r}, folder + "/out.h5").rows)
    print(time.process_time() - start)
    hpcstoch.tensor.tebd.kept.KEPT.clear()
"""


def seconds(job: dict[str, Any], source: Path, runs: int = 1) -> float:
    """Of a fresh process. With several runs in it, the least: that of a job whose imports are done."""
    return min(map(float, output_of(_RUN.format(job=job, runs=runs), source).split()[-runs:]))


def compare(name: str, job: dict[str, Any], old: Path, target: float, runs: int = 1) -> None:
    then: list[float] = []
    now: list[float] = []
    for _ in range(_MOST_TURNS):
        for times, source in ((then, old), (now, PRESENT)):
            if sum(times) * runs < _PATIENCE:
                times.append(seconds(job, source, runs))
    detail = f"{min(now):.2f} s against {min(then):.2f} s"
    report(f"{name}: first release over this", min(then) / min(now), detail, at_least=target)


def main(*chosen: int) -> None:
    with first_release() as old:
        if old is None:
            print("this copy has no history, and so no first release to compare with")
            return
        os.environ["PYTHONPYCACHEPREFIX"] = str(old / "bytecode")  # an installed package does not compile its source
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        # This compiles the kernels of every χ, with derivatives and without.
        warm = _quench({"kind": "work_variance"}, 1e-6) | {"lattice": {"kind": "chain", "size": 12}}
        warm["observables"] |= {"M": {"kind": "magnetization"}, "W": {"kind": "work_mean"}}
        for source in (old, PRESENT):
            seconds(warm, source)
        for number, (name, (job, target)) in enumerate(JOBS.items(), 1):
            if number in chosen or not chosen:
                compare(name, job, old, target)
                if number == 1:  # starting Python takes most of its time
                    compare("  without the imports", job, old, target, runs=6)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
