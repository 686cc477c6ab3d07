"""Do the errors of `dmrg` cover the truth? Random small systems against `exact`, and hard long chains against theory.

python -m benchmarks.dmrg_errors [small jobs] [long jobs] [first seed]

Tolerances run from 1e-1 to 1e-8. Every fourth small job has too small a `max_chi`. Seeds below 10,000 are for tuning.
"""

import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks import dmrg_truths as known
from benchmarks.timing import report
from hpcstoch.jobfile import load
from hpcstoch.planning.protocol import solve
from hpcstoch.planning.rows import Row

Table = dict[str, Any]
Truths = dict[str, Any]  # by observable: a number, or one for each site
DEFAULTS = (119, 35, 10_000)
KNOWN_TO = 1e-13  # the rounding of the theory's numbers, relative to them or to 1


class Compared(NamedTuple):
    reliable: bool
    ratio: float  # the true error over the reported one; NaN if either is unknown
    capped: bool


def random_rules(rng: np.random.Generator, d: int) -> Table:
    patterns = [rng.integers(d, size=(2, width)).tolist() for width in rng.integers(1, 4, size=3 * d)]
    patterns += [[[z], [(z + 1) % d]] for z in range(d) if rng.random() < 0.5]
    jumps = {
        f"j{n}": {"from": a, "to": b, "rate": 10 ** rng.uniform(-1.5, 0.3)}
        for n, (a, b) in enumerate(patterns)
        if a != b
    }
    return {"kind": "rules", "states": list(range(d)), "jumps": jumps}


def random_model(rng: np.random.Generator, size: int, ring: bool) -> tuple[Table, list[str]]:
    """A [model] table, and the counts that may be biased."""
    ends = {} if ring else {name: rng.uniform(0.1, 1.2) for name in ("enter_left", "exit_right")}
    spins = {"coupling": rng.uniform(-1.2, 2.5), "bias": rng.normal(0, 0.2, size).tolist()}
    baths = {
        "temperature": rng.choice([0.7, 2.0], size).tolist(),
        "dynamics": str(rng.choice(["glauber", "metropolis"])),
    }
    models: list[tuple[Table, list[str]]] = [
        ({"kind": "east", "c": rng.uniform(0.1, 0.5)}, ["activity"]),
        ({"kind": "fredrickson_andersen", "c": rng.uniform(0.1, 0.5)}, ["activity"]),
        (
            {"kind": "asep", "right": 1.0, "left": rng.choice([0.0, 0.4, 1.0, 3.0, 10.0]), **ends},
            ["current", "activity"],
        ),
        (
            {"kind": "contact", "infection": rng.uniform(0.5, 3), "recovery": 1.0, "spontaneous": 0.01 * ring},
            ["activity"],
        ),
        ({"kind": "ising", **spins}, ["activity"]),
        ({"kind": "ising", **spins, **baths}, ["activity", "heat", "entropy"]),
        (random_rules(rng, 2), ["activity"]),
        ({"kind": "potts", "q": 3, "coupling": rng.uniform(-1, 3), "bias": rng.normal(0, 0.2)}, ["activity"]),
        (random_rules(rng, 3), ["activity"]),
    ]
    return models[rng.integers(len(models))]


def small_job(seed: int) -> Table:
    rng = np.random.default_rng(seed)
    size, ring = int(rng.integers(8, 12)), rng.random() < 0.35
    choice = rng.random()
    size = min(size, 9) if choice < 0.32 else size  # cumulants and gaps take several vectors
    model, counts = random_model(rng, size, ring)
    size = 6 if model.get("q") or len(model.get("states", ())) == 3 else size
    s = float(rng.choice([-1, 0, 1], p=[0.35, 0.3, 0.35]) * 10 ** rng.uniform(-2.5, 0.2))
    tilt = {"count": str(rng.choice(counts)), "s": s} | ({"sites": [0, 1, 2]} if rng.random() < 0.2 else {})
    kinds = [kind for kind in ("scgf", "stationary_rate", "rate_function", "stationary_profile") if rng.random() < 0.5]
    observables = {kind: {"kind": kind, **tilt} for kind in kinds or ["stationary_profile"]}
    if choice < 0.2:
        observables = {"cumulant": {"kind": "stationary_cumulant", "order": int(rng.integers(2, 5)), **tilt}}
    elif choice < 0.32:
        observables = {"gap": {"kind": "spectral_gap"}}
    elif choice < 0.8 and model["kind"] == "contact" and not ring:
        observables = {kind: {"kind": kind} for kind in ("decay_rate", "quasi_stationary_profile")}
    start = {} if model["kind"] in ("ising", "potts") else {"kind": "fixed", "configuration": [1, 0, 0], "repeat": True}
    solver = {"method": "dmrg", "tolerance": 10 ** rng.uniform(-8, -1)} | ({} if seed % 4 else {"max_chi": 12})
    lattice = {"kind": "chain", "size": size, "boundary": "periodic" if ring else "open"}
    return {"lattice": lattice, "model": model, "initial": start, "observables": observables, "solver": solver}


def cold_equilibrium(rng: np.random.Generator) -> tuple[Table, Truths]:
    size = int(rng.integers(100, 401))
    couplings, biases = rng.uniform(1, 2, size - 1) * rng.uniform(1.5, 10), rng.normal(0.002, 0.02, size)
    model = {"kind": "ising", "coupling": couplings.tolist(), "bias": biases.tolist()}
    return _chain(size, model, p={"kind": "stationary_profile"}), {"p": known.ising_profile(couplings, biases)}


def metastable_phases(rng: np.random.Generator) -> tuple[Table, Truths]:
    """A bias on the heat of one bath changes no profile, but makes the solver find the phases' weights by sweeps."""
    size, coupling = int(rng.integers(40, 61)), rng.uniform(2.0, 5.0)
    biases = rng.normal(rng.uniform(0, 0.05), 0.02, size)
    model, profile = {"kind": "ising", "coupling": coupling, "bias": biases.tolist()}, {"count": "heat", "s": 0.3}
    job = _chain(size, model, p={"kind": "stationary_profile", **profile})
    return job, {"p": known.ising_profile(np.full(size - 1, coupling), biases)}


def cold_gap(rng: np.random.Generator) -> tuple[Table, Truths]:
    size = int(rng.integers(40, 61))
    couplings = rng.uniform(0.7, 1.3, size - 1) * rng.uniform(1.0, 3.0)
    job = _chain(size, {"kind": "ising", "coupling": couplings.tolist()}, g={"kind": "spectral_gap"})
    return job, {"g": known.glauber_gap(couplings, np.ones(size))}


def cold_ring(rng: np.random.Generator) -> tuple[Table, Truths]:
    """Its two ordered phases are tied, which θ and x must not mind."""
    size, coupling, s = int(rng.integers(40, 51)), rng.uniform(1.0, 2.5), 10 ** rng.uniform(-1, 0)
    tilt, (theta, rate, *_) = {"count": "activity", "s": float(s)}, known.glauber_ring_cumulants(size, coupling, s)
    job = _chain(
        size, {"kind": "ising", "coupling": coupling}, t={"kind": "scgf", **tilt}, x={"kind": "stationary_rate", **tilt}
    )
    job["lattice"]["boundary"] = "periodic"
    return job, {"t": theta, "x": rate}


def two_cold_baths(rng: np.random.Generator) -> tuple[Table, Truths]:
    size = 40
    betas = np.where(np.arange(size) < size // 2, rng.uniform(1.5, 3.0), rng.uniform(0.8, 1.5))
    job = _chain(size, {"kind": "ising", "beta": betas.tolist()}, x={"kind": "stationary_rate", "count": "activity"})
    job["initial"] = {"kind": "fixed", "configuration": [1], "repeat": True}
    return job, {"x": known.glauber_activity(np.ones(size - 1), betas)}


def wandering_shock(rng: np.random.Generator) -> tuple[Table, Truths]:
    """On and near the line where a dilute and a dense phase coexist."""
    enter = rng.uniform(0.1, 0.3)
    return _asep(40, float(rng.choice([0.0, 0.2])), enter, enter * rng.choice([1.0, 1.02, 0.9]))


def reverse_bias(rng: np.random.Generator) -> tuple[Table, Truths]:
    """Particles are pushed against their bias, so the wall between full and empty moves exponentially slowly."""
    return _asep(40, rng.uniform(1.1, 1.4), rng.uniform(0.3, 1.0), rng.uniform(0.3, 1.0))


# The last ones take ten times as long as the first, and so come less often.
FAMILIES: list[Callable[[np.random.Generator], tuple[Table, Truths]]] = [
    *[cold_equilibrium, metastable_phases, cold_gap] * 3,
    *[metastable_phases, cold_ring, cold_ring, two_cold_baths, two_cold_baths, wandering_shock, reverse_bias],
]


def _asep(size: int, left: float, enter: float, leave: float) -> tuple[Table, Truths]:
    model = {"kind": "asep", "right": 1.0, "left": left, "enter_left": enter, "exit_right": leave}
    job = _chain(size, model, x={"kind": "stationary_rate", "count": "exits"}, p={"kind": "stationary_profile"})
    return job, dict(zip("xp", known.asep_steady_state(size, left, enter, leave), strict=True))


def _chain(size: int, model: Table, **observables: Table) -> Table:
    return {"lattice": {"kind": "chain", "size": size}, "model": model, "observables": observables}


def long_job(seed: int) -> tuple[Table, Truths]:
    rng = np.random.default_rng(seed)
    job, truths = FAMILIES[seed % len(FAMILIES)](rng)
    return job | {"solver": {"method": "dmrg", "tolerance": 10 ** rng.uniform(-8, -1)}}, truths


def rows_of(job: Table) -> list[Row]:
    (point,) = load(job).points
    return solve(point.problem, point.solver)


def compare(seed: int, long: bool) -> list[Compared]:
    """One entry for each row. Rows that `exact` flags too, such as those of a tie, have no truth and are left out."""
    truths: list[tuple[Any, Any]]
    if long:
        job, values = long_job(seed)
        truths = [(x, KNOWN_TO * max(abs(x), 1)) for name in job["observables"] for x in np.atleast_1d(values[name])]
    else:
        job = small_job(seed)
        exact = rows_of(job | {"solver": {"method": "exact"}})
        truths = [(row.value, row.error) if row.reliable else (None, None) for row in exact]
    compared = []
    for row, (truth, margin) in zip(rows_of(job), truths, strict=True):
        if truth is not None:
            ratio = math.nan if row.error is None else abs(row.value - truth) / (row.error + margin + 1e-300)
            compared.append(Compared(row.reliable, ratio, "max_chi" in job["solver"]))
    return compared


def summarise(what: str, rows: list[Compared]) -> None:
    ratios = np.array([row.ratio for row in rows if row.reliable])
    uncapped = [row.reliable for row in rows if not row.capped]
    report(f"{what}: unflagged rows whose error covers, %", 100 * np.mean(ratios <= 1), f"of {len(ratios)}", 99.5)
    report(f"{what}: worst true over reported error", ratios.max(), at_most=10)
    report(f"{what}: rows flagged without a cap, %", 100 * (1 - np.mean(uncapped)), f"of {len(uncapped)}", at_most=5)


def main() -> None:
    small, long, first = (*map(int, sys.argv[1:]), *DEFAULTS[len(sys.argv) - 1 :])
    found: dict[bool, list[Compared]] = {False: [], True: []}
    for is_long, count in ((False, small), (True, long)):
        for seed in range(first, first + count):
            began, rows = time.process_time(), compare(seed, is_long)
            worst = max((row.ratio for row in rows if row.reliable), default=0.0)
            name = FAMILIES[seed % len(FAMILIES)].__name__ if is_long else small_job(seed)["model"]["kind"]
            flagged = f"{sum(not row.reliable for row in rows)} of {len(rows)} flagged"
            print(f"{seed} {name}: worst {worst:.2g}, {flagged}, {time.process_time() - began:.1f} s", file=sys.stderr)
            found[is_long] += rows
    for what, rows in (("small", found[False]), ("long", found[True]), ("all", found[False] + found[True])):
        if rows:
            summarise(what, rows)


if __name__ == "__main__":
    main()
