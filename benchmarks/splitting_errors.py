"""How often splitting's errors hold: python -m benchmarks.splitting_errors [JOBS] [FIRST SEED] [TOLERANCE]."""

import math
import sys
import time

import numpy as np

from benchmarks.rare_jobs import Case, Job, case
from benchmarks.timing import report
from hpcstoch import jobfile
from hpcstoch.planning.protocol import solve
from hpcstoch.planning.rows import Row


def rows_of(job: Job, seed: int = 0, **solver: object) -> list[Row]:
    (point,) = jobfile.load({**job, "seed": seed, "solver": solver}).points
    return solve(point.problem, point.solver)


def logarithm(row: Row) -> tuple[float, float]:
    """Of a time or a chance, or of −ln survival; with its error."""
    if row.log_value is None or row.log_error is None or (row.time is not None and row.log_value >= 0):
        return math.nan, math.nan
    if row.time is None:
        return row.log_value, row.log_error
    return math.log(-row.log_value), row.log_error / -row.log_value


def truth_of(known: Case) -> list[float]:
    return known.truth or [logarithm(row)[0] for row in rows_of(known.job, method="exact", tolerance=1e-12)]


def main(jobs: int = 200, first: int = 0, tolerance: float = 0.1) -> None:
    misses = []
    flagged = 0
    for seed in range(first, first + jobs):
        family, known = case(seed)
        began = time.process_time()
        row = rows_of(known.job, seed, method="splitting", tolerance=tolerance)[-1]
        seconds = time.process_time() - began
        log, error = logarithm(row)
        truth = truth_of(known)[-1]
        flagged += not row.reliable
        if row.reliable and not math.isnan(truth):  # a survival within rounding of 1 has no truth from `exact`
            misses.append((log - truth) / error)
        kind = known.job["observables"]["X"]["kind"]
        figures = f"{truth:9.3f} {log:9.3f} ± {error:.3f} {(log - truth) / error:5.1f} {seconds:5.1f} s"
        print(f"{seed:5} {family:18} {kind:20} {figures} {row.note}", flush=True)
    sizes = np.abs(misses)
    detail = f"{(sizes <= 2).sum()} of {len(sizes)}; mean miss {np.mean(misses):+.2f}"
    report("unflagged rows within two errors, %", 100 * float(np.mean(sizes <= 2)), detail, at_least=93)
    report("the largest miss, in errors", float(sizes.max()), at_most=5)
    report("flagged rows, %", 100 * flagged / jobs, f"{flagged} of {jobs}", at_most=5)


if __name__ == "__main__":
    main(*(kind(text) for kind, text in zip((int, int, float), sys.argv[1:], strict=False)))
