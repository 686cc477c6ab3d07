"""Do TEBD's error bars cover the truth? Seeded random jobs, each checked by `exact`.

Usage: python -m benchmarks.error_study [JOBS [FIRST SEED]]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import report
from hpcstoch.measure import kinds
from hpcstoch.models.ising import ising
from hpcstoch.planning.protocol import solve
from hpcstoch.planning.rows import Row
from hpcstoch.problem.drive import Curve, Parameter
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.problem import Problem
from hpcstoch.problem.process import Gibbs, Process
from hpcstoch.solvers.exact.solver import Exact
from hpcstoch.solvers.tebd.solver import Tebd


@dataclass(frozen=True)
class Outcome:
    seed: int
    row: Row
    capped: bool
    tolerance: float
    reported: float
    true: float  # the distance from `exact`


def random_job(seed: int, most_spins: int = 16) -> tuple[Problem, Tebd]:
    """A chain or ring with βJ up to 3 of either sign. Odd seeds cap χ so low that truncation matters."""
    rng = np.random.default_rng([2015, seed])
    lattice = Lattice("chain", (int(rng.integers(10, most_spins + 1)),), periodic=bool(rng.random() < 0.15))
    tau = float(10 ** rng.uniform(-0.5, 1))
    curve = Curve.tanh(tau) if rng.random() < 0.6 else Curve.linear(tau)
    coupling = rng.uniform(-3, 3, lattice.count(2) if rng.random() < 0.3 else 1)
    start = rng.uniform(-1.5, 1.5)
    end = -start if rng.random() < 0.35 else rng.uniform(-1.5, 1.5)
    field = rng.normal(0, 0.5, lattice.size) if rng.random() < 0.3 else 0.0
    model = ising(
        Parameter.ramp(coupling * (rng.uniform(-1, 1) if rng.random() < 0.25 else 1), coupling, curve),
        Parameter.ramp(start + field, end + field, curve),
        dynamics="metropolis" if rng.random() < 0.2 else "glauber",
    )
    pin = kinds.Pin(int(rng.integers(lattice.size)), int(rng.integers(2)))
    k, a = rng.uniform(-3, 5), rng.uniform(-3, 3)
    observables = {
        "work": kinds.Exponential(kinds.Work(), k),
        "work_given": kinds.Exponential(kinds.Work(), k, pin),
        "exp_M": kinds.ExpMagnetization(a),
        "M": kinds.Magnetization(),
    }
    times = (tau,) if rng.random() < 0.6 else tuple(sorted((tau, tau * rng.uniform(0.2, 1.5))))
    cap = int(rng.choice([2, 3, 4, 5, 6, 8])) * (1 + 2 * lattice.periodic)
    solver = Tebd(tolerance=float(10 ** rng.uniform(-8, -3)), max_chi=cap if seed % 2 else None)
    return Problem(Process(lattice, model, Gibbs()), times, observables), solver


def compare(seed: int, problem: Problem, solver: Tebd, truths: list[Row]) -> list[Outcome]:
    outcomes = []
    for row, truth in zip(solve(problem, solver), truths, strict=True):
        log = kinds.bounds_logarithm(problem.observables[row.observable])
        got, error, true = (
            (row.log_value, row.log_error, truth.log_value) if log else (row.value, row.error, truth.value)
        )
        assert truth.reliable and true is not None and solver.tolerance is not None
        off = np.inf if got is None else abs(got - true)
        outcomes.append(Outcome(seed, row, seed % 2 == 1, solver.tolerance, np.inf if error is None else error, off))
    return outcomes


def run_job(seed: int, most_spins: int = 16) -> list[Outcome]:
    problem, solver = random_job(seed, most_spins)
    with threadpool_limits(1):
        return compare(seed, problem, solver, solve(problem, Exact()))


def summary(outcomes: list[Outcome]) -> dict[str, float]:
    """`exact` is itself good to about 1e-11, so that much is forgiven."""
    unflagged = [o for o in outcomes if o.row.reliable]
    shortfalls = np.array([max(o.true - 1e-11, 0) / o.reported for o in unflagged])
    well_inside = [o for o in outcomes if o.capped and 10 * o.true <= o.tolerance]
    return {
        "covered": 100 * float(np.mean(shortfalls <= 1)),
        "worst": float(shortfalls.max()),
        "flagged": 100 * float(np.mean([not o.row.reliable for o in outcomes if not o.capped])),
        "needless": 100 * float(np.mean([not o.row.reliable for o in well_inside])),
        "capped": 100 * float(np.mean([o.true > o.tolerance for o in outcomes if o.capped])),
    }


def main(jobs: int = 300, first: int = 0) -> None:
    with ProcessPoolExecutor() as pool:
        outcomes = [outcome for some in pool.map(run_job, range(first, first + jobs)) for outcome in some]
    found = summary(outcomes)
    report("unflagged rows whose error covers the truth, %", found["covered"], f"{jobs} jobs, {len(outcomes)} rows", 99)
    report("largest true error over the reported one, unflagged", found["worst"], at_most=10)
    report("flagged without a cap, %", found["flagged"], at_most=5)
    report("flagged with a cap though 10x inside the tolerance, %", found["needless"], at_most=20)
    report("truly outside the tolerance with a cap, %", found["capped"])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
