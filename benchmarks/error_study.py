"""Do TEBD's error bars cover the truth? Seeded jobs: small ones against `exact`, long chains against other methods.

Usage: python -m benchmarks.error_study [SMALL JOBS [LONG JOBS [FIRST SEED]]]
"""

import sys
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.random_jobs import Job, long_job, small_job
from benchmarks.timing import report
from hpcstoch.exact.solver import Exact
from hpcstoch.jobfile import load
from hpcstoch.model.problem import Problem
from hpcstoch.observables.observable import kind_of
from hpcstoch.planning.protocol import solve
from hpcstoch.planning.rows import Row

FIRST_SEED = 40_000  # the margins and the witnesses were chosen with seeds below it


@dataclass(frozen=True)
class Outcome:
    job: Job
    row: Row
    reported: float
    true: float  # the distance from the truth, less the truth's own error

    @property
    def capped(self) -> bool:
        return "max_chi" in self.job.settings["solver"]

    @property
    def tolerance(self) -> float:
        return float(self.job.settings["solver"]["tolerance"])

    @property
    def shortfall(self) -> float:
        return self.true / max(self.reported, 1e-300)


def _number(problem: Problem, row: Row) -> tuple[float, float]:
    """The value and error that a tolerance is about; NaN where there is none."""
    log = kind_of(problem.observables[row.observable]).logarithmic
    value, error = np.array((row.log_value, row.log_error) if log else (row.value, row.error), dtype=float)
    return value, error


def truths_of(job: Job, problem: Problem) -> dict[tuple, tuple[float, float]]:
    """The true value and its error, by observable, time and place."""
    if job.truth is None:
        rows = [row for row in solve(problem, Exact()) if row.reliable]
        return {(row.observable, row.time, row.at): _number(problem, row) for row in rows}
    return {
        (name, problem.times[-1], at if np.ndim(values) else None): (value, job.known_to)
        for name, values in job.truth().items()
        for at, value in enumerate(np.atleast_1d(values))
    }


def outcomes_of(job: Job) -> list[Outcome]:
    """One for each row whose truth is known."""
    (point,) = load(job.settings).points
    truths, outcomes = truths_of(job, point.problem), []
    for row in solve(point.problem, point.solver):
        truth, known_to = truths.get((row.observable, row.time, row.at), (np.nan, 0.0))
        if np.isfinite(truth):
            value, error = _number(point.problem, row)
            off = max(abs(value - truth) - known_to, 0.0) if np.isfinite(value) else np.inf
            outcomes.append(Outcome(job, row, error if np.isfinite(error) else np.inf, off))
    return outcomes


def summary(outcomes: list[Outcome]) -> dict[str, float]:
    def percent(cases: Iterable[bool]) -> float:
        return 100 * float(np.mean(list(cases) or [False]))

    unflagged, capped = [o for o in outcomes if o.row.reliable], [o for o in outcomes if o.capped]
    return {
        "covered": percent(o.shortfall <= 1 for o in unflagged),
        "covered alone": percent(o.shortfall <= 1 for o in unflagged if o.row.at is None),
        "worst": max(o.shortfall for o in unflagged),
        "flagged": percent(not o.row.reliable for o in outcomes if not o.capped),
        "flagged alone": percent(not o.row.reliable for o in outcomes if not o.capped and o.row.at is None),
        "needless": percent(not o.row.reliable for o in capped if 10 * o.true <= o.tolerance),
        "outside": percent(o.true > o.tolerance for o in capped),
    }


def main(small: int = 300, long: int = 360, first: int = FIRST_SEED) -> None:
    for title, make, count in (("small lattices", small_job, small), ("long chains", long_job, long)):
        with threadpool_limits(1):
            jobs = [outcomes_of(make(seed)) for seed in range(first, first + count)]
        outcomes = [outcome for some in jobs for outcome in some]
        if not outcomes:
            continue
        found, alone = summary(outcomes), sum(o.row.at is None for o in outcomes)
        judged = f"{sum(map(bool, jobs))} of {count} jobs had a truth"
        print(f"\n{title}: {judged}; {len(outcomes)} rows, {alone} of them single numbers")
        report("unflagged rows whose error covers the truth, %", found["covered"], at_least=99.5)
        report("  of single numbers", found["covered alone"])
        report("largest true error over the reported one, unflagged", found["worst"], at_most=10)
        report("flagged without a cap, %", found["flagged"], at_most=5)
        report("  of single numbers", found["flagged alone"])
        if any(outcome.capped for outcome in outcomes):
            report("truly outside the tolerance with a cap, %", found["outside"])
            report("flagged with a cap though 10x inside the tolerance, %", found["needless"])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
