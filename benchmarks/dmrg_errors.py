"""Do the errors of `dmrg` cover the truth? Random small systems, half of them with too small a `max_chi`.

python -m benchmarks.dmrg_errors [jobs] [first seed]
"""

import sys
from typing import Any

import numpy as np

from benchmarks.timing import report
from hpcstoch.jobfile import load
from hpcstoch.planning.protocol import drive, solve
from hpcstoch.solvers.exact.long_time import long_time_rows

KINDS = ("scgf", "stationary_rate", "rate_function", "stationary_profile")


def random_model(rng: np.random.Generator, size: int, ring: bool) -> tuple[dict[str, Any], str]:
    """A [model] table, and a count to bias."""
    ends = {} if ring else {name: rng.uniform(0.1, 1.2) for name in ("enter_left", "exit_right")}
    patterns = [rng.integers(2, size=(2, width)).tolist() for width in rng.integers(1, 4, size=6)]
    jumps = {f"j{n}": {"from": a, "to": b, "rate": rng.uniform(0.05, 2)} for n, (a, b) in enumerate(patterns) if a != b}
    models: list[tuple[dict[str, Any], str]] = [
        ({"kind": "east", "c": rng.uniform(0.15, 0.5)}, "activity"),
        ({"kind": "fredrickson_andersen", "c": rng.uniform(0.1, 0.5)}, "activity"),
        ({"kind": "asep", "right": 1.0, "left": rng.choice([0.0, 0.4, 1.0]), **ends}, "current"),
        (
            {"kind": "contact", "infection": rng.uniform(0.5, 3), "recovery": 1.0, "spontaneous": 0.01 * ring},
            "activity",
        ),
        ({"kind": "ising", "coupling": rng.uniform(-1.2, 1.2), "bias": rng.normal(0, 0.2, size).tolist()}, "activity"),
        ({"kind": "rules", "states": [0, 1], "jumps": jumps}, "activity"),
    ]
    return models[rng.integers(len(models))]


def random_job(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    size, ring = int(rng.integers(10, 14)), bool(rng.integers(2))
    model, count = random_model(rng, size, ring)
    s = float(rng.choice([-1, 0, 1], p=[0.4, 0.1, 0.5]) * 10 ** rng.uniform(-2.5, 0.2))
    kinds = [kind for kind in KINDS if rng.random() < 0.5] or ["scgf"]
    return {
        "lattice": {"kind": "chain", "size": size, "boundary": "periodic" if ring else "open"},
        "model": model,
        "initial": {"kind": "fixed", "configuration": [1, 0, 0], "repeat": True} if model["kind"] != "ising" else {},
        "observables": {kind: {"kind": kind, "count": count, "s": s} for kind in kinds},
        "solver": {"method": "dmrg", "tolerance": 10 ** rng.uniform(-8, -3), "max_chi": 12 if seed % 2 else 200},
    }


def compare(seed: int) -> list[tuple[bool, float]]:
    """For each row, whether it is reliable, and its true error over its reported one."""
    (point,) = load(random_job(seed)).points
    pairs = zip(solve(point.problem, point.solver), drive(long_time_rows(point.problem)), strict=True)
    return [
        (row.reliable, abs(row.value - truth.value) / (row.error + truth.error + 1e-300))
        for row, truth in pairs
        if row.value is not None and row.error is not None and truth.value is not None and truth.error is not None
    ]


def main() -> None:
    jobs, first = (int(word) for word in [*sys.argv[1:], *["20", "0"][len(sys.argv) - 1 :]])
    found = [np.reshape(compare(seed), (-1, 2)) for seed in range(first, first + jobs)]
    reliable, ratios = np.concatenate(found).T
    uncapped = np.concatenate(found[first % 2 :: 2])[:, 0]
    unflagged = ratios[reliable > 0]
    report("unflagged rows whose error covers the truth, %", 100 * np.mean(unflagged <= 1), f"of {len(unflagged)}", 99)
    report("worst true error over reported error, unflagged", unflagged.max(), at_most=10)
    report("rows flagged without a cap on chi, %", 100 * (1 - uncapped.mean()), f"of {len(uncapped)}")


if __name__ == "__main__":
    main()
