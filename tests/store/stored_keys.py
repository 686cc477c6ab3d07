"""Jobs that use every class and field of the first release whose name enters a stored key or a random seed."""

UP = {"site": 1, "state": 1}
RING = {"kind": "chain", "size": 5, "boundary": "periodic"}
JOBS = {
    "work": {
        "lattice": {"kind": "square", "size": [2, 3]},
        "model": {
            "kind": "ising",
            "beta": 0.5,
            "dynamics": "metropolis",
            "bias": {"ramp": "linear", "from": 0, "to": 1},
        },
        "time": {"tau": 2},
        "observables": {
            "M": {"kind": "magnetization", "given": UP},
            "p": {"kind": "probability", **UP},
            "profile": {"kind": "profile", "state": 1},
            "correlation": {"kind": "correlation", "site": 2},
            "exp_M": {"kind": "exp_magnetization", "a": 2},
            "exp_W": {"kind": "exp_work", "k": 2},
            "v": {"kind": "relative_variance", "of": "exp_W"},
            "cut": {"kind": "compression_error", "of": "M", "chi": 2},
            "W": {"kind": "work_mean"},
            "V": {"kind": "work_variance"},
            "Z": {"kind": "partition_function"},
            "F": {"kind": "free_energy_change"},
            "D": {"kind": "dissipated_work"},
            "R": {"kind": "reversible_ratio", "given": UP},
            "P": {"kind": "work_density", "width": 1, "points": 5, "decades": 3},
            "tail": {"kind": "work_above", "width": 1, "at": [1, 2]},
        },
        "solver": {"method": "exact"},
    },
    "jumps": {
        "lattice": {"kind": "graph", "size": 3, "edges": [[0, 1], [1, 2]]},
        "model": {"kind": "asep", "right": [1, 2], "enter_left": {"ramp": "table", "times": [0, 1], "values": [1, 2]}},
        "initial": {"density": 0.5},
        "time": {"tau": 2},
        "observables": {
            "count": {"kind": "exp_count", "count": "entries", "s": 1},
            "integral": {"kind": "integral_mean", "integral": {"pattern": [1, 0], "at": 0}},
            "theta": {"kind": "scgf", "count": "activity", "s": 0.5},
        },
        "solver": {"method": "exact"},
    },
    "quench": {
        "lattice": RING,
        "model": {"kind": "potts", "q": 3},
        "initial": {"beta": 0.25},
        "observables": {"M": {"kind": "magnetization"}},
        "solver": {"method": "exact"},
    },
}


def digests(job):
    problem = job.points[0].problem
    return {"process": problem.process.digest} | {name: each.digest for name, each in problem.observables.items()}
