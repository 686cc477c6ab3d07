"""Whether the errors of `guided`, and of `kmc`, are true: seeded jobs of every model, a quarter of them metastable.

python -m benchmarks.guided_errors [JOBS [FIRST]]

Truth is from `exact` on small lattices; on large ones from `tebd`, `dmrg`, `trg` by Jarzynski's equality, and Crooks'
relation, by which ⟨e^{−kβW}⟩ of a reversal of the bias is the same at k and 1 − k.
"""

import math
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.timing import report
from hpcstoch import jobfile
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.protocol import solve
from hpcstoch.planning.rows import Row

Table = dict[str, Any]
Rng = np.random.Generator
Job = tuple[Table, Table]  # its tables, and those that change to give its truth
FIRST_SEED = 3000  # the flags and the guides were tuned with seeds below it
EXACT: Table = {"solver": {"method": "exact"}}
SOLVERS = {"guided": {"method": "guided", "tolerance": 0.1, "max_paths": 200_000}, "kmc": {"method": "kmc"}}


def _torus(*sides: int) -> Table:
    return {"kind": "square", "size": list(sides), "boundary": "periodic"}


def _small(rng: Rng, most: int = 10) -> Table:
    pairs = [[a, b] for a in range(most) for b in range(a) if b == a - 1 or rng.random() < 0.25]
    chain: Table = {"kind": "chain", "size": most, "boundary": str(rng.choice(["open", "periodic"]))}
    square: Table = {
        "kind": "square",
        "size": [most // 3, 3],
        "boundary": "periodic" if most > 8 and rng.random() < 0.5 else "open",
    }
    return [chain, square, {"kind": "graph", "size": most, "edges": pairs}][rng.integers(3)]


def _ramp(rng: Rng, first: float, last: float) -> Table:
    return {"ramp": str(rng.choice(["tanh", "linear"])), "from": first, "to": last}


def _job(lattice: Table, model: Table, tau: float, observable: Table, start: Table | None = None) -> Table:
    tables = {"lattice": lattice, "model": model, "time": {"tau": tau}, "observables": {"x": observable}}
    return tables | ({"initial": start} if start else {})


def thermal(rng: Rng) -> Job:
    potts = rng.random() < 0.3
    coupling = {"random": "normal", "std": 0.5} if rng.random() < 0.3 else rng.uniform(-0.5, 0.5)
    model: Table = (
        {"kind": "potts", "q": 3}
        if potts
        else {"kind": "ising", "dynamics": str(rng.choice(["glauber", "metropolis"]))}
    )
    model |= {"coupling": coupling, "bias": _ramp(rng, *rng.uniform(-1, 1, 2))}
    observables: list[Table] = [
        {"kind": "exp_work", "k": rng.uniform(-1, 3)},
        {"kind": "exp_work", "k": rng.uniform(-1, 2), "given": {"site": 1, "state": 1}},
        {"kind": "exp_magnetization", "a": rng.uniform(-1.5, 1.5)},
        {"kind": "exp_count", "count": "heat", "s": rng.uniform(-0.3, 0.8)},
    ]
    observable = observables[rng.integers(4)]
    return _job(_small(rng, 6 if potts else 10), model, rng.uniform(0.5, 6), observable), EXACT


def rules(rng: Rng) -> Job:
    chain = {"kind": "chain", "size": 10}
    choices: list[tuple[Table, Table]] = [
        (_small(rng), {"kind": "east", "c": _ramp(rng, *rng.uniform(0.2, 0.6, 2))}),
        (chain, {"kind": "fredrickson_andersen", "c": rng.uniform(0.2, 0.6), "constraint": "any"}),
        (
            chain,
            {
                "kind": "asep",
                "right": 1.0,
                "left": rng.random(),
                "enter_left": rng.random(),
                "exit_right": rng.random(),
            },
        ),
        (_small(rng), {"kind": "contact", "infection": rng.uniform(0.2, 1), "spontaneous": 0.05}),
    ]
    lattice, model = choices[rng.integers(4)]
    observable = [
        {"kind": "exp_count", "count": "activity", "s": rng.uniform(-0.7, 0.7)},
        {"kind": "exp_integral", "integral": "magnetization", "s": rng.uniform(-0.5, 0.5)},
        {"kind": "exp_magnetization", "a": rng.uniform(-2, 2)},
    ][rng.integers(3)]
    return _job(lattice, model, rng.uniform(1, 6), observable, {"kind": "product", "density": 0.5}), EXACT


def large(rng: Rng) -> Job:
    side, bias, tau = int(rng.choice([8, 12, 16])), rng.uniform(0.1, 0.5), rng.uniform(1, 5)
    model = {"kind": "ising", "coupling": rng.uniform(0.1, 0.35), "bias": _ramp(rng, -bias, bias)}
    work: Table = {"kind": "exp_work", "k": rng.uniform(-0.5, 2)}
    chain = {"kind": "chain", "size": 5 * side}
    match rng.integers(4):
        case 0:
            return _job(chain, model | {"coupling": rng.uniform(0.3, 1)}, tau, work), {
                "solver": {"method": "tebd", "tolerance": 1e-4}
            }
        case 1:
            model["bias"] = _ramp(rng, rng.uniform(-0.2, 0.2), bias)
            return _job(_torus(side, side), model, tau, work | {"k": 1}), {
                "solver": {"method": "trg", "tolerance": 1e-4}
            }
        case 2:
            mirror = {"observables": {"x": work | {"k": 1 - work["k"]}}, "solver": SOLVERS["guided"]}
            return _job(_torus(side, side), model, tau, work), mirror
    scgf = {"kind": "scgf", "count": "activity", "s": rng.uniform(-0.5, -0.05)}
    east = _job(chain | {"size": 2 * side}, {"kind": "east", "c": 0.5}, 1.0, scgf)
    return east, {"solver": {"method": "dmrg", "tolerance": 1e-5}}


def metastable(rng: Rng) -> Job:
    cold, bias = {"kind": "ising", "coupling": rng.uniform(0.6, 1.5)}, rng.uniform(0.1, 0.8)
    match rng.integers(4):
        case 0:
            gain = [
                {"kind": "exp_magnetization", "a": rng.uniform(0.5, 2)},
                {"kind": "exp_integral", "integral": "magnetization", "s": -rng.uniform(0.02, 0.1)},
            ]
            return _job(
                _torus(3, 4),
                cold | {"bias": bias / 3},
                rng.uniform(10, 50),
                gain[rng.integers(2)],
                {"configuration": -1},
            ), EXACT
        case 1:
            work = {"kind": "exp_work", "k": rng.uniform(0.3, 1.5)}
            return _job(_torus(3, 4), cold | {"bias": _ramp(rng, -bias, bias)}, rng.uniform(2, 10), work), EXACT
        case 2:
            side, model = (
                int(rng.integers(5, 9)),
                {"kind": "ising", "coupling": rng.uniform(0.45, 0.6), "bias": _ramp(rng, -bias, bias)},
            )
            return _job(_torus(side, side), model, rng.uniform(2, 10), {"kind": "exp_work", "k": 1}), {
                "solver": {"method": "trg"}
            }
    epidemic, dies = (
        {"kind": "contact", "infection": rng.uniform(2, 6)},
        {"kind": "exp_magnetization", "a": -rng.uniform(2, 10)},
    )
    return _job(_small(rng), epidemic, rng.uniform(3, 15), dies, {"configuration": 1}), EXACT


FAMILIES: tuple[Callable[[Rng], Job], ...] = (thermal, rules, large, metastable)


def _row(settings: Table) -> Row:
    (point,) = jobfile.load(settings).points
    return solve(point.problem, point.solver)[0]


def deviation(row: Row, truth: Row) -> float:
    """In standard errors; of the logarithm, where the row has a time."""
    value, error = ("log_value", "log_error") if row.time is not None else ("value", "error")
    return (getattr(row, value) - getattr(truth, value)) / (
        math.hypot(getattr(row, error), getattr(truth, error) or 0) + 1e-12
    )


def main(jobs: int = 200, first: int = FIRST_SEED) -> None:
    found: dict[tuple[str, bool], list[float]] = defaultdict(list)  # NaN for a flagged row
    for seed in range(first, first + jobs):
        family, start = FAMILIES[seed % len(FAMILIES)], time.process_time()
        tables, changes = family(np.random.default_rng(seed))
        truth, said = _row(tables | changes | {"seed": seed + 10**6}), []
        for method, solver in SOLVERS.items() if truth.reliable else ():
            try:
                row = _row(tables | {"solver": solver, "seed": seed})
            except InputError:
                continue
            found[method, family is metastable].append(deviation(row, truth) if row.reliable else math.nan)
            said.append(f"{method} {found[method, family is metastable][-1]:6.2f}")
        print(f"{seed:4} {family.__name__:11}", *said, f"{time.process_time() - start:.1f} s", flush=True)
    for method in SOLVERS:
        tame, slow = np.array(found[method, False]), np.array(found[method, True])
        kept = np.abs(np.concatenate([tame, slow]))
        kept, own = kept[np.isfinite(kept)], method == "guided"
        report(
            f"{method}: unflagged rows within two errors, %", 100 * np.mean(kept <= 2), f"of {len(kept)}", at_least=93
        )
        report(f"{method}: the farthest, in errors", kept.max(), at_most=5)
        report(
            f"{method}: flagged among the tame, %",
            100 * np.isnan(tame).mean(),
            f"of {len(tame)}",
            at_most=10 if own else None,
        )
        report(f"{method}: flagged among the metastable, %", 100 * np.isnan(slow).mean(), f"of {len(slow)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
