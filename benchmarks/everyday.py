"""Whole TEBD jobs of the everyday kind, against the first release: CPU seconds of `hpcstoch.run`, imports included."""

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
    "<exp(-2W)> of 200 spins": (_quench({"kind": "exp_work", "k": 2}, 1e-6), None),
    "<M> of 200 spins": (_quench({"kind": "magnetization"}, 1e-6), 2),
    "<W> of 200 spins": (_quench({"kind": "work_mean"}, 1e-6), 12),
    "variance of W of 200 spins": (_quench({"kind": "work_variance"}, 1e-3), 6),
    "<W> and its variance of ten disordered chains": (_DISORDER, 3),
}
_RUN = """
import hpcstoch, tempfile, time
with tempfile.TemporaryDirectory() as folder:
    assert all(row["reliable"] for row in hpcstoch.run({job!r}, folder + "/out.h5").rows)
print(time.process_time())
"""


def seconds(job: dict[str, Any], source: Path) -> float:
    return float(output_of(_RUN.format(job=job), source).split()[-1])


def main() -> None:
    with first_release() as old:
        if old is None:
            print("this copy has no history, and so no first release to compare with")
            return
        # This compiles the kernels of every χ, with derivatives and without.
        warm = _quench({"kind": "work_variance"}, 1e-6) | {"lattice": {"kind": "chain", "size": 12}}
        warm["observables"] |= {"M": {"kind": "magnetization"}, "W": {"kind": "work_mean"}}
        for source in (old, PRESENT):
            seconds(warm, source)
        for name, (job, target) in JOBS.items():
            then, now = seconds(job, old), seconds(job, PRESENT)
            report(f"{name}: first release over this", then / now, f"{now:.2f} s against {then:.2f} s", at_least=target)


if __name__ == "__main__":
    main()
