"""Random rule sets, for which `exact`, `tebd` and `kmc` must agree within their errors."""

from dataclasses import replace

import numpy as np
import pytest

from hpcstoch.exact.solver import Exact
from hpcstoch.model.cell import SQUARE
from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.library.rules import thermal_flips
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.model import Bath
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Gibbs, Process, Product, Stationary
from hpcstoch.model.quantities import ENERGY, SiteChanges
from hpcstoch.model.rule import Rule
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.observables import kinds as o
from hpcstoch.planning.protocol import solve
from hpcstoch.tensor.tebd.solver import Tebd
from tests.builders import integral, model_of

TAU = 1.0
CURVES = (
    Curve.linear(TAU),
    Curve.tanh(TAU),
    Curve.sine(0.8, 0.3, TAU),
    Curve.table([0.0, 0.4, 0.4, TAU], [0.0, 0.7, -0.5, 1.0], TAU),
)


def random_parameter(random, places, low, high):
    """Between the two bounds; perhaps different at each place, and perhaps driven."""
    size = places if random.random() < 0.4 else 1
    base = random.uniform(low, high, size)
    if random.random() < 0.5:
        return Parameter.constant(base)
    return Parameter.driven(base, np.minimum(base - low, high - base), CURVES[random.integers(len(CURVES))])


def random_places(random, lattice, widest):
    width = int(random.integers(1, widest + 1))
    return Places(width, None if random.random() < 0.75 else (int(random.integers(-1, lattice.count(width) - 1)),))


def random_jump(random, name, lattice, d, widest):
    places = random_places(random, lattice, widest)
    before, after = (np.unravel_index(k, (d,) * places.width) for k in random.choice(d**places.width, 2, replace=False))
    rate = random_parameter(random, places.count(lattice), 0.0, 2.0)
    counts = (("tally", float(random.integers(-1, 3))),)
    return Rule(name, places, tuple(map(int, before)), tuple(map(int, after)), rate, counts)


def random_problem(seed):
    random = np.random.default_rng(seed)
    d = int(random.choice([2, 2, 3]))
    lattice = Lattice.chain(int(random.integers(3, 7 if d == 2 else 5)), bool(random.random() < 0.3))
    if d == 2 and random.random() < 0.2:
        lattice = Lattice.of(SQUARE, (3, 2))
    widest = 3 if len(lattice.shape) == 1 and lattice.cell is not None else 2
    jumps = tuple(random_jump(random, f"rule {n}", lattice, d, widest) for n in range(random.integers(2, 6)))
    energy = tuple(
        Term.of(random.uniform(-1, 1, (d,) * width), random_parameter(random, lattice.count(width), -0.8, 0.8))
        for width in (1, 2)
        if random.random() < 0.5
    )
    thermal = (0.7, str(random.choice(["glauber", "metropolis"]))) if energy and random.random() < 0.6 else None
    model = model_of(tuple(range(d)), tuple(random.uniform(-1, 1, d)), jumps, thermal, energy, 0.9, ("tally",))
    product = Product(random.dirichlet(np.full(d, 4.0), lattice.size if random.random() < 0.5 else 1))

    places, pin = (
        random_places(random, lattice, widest),
        o.Pin(int(random.integers(lattice.size)), int(random.integers(d))),
    )
    integrated = integral(places, random.uniform(-1, 1, (d,) * places.width))
    observables = {
        "profile": o.Profile(),
        "tally": o.Exponential(o.Count("tally"), float(random.uniform(-0.2, 0.3))),
        "activity": o.Mean(o.Count("activity"), pin),
        "integral": o.Cumulant(integrated, 2),
    }
    if energy:
        observables["work"] = o.Exponential(o.Work(), float(random.uniform(-0.5, 0.5)), pin)
    return Problem(Process(lattice, model, Gibbs() if energy else product), (0.4, 1.2), observables, seed)


def random_thermodynamics(seed):
    """The same rules in a bath that is uneven and driven, perhaps from their steady state, with other observables."""
    problem, random = random_problem(seed), np.random.default_rng([seed, 1])
    lattice, model = problem.process.lattice, problem.process.model
    field = Term.of(random.uniform(-1, 1, model.d), random_parameter(random, lattice.size, -0.8, 0.8))
    bath = Bath(
        Parameter.ramp(random.uniform(0.5, 2, lattice.size), 1.0, CURVES[seed % 2]), is_temperature=seed % 3 == 0
    )
    model = replace(
        model,
        energy=model.energy + LocalSum((field,)),
        rules=thermal_flips(model.d, 0.7) + tuple(r for r in model.rules if not r.acceptance),
        beta=bath,
    )
    origin = Product(random.dirichlet(np.full(model.d, 4.0), 1))
    pin = o.Pin(int(random.integers(lattice.size)), int(random.integers(model.d)))
    observables = {
        "energy": o.Mean(ENERGY),
        "heat": o.Cumulant(o.Count("heat", (0, 1)), 3, 0.1),
        "memory": o.Autocorrelation(0.3, pin.site),
        "persistence": o.Survival(SiteChanges(pin.site)),
        "survival": o.Survival(pin),
    }
    if seed == 2:
        observables["tally"] = o.Distribution("mass", 0.0, (0.0, 1.0), quantity=o.Count("tally"))
    return Problem(Process(lattice, model, Stationary(origin) if seed % 2 else origin), (1.2,), observables, seed)


@pytest.mark.parametrize(
    ("make", "seed"),
    [*((random_problem, seed) for seed in range(6)), *((random_thermodynamics, seed) for seed in (0, 2, 3))],
)
def test_three_solvers_agree(make, seed):
    problem = make(seed)
    answers = [solve(problem, solver) for solver in (Exact(), Tebd(tolerance=1e-3), Kmc(20_000))]
    for exact, network, sampled in zip(*answers, strict=True):
        assert len({(row.observable, row.time, row.at) for row in (exact, network, sampled)}) == 1
        assert exact.reliable and network.reliable, (exact, network)
        assert abs(network.value - exact.value) <= network.error + exact.error, (exact, network)
        assert abs(sampled.value - exact.value) <= 4.5 * sampled.error + exact.error, (exact, sampled)
    assert np.mean([row.reliable for row in answers[2]]) > 0.7
