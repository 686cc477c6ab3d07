"""The features of a job, in five groups, and a few jobs of four sites among which every two of them meet."""

import itertools
import random

TAU = 1.2
# Each lattice with a cluster of three sites that fits it.
LATTICES = {
    "chain": ({"kind": "chain", "size": 4}, [0, 1, 3]),
    "ring": ({"kind": "chain", "size": 4, "boundary": "periodic"}, [0, 1, 2]),
    "triangular": ({"kind": "triangular", "size": [2, 2]}, [[0, 0], [1, 0], [0, 1]]),
    "tube": (
        {"kind": "honeycomb", "size": [2, 1], "boundary": ["periodic", "open"]},
        [[0, 0, 0], [0, 0, 1], [1, 0, 0]],
    ),
    "arcs": ({"kind": "graph", "size": 4, "edges": [[0, 1], [1, 2], [2, 0], [3, 1], [2, 3]], "directed": True}, None),
}
# A positive parameter of sites, and what [time] must say of it.
DRIVES = {
    "constant": (0.7, {}),
    "disorder": ([0.4, 1.1, 0.6, 0.9], {}),
    "ramp": ({"ramp": "linear", "from": 0.3, "to": 1.2}, {}),
    "wave": ({"ramp": "sine", "mean": 0.8, "amplitude": 0.6, "period": TAU, "phase": [0, 1, 2, 3]}, {"repeat": True}),
}
STARTS = {
    "gibbs": {"kind": "gibbs"},
    "product": {"density": [0.2, 0.6, 0.3, 0.5]},
    "fixed": {"configuration": [1, 0, 0, 1]},
    "numbers": {"kind": "product", "numbers": [2, 2]},
    "stationary": {"kind": "stationary", "configuration": [1, 0, 0, 1]},
}
PAIRS = {"table": [[0, 0], [0, -0.6]]}
SWAP = {"from": [1, 0], "to": [0, 1], "rate": 1.0, "mirror": True}


def _rules(parameter, energy=None, **keys):
    energy = {"pairs": PAIRS, "field": {"table": [0, 1], "strength": parameter}} | (energy or {})
    return {"kind": "rules", "states": 2, "energy": energy, **keys}


MODELS = {
    "flips": lambda p, cluster: _rules(p, dynamics="glauber"),
    "baths": lambda p, cluster: _rules(0.3, dynamics="metropolis", beta=p),
    "driven gas": lambda p, cluster: _rules(p, jumps={"hop": SWAP | {"acceptance": "metropolis", "force": 0.8}}),
    "plaquettes": lambda p, cluster: _rules(
        p, {"three": {"cluster": cluster, "pattern": [1, 0, 1]}}, dynamics="glauber"
    ),
    "neighbours": lambda p, cluster: {
        "kind": "rules",
        "states": 2,
        "jumps": {
            "up": {"from": 0, "to": 1, "rate": p, "neighbours": {"state": 1, "factors": [0.3, 1.0, 1.5]}},
            "down": {"from": 1, "to": 0, "rate": 0.9},
        },
    },
    "reactions": lambda p, cluster: {
        "kind": "reactions",
        "species": ["A"],
        "reactions": {"merge": {"equation": "2 A -> A", "rate": p}},
        "hops": {"A": {"right": 1.0, "left": 0.5}},
    },
}
WEIGHTS = [2, -1, 1, -1]
HIGH = {"of": "order", "at_least": 3}
LOW = {"of": "order", "at_most": -1}
SEEN = [{"time": 0.5, "site": 1, "likelihood": [0.2, 0.9]}, {"time": TAU, "site": 3, "likelihood": [0.7, 0.1]}]
QUESTIONS = {
    "mean": {"kind": "mean", "of": "order"},
    "given": {"kind": "cumulant", "of": "order", "order": 3, "given": {"of": "order", "at_least": 0}},
    "exp": {"kind": "exp", "of": {"integral": "order"}, "s": 0.4},
    "distribution": {"kind": "distribution", "of": "order", "at": 1},
    "covariance": {"kind": "covariance", "of": ["order", "activity"], "since": 0.5},
    "waves": {"kind": "structure_factor"},
    "droplet": {"kind": "mean", "of": "droplet"},
    "persistent": {"kind": "mean", "of": "persistent"},
    "likelihood": {"kind": "likelihood"},
    "observed": {"kind": "mean", "of": "order", "given": "observations"},
    "survival": {"kind": "survival", "until": HIGH},
    "passage": {"kind": "passage_time", "until": LOW},
    "hitting": {"kind": "hitting_probability", "until": HIGH, "before": LOW},
    "current": {"kind": "stationary_rate", "count": "activity"},
    "scgf": {"kind": "scgf", "count": "activity", "s": -0.3},
    "sum": {"kind": "partition_function"},
}
GROUPS = (LATTICES, MODELS, DRIVES, STARTS, QUESTIONS)
# Pairs that have no meaning.
APART = [
    *(("arcs", other) for other in ("plaquettes", "waves")),
    *(("reactions", other) for other in ("gibbs", "product", "numbers", "droplet", "sum")),
    *(("neighbours", other) for other in ("gibbs", "sum")),
    *(("baths", other) for other in ("gibbs", "sum")),
    ("numbers", "sum"),
]


def job_of(lattice, model, drive, start, question):
    (shape, cluster), (parameter, time) = LATTICES[lattice], DRIVES[drive]
    initial, quantities = STARTS[start], {"order": {"table": [0, 1], "weights": WEIGHTS}}
    if model == "reactions":
        initial = initial | {"configuration": {"A": initial["configuration"]}}
    else:
        quantities["droplet"] = {"largest_cluster": 1}
    return {
        "lattice": shape,
        "model": MODELS[model](parameter, cluster),
        "initial": initial,
        "time": {"tau": TAU, "record": 0.8 if question == "observed" else TAU, **time},
        "quantities": quantities,
        "observations": {"seen": SEEN},
        "observables": {"x": QUESTIONS[question]},
    }


def covering():
    """Greedily: each job is the one, of those with an uncovered pair, that covers the most."""
    apart = set(map(frozenset, APART))
    jobs = {job: set(map(frozenset, itertools.combinations(job, 2))) for job in itertools.product(*GROUPS)}
    jobs = [(job, pairs) for job, pairs in jobs.items() if pairs.isdisjoint(apart)]
    random.Random(0).shuffle(jobs)
    uncovered, chosen = set().union(*(pairs for _, pairs in jobs)), []
    while uncovered:
        job, pairs = max(jobs, key=lambda each: len(each[1] & uncovered))
        uncovered -= pairs
        chosen.append(job)
    return chosen
