"""Whole jobs of the everyday kind, against the previous release: CPU seconds of `hpcstoch.run` in a fresh process.

Usage: python -m benchmarks.everyday [NUMBER OF A JOB, FROM 1 ...]
"""

import math
import os
import sys
from pathlib import Path
from typing import Any

from benchmarks.dmrg import EAST_SWEEP
from benchmarks.previous_release import PRESENT, output_of, previous_release
from benchmarks.timing import report

Job = dict[str, Any]
_CHAIN = {"kind": "chain", "size": 200}
_TORUS = {"kind": "square", "size": [64, 64], "boundary": "periodic"}
_EXP_2W = {"kind": "exp_work", "k": 2}


def _quench(observable: Job, lattice: Job = _CHAIN, method: str = "tebd", **solver: float) -> Job:
    """The paper's."""
    return {
        "lattice": lattice,
        "model": {"kind": "ising", "bias": {"ramp": "tanh", "from": 0.0, "to": 1.0}},
        "time": {"tau": 10.0},
        "observables": {"x": observable},
        "solver": {"method": method, **solver},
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
_HOPS = [0.2 if edge == 25 else round(0.6 + 1.3 * (edge * (math.sqrt(5) - 1) / 2 % 1), 2) for edge in range(49)]
_SLOW_SITE = {
    "lattice": {"kind": "chain", "size": 50},
    "model": {"kind": "asep", "right": _HOPS, "enter_left": 0.5, "exit_right": 1.0},
    "observables": {"x": {"kind": "stationary_rate", "count": "exits"}},
    "solver": {"method": "dmrg", "tolerance": 1e-3},
}
_CRITICAL = {
    "lattice": _TORUS,
    "model": {"kind": "ising", "coupling": 0.44},
    "time": {"tau": 0.0},
    "observables": {"x": {"kind": "partition_function"}},
    "solver": {"method": "trg", "tolerance": 1e-3},
}
JOBS = {
    "tebd, <exp(-2W)> of 200 spins": _quench(_EXP_2W, tolerance=1e-6),
    "tebd, <M> of 200 spins": _quench({"kind": "magnetization"}, tolerance=1e-6),
    "tebd, <W> of 200 spins": _quench({"kind": "work_mean"}, tolerance=1e-6),
    "tebd, variance of W of 200 spins": _quench({"kind": "work_variance"}, tolerance=1e-3),
    "tebd, <W> and its variance of ten disordered chains": _DISORDER,
    "dmrg, the East chain at five tilts": EAST_SWEEP,
    "dmrg, the current of a TASEP with a slow bond": _SLOW_SITE,
    "exact, <exp(-2W)> of 16 spins": _quench(_EXP_2W, {"kind": "chain", "size": 16}, "exact"),
    "trg, ln Z of a critical 64 x 64 torus": _CRITICAL,
    "kmc, <W> of 200 spins": _quench({"kind": "work_mean"}, method="kmc", paths=200_000),
    "guided, <exp(-2W)> on 64 x 64": _quench(_EXP_2W, _TORUS, "guided", tolerance=0.02),
}
_TURNS = 3  # of which the first may compile kernels
_RUN = """
import hpcstoch, tempfile, time
with tempfile.TemporaryDirectory() as folder:
    assert all(row["reliable"] for row in hpcstoch.run({job!r}, folder + "/out.h5").rows)
print(time.process_time())
"""


def seconds(job: Job, source: Path) -> float:
    return float(output_of(_RUN.format(job=job), source).split()[-1])


def main(*chosen: int) -> None:
    with previous_release() as old:
        if old is None:
            print("this copy has no history, and so no earlier release to compare with")
            return
        os.environ["PYTHONPYCACHEPREFIX"] = str(old / "bytecode")  # an installed package does not compile its source
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        for number, (name, job) in enumerate(JOBS.items(), 1):
            if number in chosen or not chosen:
                turns = [(seconds(job, old), seconds(job, PRESENT)) for _ in range(_TURNS)]
                then, now = map(min, zip(*turns, strict=True))
                report(
                    f"{name}: over the previous release", now / then, f"{now:.2f} s against {then:.2f} s", at_most=1.1
                )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
