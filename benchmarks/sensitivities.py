"""All the derivatives of an observable by the model's constants, against the observable alone."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import fastest, report
from hpcstoch.jobfile import load
from hpcstoch.planning.protocol import solve
from hpcstoch.planning.rows import Row

# The states before and after, and the rate.
STEPS = {
    "adsorb": ("empty", "CO", 1.0),
    "desorb": ("CO", "empty", 0.5),
    "split": (["empty", "empty"], ["O", "O"], 0.5),
    "join": (["O", "O"], ["empty", "empty"], 0.1),
    "react": (["CO", "O"], ["CO2", "empty"], 1.0),
    "decompose": (["CO2", "empty"], ["CO", "O"], 0.1),
    "release": ("CO2", "empty", 2.0),
    "readsorb": ("empty", "CO2", 0.05),
    "strike": ("O", "CO2", 0.05),
    "hop_CO": (["CO", "empty"], ["empty", "CO"], 0.5),
    "hop_O": (["O", "empty"], ["empty", "O"], 0.1),
    "hop_CO2": (["CO2", "empty"], ["empty", "CO2"], 0.5),
}


def solved(job: dict, found: list[Row]) -> None:
    """From the job's tables on, so that reading the settings counts too."""
    (point,) = load(job).points
    found[:] = solve(point.problem, point.solver)


def with_gradients(job: dict, gradients: dict) -> dict:
    asked = {name: {"kind": "gradient", "of": "J", "by": by, "logarithmic": True} for name, by in gradients.items()}
    return job | {"observables": job["observables"] | asked}


def compare(what: str, job: dict, gradients: dict, repeats: int, at_most: float) -> None:
    """Scaling all rates scales the current, so the logarithmic derivatives add up to 1."""
    both = with_gradients(job, gradients)
    rows: list[Row] = []
    alone, together = fastest(partial(solved, job, []), partial(solved, both, rows), repeats=repeats)
    assert all(row.reliable for row in rows), {row.note for row in rows}
    total, error = np.array([(row.value, row.error) for row in rows if row.observable != "J"]).sum(axis=0)
    assert abs(total - 1) < 3 * error
    report(what, together / alone, f"{together:.1f} s; they add up to {total:.3f}", at_most=at_most)


def rate_constants() -> None:
    jumps = {name: {"from": old, "to": new, "rate": rate, "mirror": True} for name, (old, new, rate) in STEPS.items()}
    jumps["release"]["counts"] = {"product": 1}
    job = {
        "lattice": {"kind": "square", "size": [16, 16], "boundary": "periodic"},
        "model": {"kind": "rules", "states": ["empty", "CO", "O", "CO2"], "jumps": jumps},
        "initial": {"configuration": "empty"},
        "observables": {"J": {"kind": "stationary_rate", "count": "product"}},
        "solver": {"method": "kmc", "paths": 8000},
    }
    gradients = {name: f"model.jumps.{name}.rate" for name in STEPS}
    small = job | {"lattice": {"kind": "chain", "size": 4}, "solver": {"method": "kmc", "paths": 100}}
    solved(with_gradients(small, gradients), [])  # to load the kernels
    compare("kmc: 12 rate constants / the turnover, 16 x 16", job, gradients, repeats=1, at_most=3)


def codons() -> None:
    rates = np.random.default_rng(0).uniform(0.8, 2.0, 299).round(2).tolist()
    job = {
        "lattice": {"kind": "chain", "size": 300},
        "model": {"kind": "asep", "right": rates, "enter_left": 0.1, "exit_right": 1.0},
        "initial": {"configuration": 0},
        "observables": {"J": {"kind": "stationary_rate", "count": "exits"}},
        "solver": {"method": "dmrg", "tolerance": 1e-4},
    }
    gradients = {name: f"model.{name}" for name in ("right", "enter_left", "exit_right")}
    compare("dmrg: 300 codons' rates / the current", job, gradients, repeats=1, at_most=5)


if __name__ == "__main__":
    with threadpool_limits(1):
        rate_constants()
        codons()
