"""The guided sampler's time on jobs/square.toml, and its growth with the lattice at a fixed error a site.

python -m benchmarks.guided [BASELINE.py]

The baseline is any script whose last line of output is its own CPU seconds for the same job.
"""

import resource
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.timing import report
from hpcstoch import jobfile
from hpcstoch.planning.protocol import solve

JOB = Path(__file__).parents[1] / "jobs" / "square.toml"
ERROR_PER_SITE = 0.001 / 32**2  # fine enough that 256 x 256 needs more than the fewest populations


def seconds(side: int, tolerance: float) -> tuple[float, str]:
    """CPU time, learning and pilots included."""
    (point,) = jobfile.load(JOB, [f"lattice.size=[{side},{side}]", f"solver.tolerance={tolerance}"]).points
    start = time.process_time()
    (row,) = solve(point.problem, point.solver)
    spent = time.process_time() - start
    return (
        spent,
        f"{spent:.1f} s for {row.log_value:.3f} ± {row.log_error:.3f}, {row.details['paths']:.0f} paths {row.note}",
    )


def main(baseline: str | None) -> None:
    seconds(16, 1.0)  # compiles
    own, detail = seconds(64, 0.02)
    report("64 x 64 to 0.02, seconds", own, detail)
    if baseline:
        other = float(
            subprocess.run([sys.executable, baseline], capture_output=True, text=True, check=True).stdout.split()[-1]
        )
        report("the same over the baseline's", own / other, f"baseline {other:.1f} s", at_most=0.5)
    (small, first), (large, second) = (seconds(side, ERROR_PER_SITE * side**2) for side in (32, 256))
    report("256 x 256 over 32 x 32, at one error a site", large / small, f"{first}; {second}", at_most=1)
    report("peak memory, GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, at_most=1)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else None)
