"""Laws of stochastic thermodynamics, on random rules and drives."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.dmrg_errors import rows_of
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.lattice import Places
from hpcstoch.model.local_sum import Term
from hpcstoch.model.model import Bath
from hpcstoch.model.process import Process, Product
from hpcstoch.model.quantities import ENERGY, Count, Work
from hpcstoch.model.rule import Rule
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.observables.kinds import LongTime
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import complete
from tests.builders import chain, model_of
from tests.exact.test_slow import rows

ENTROPY, SEEDS = Count("entropy"), range(6)


def random_process(seed):
    """Thermal moves at driven temperatures beside reversible rules, from a start that favours no configuration."""
    rng = np.random.default_rng(seed)
    d, lattice = int(rng.integers(2, 4)), chain(3, bool(seed % 2))
    curves = [Curve.tanh(1.0), Curve.sine(1.3, 0.4, 1.0), Curve.table([0, 0, 0.5, 0.5, 1], rng.random(5), 1.0)]

    def positive(places):
        return Parameter.driven(rng.uniform(0.6, 2, places), rng.uniform(-0.5, 0.5), curves[rng.integers(3)])

    jumps = []
    for number, width in enumerate((1, 2, 2)):
        ends = [tuple(map(int, np.unravel_index(z, (d,) * width))) for z in rng.choice(d**width, 2, replace=False)]
        for name, way in (("forth", ends), ("back", ends[::-1])):
            jumps.append(Rule(f"{name}{number}", Places(width), *way, positive(lattice.count(width))))
    energy = tuple(Term.of(rng.normal(size=(d,) * width), positive(lattice.count(width))) for width in (1, 2))
    thermal, bath = (0.7, ("glauber", "metropolis")[seed % 3 == 0]), Bath(positive(3), seed > 2)
    model = model_of(tuple(range(d)), tuple(map(float, range(d))), tuple(jumps), thermal, energy, bath)
    return Process(lattice, model, Product(np.full((1, d), 1 / d)))


def run(process, tilt, probe=None):
    return complete(ExactEvolution(Evolution(process, tilt, (1.2,), (probe or Probe(),))))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_mean_of_the_exponential_of_minus_the_entropy_production_is_one(seed):
    """The theorem holds for any distribution at the end. If both ends are uniform, the system adds no entropy."""
    found = run(random_process(seed), PathWeight(ENTROPY, 1.0))
    assert abs(found["log_sum"][0, 0]) < found["log_error"][0, 0] < 1e-8


@pytest.mark.parametrize("seed", SEEDS)
def test_the_symmetry_of_gallavotti_and_cohen(seed):
    process, s = random_process(seed), 0.1 * seed - 0.15
    parts = (("scgf", 0), ("cumulant", 2), ("cumulant", 3))
    one, other = (rows(process, *(LongTime(part, ENTROPY, tilt, n) for part, n in parts)) for tilt in (s, 1 - s))
    for a, b, sign in zip(one, other, (1, 1, -1), strict=True):
        assert abs(a.value - sign * b.value) <= a.error + b.error < 1e-7 * max(1, abs(a.value))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_first_law(seed):
    """From one configuration, the work and the heat add up to the change of the energy."""
    process = random_process(seed)
    process = replace(process, start=Product(np.eye(process.model.d)[:1]))
    work, heat = (run(process, PathWeight(x, 0.0, 1), Probe(moments=2, of=ENERGY)) for x in (Work(), Count("heat")))
    change = work["mean"][0, 0] - process.model.energy.values(
        process.lattice, np.zeros(process.lattice.size, int), 0.0, before=True
    )
    assert work["cumulants"].item() + heat["cumulants"].item() == pytest.approx(change, abs=1e-9)


def test_a_field_that_unfreezes_a_chain_at_zero_temperature():
    """No spin can flip until the field passes the coupling; then weight floods configurations that had none."""

    def magnetization(start, tau):
        model = {"kind": "ising", "coupling": 0.5, "temperature": 0, "bias": {"ramp": "linear", "from": start, "to": 1}}
        job = {"lattice": {"kind": "chain", "size": 9}, "model": model, "time": {"tau": tau}}
        job |= {"initial": {"kind": "fixed", "configuration": [-1], "repeat": True}, "solver": {"method": "exact"}}
        (row,) = rows_of(job | {"observables": {"M": {"kind": "magnetization"}}})
        assert row.reliable
        return row.value

    assert -9 < magnetization(-1.0, 4.0) == pytest.approx(magnetization(0.5, 1.0), abs=1e-9)
