"""TEBD with a tolerance gives what `exact` gives, within its reported error, for every kind of problem."""

import numpy as np
import pytest

from hpcstoch.jobfile import load
from hpcstoch.model.drive import Curve
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Gibbs, Product
from hpcstoch.model.quantities import MAGNETIZATION
from hpcstoch.observables import kinds
from hpcstoch.tensor.tebd.solver import Tebd
from tests.builders import chain, quench, square
from tests.judge import assert_matches_exact

UP = kinds.Pin(0, 1)
FEW = {
    "M": kinds.Mean(MAGNETIZATION),
    "exp_M": kinds.Exponential(MAGNETIZATION, 0.8),
    "work": kinds.Exponential(kinds.Work(), 2.0, UP),
}
RNG = np.random.default_rng(3)
PROCESSES = {
    "one spin": quench(chain(1), tau=2.0),
    "two spins": quench(chain(2), tau=2.0),
    "three spins": quench(chain(3), tau=2.0),
    "antiferromagnet": quench(chain(9), -1.5, (1.0, -1.0), tau=2.0, beta=0.7, rate=2.0),
    "disorder": quench(chain(9), (RNG.normal(size=8), RNG.normal(size=8)), (RNG.normal(size=9), 0.3), tau=2.0),
    "metropolis": quench(chain(8), 0.4, (-1.0, 1.0), tau=2.0, dynamics="metropolis"),
    "metropolis disorder": quench(chain(6), RNG.normal(size=5), (-1.0, 1.0), tau=2.0, dynamics="metropolis"),
    "product start": quench(chain(8), tau=2.0, start=Product(np.array([[0.2, 0.8]]))),
    "hot start": quench(chain(8), tau=2.0, start=Gibbs(0.2)),
    "sudden jumps": quench(chain(8), curve=Curve.table([0, 0, 1, 1, 2, 2], [0, 0.5, 0.7, -0.5, 0, 1], 2.0)),
    "periodic drive": quench(chain(8), curve=Curve.sine(0.9, 0.3, 2.0)),
    "ring of three": quench(chain(3, periodic=True), -1.0, tau=2.0),
    "odd ring": quench(chain(9, periodic=True), (0.2, RNG.normal(size=9)), tau=2.0),
    "ladder": quench(square(5, 2, periodic=False), 0.5, tau=2.0),
    "strip": quench(square(3, 4, periodic=False), 0.4, tau=2.0),
    "torus": quench(square(3, 3), 0.3, tau=2.0),
    "tree": quench(Lattice.graph(7, np.array([[3, 0], [3, 5], [5, 1], [5, 2], [0, 6]])), tau=2.0),
}


@pytest.mark.parametrize("name", PROCESSES)
def test_ising(name):
    assert_matches_exact(Problem(PROCESSES[name], (0.0, 1.0, 2.0, 2.6), FEW), Tebd(tolerance=1e-5))


@pytest.mark.parametrize("scheme", ["sweep", "supernodes"])
def test_every_kind_of_observable(scheme):
    observables = FEW | {
        "up": kinds.Probability(kinds.Pin(3, 1), given=UP),
        "M given": kinds.Mean(MAGNETIZATION, UP),
        "profile": kinds.Profile(),
        "down given": kinds.Profile(0, UP),
        "bonds": kinds.Correlation(),
        "from site": kinds.Correlation(2),
        "v": kinds.RelativeVariance(kinds.Exponential(kinds.Work(), 1.0)),
        "v given": kinds.RelativeVariance(kinds.Exponential(MAGNETIZATION, -0.5, UP)),
        "v of M": kinds.RelativeVariance(kinds.Mean(MAGNETIZATION)),
        "v of up": kinds.RelativeVariance(kinds.Probability(UP)),
        "mean": kinds.Mean(kinds.Work(), UP),
        "variance": kinds.Cumulant(kinds.Work(), 2),
        "jumps": kinds.Cumulant(kinds.Count("activity"), 2),
        "Z": kinds.PartitionFunction(),
        "dF": kinds.FreeEnergyChange(),
        "lost": kinds.DissipatedWork(),
        "r": kinds.ReversibleRatio(UP),
    }
    process = quench(chain(7), 0.8, (0.2, 1.0), tau=2.0)
    assert_matches_exact(Problem(process, (0.0, 2.0), observables), Tebd(tolerance=1e-6, scheme=scheme))


HOPS = {"kind": "asep", "right": 1.0, "left": 0.3}
MODELS = {
    "east": ({"kind": "east", "c": 0.3}, 9, "open"),
    "fredrickson-andersen ring": ({"kind": "fredrickson_andersen", "c": 0.3, "constraint": "any"}, 7, "periodic"),
    "open asep": (HOPS | {"enter_left": 0.8, "exit_right": 0.5, "exit_left": 0.1}, 8, "open"),
    "asep ring": (HOPS, 7, "periodic"),
    "asep ladder": (HOPS | {"enter_left": 0.8, "exit_right": 0.5}, [4, 2], "open"),
    "contact": ({"kind": "contact", "infection": 1.5}, 9, "open"),
    "potts": ({"kind": "potts", "q": 3, "bias": {"ramp": "linear", "from": 0, "to": 1}}, 6, "open"),
}


@pytest.mark.parametrize("name", MODELS)
def test_other_models(name):
    model, size, boundary = MODELS[name]
    job = {
        "lattice": {"kind": "square" if isinstance(size, list) else "chain", "size": size, "boundary": boundary},
        "model": model,
        "initial": {"kind": "fixed", "configuration": [1, 0, 0], "repeat": True},
        "time": {"tau": 1.5},
        "observables": {
            "activity": {"kind": "exp_count", "count": "activity", "s": -0.6},
            "occupation": {"kind": "exp_integral", "integral": {"pattern": [1, 1]}, "s": 0.7},
            "mean": {"kind": "integral_mean", "integral": "magnetization"},
            "profile": {"kind": "profile"},
        },
        "solver": {"method": "tebd", "tolerance": 1e-5},
    }
    (point,) = load(job).points
    assert_matches_exact(point.problem, point.solver)
