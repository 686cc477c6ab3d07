"""The walker against the master equation, with codes and without."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import expit
from scipy.stats import chi2

from hpcstoch.model.cell import SQUARE
from hpcstoch.model.drive import ONE, Curve, Parameter
from hpcstoch.model.lattice import EDGES, SITES, Lattice, Places
from hpcstoch.model.library.rules import thermal_exchanges, thermal_flips
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.model import Bath, Model
from hpcstoch.model.quantities import ENERGY, AllIn, Count, Integral, Persistent, Pin, SiteChanges, Work
from hpcstoch.model.rule import Neighbours, Propensity, Rule
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.paths import run_paths
from tests.builders import quench
from tests.walker.master_equation import MasterEquation

PATHS = 20_000
TAU = 1.2
SINE = Curve.sine(1.1, 0.4, TAU)
RAMP = Curve.linear(TAU)
constant = Parameter.constant
ISING = -np.outer([-1, 1], [-1, 1])


def stream():
    return np.random.default_rng(0).integers(1, 2**63, 4).astype(np.uint64)


def model(d, rules, terms=(), **more):
    return Model(tuple(range(d)), tuple(map(float, range(d))), tuple(rules), LocalSum(tuple(terms)), **more)


def plaquettes():
    corner = Places(3, clusters=(((0, 0, 0), (1, 0, 0), (0, 1, 0)),))
    energy = Term(np.multiply.outer(ISING, [-1.0, 1.0]), Parameter.ramp(0.2, 0.7, RAMP), corner)
    return Lattice.of(SQUARE, (3, 2), (True, False)), model(2, thermal_flips(2) + thermal_exchanges(2, 0.3), [energy])


def driven_gas():
    force = Parameter.driven(1.0, 0.8, SINE)
    rules = [
        Rule("on", EDGES, (1, 0), (0, 1), ONE, (("current", 1.0),), "metropolis", force),
        Rule("back", EDGES, (0, 1), (1, 0), ONE, (("current", -1.0),), "metropolis", force.scaled(-1)),
    ]
    bath = Bath(Parameter.ramp([0.5, 0.5, 1, 1, 2, 2], 1.0, RAMP), is_temperature=True)
    return Lattice.chain(6, True), model(2, rules, [Term.of(ISING, constant(0.4))], beta=bath, counts=("current",))


def facilitated():
    rules = [
        Rule("up", SITES, (0,), (1,), Parameter.driven(0.5, 0.3, SINE), neighbours=(Neighbours((1,), (0, 1, 3)),)),
        Rule("down", SITES, (1,), (0,), constant(0.7), neighbours=(Neighbours((1,), (0, 2)),)),
    ]
    return Lattice.graph(5, np.array([[0, 1], [0, 2], [0, 3], [3, 4], [4, 0], [1, 0]]), directed=True), model(2, rules)


def disordered():
    random = np.random.default_rng(0)
    phases = Parameter.of(random.normal(size=4), [(random.normal(size=4), SINE), (random.normal(size=4), RAMP)])
    terms = [Term.of(random.normal(size=(3, 3)), constant(random.normal(size=3))), Term.of([0, 1, -1], phases)]
    terms.append(Term.of(random.normal(size=(3, 3, 3)), constant(0.5)))
    return Lattice.chain(4), model(3, thermal_flips(3, 0.7) + thermal_exchanges(3, 0.5, "metropolis"), terms, beta=0.8)


def potts():
    return Lattice.chain(4, True), model(3, thermal_flips(3), [Term.of(-np.eye(3), constant(0.9))])


def reactions():
    anything, one, two = Propensity(), Propensity(1), Propensity(2)
    hill = Propensity(threshold=2.0, power=-2)
    rules = [
        Rule("make", EDGES, (0, 0), (1, 0), Parameter.driven(1.0, 0.5, SINE), propensities=(anything, hill)),
        Rule("lose", EDGES, (1, 0), (0, 0), ONE, propensities=(one, anything)),
        Rule("bind", Places(2, listed=np.array([[0, 1]])), (2, 0), (0, 1), constant(0.6), propensities=(two, anything)),
    ]
    return Lattice.chain(2), model(2, rules, unbounded=True)


SYSTEMS = [plaquettes, driven_gas, facilitated, disordered, potts, reactions]


def assert_means(samples, expected):
    errors = samples.std(axis=0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) <= 4.5 * errors + 1e-3).all()


def assert_distribution(found, probabilities):
    counts = np.bincount(found, minlength=len(probabilities))
    expected = len(found) * probabilities
    assert not counts[probabilities == 0].any()
    common = expected > 5
    rest = (counts[~common].sum() - expected[~common].sum()) ** 2 / (expected[~common].sum() + 1)
    assert chi2.sf(((counts - expected)[common] ** 2 / expected[common]).sum() + rest, common.sum()) > 1e-4


@pytest.mark.parametrize("system", SYSTEMS)
def test_paths_follow_the_master_equation(system):
    lattice, rules = system()
    truth = MasterEquation(lattice, rules, 12 if rules.unbounded else None)
    start = np.resize([3, 1] if rules.unbounded else [1, 0, 0], lattice.size)
    pairs = LocalSum((Term.of(np.diag([0.0, 1.0, 3.0][: rules.d])),))
    quantities = [Count("activity"), Count("activity", (1,)), Count("heat"), Integral(ENERGY), Integral(pairs)]
    with_entropy = system is not reactions
    quantities += [Count("entropy")] * with_entropy

    def speeds(t):
        energy = truth.energy(t)
        found = np.zeros((6, len(energy)))
        jumps = list(truth.jumps(t))
        matrix = truth.rates(t)
        for _, changed, sources, targets, rates in jumps:
            found[0, sources] += rates
            found[1, sources] += rates * (1 in changed)
            found[2, sources] += rates * (energy[targets] - energy[sources])
            if with_entropy:
                found[5, sources] += rates * np.log(matrix[targets, sources] / matrix[sources, targets])
        found[3] = energy
        found[4] = pairs.values(lattice, truth.states)
        return found[: len(quantities)]

    probabilities, means = truth.evolve(np.eye(len(truth.states))[truth.index(start)], 1.5, speeds)
    for classes, listed in ((96, True), (0, True), (96, False)):
        dynamics = Dynamics(lattice, rules, [*quantities, Work(), ENERGY], most_classes=classes)
        paths = run_paths(dynamics, np.tile(start, (PATHS, 1)), [0.4, 1.5], stream(), with_states=True, listed=listed)
        assert_distribution(truth.index(paths.states[:, 1]), probabilities)
        assert_means(paths.values[:, 1, :-2], means)
        heat, work, energy = (paths.values[:, 1, column] for column in (2, -2, -1))
        np.testing.assert_allclose(energy, rules.energy.values(lattice, paths.states[:, 1], 1.5), atol=1e-10)
        np.testing.assert_allclose(work + heat, energy - rules.energy.values(lattice, start, 0.0, True), atol=1e-10)


@pytest.mark.parametrize("classes", [96, 0])
def test_a_path_that_turns_rejection_free_keeps_its_distribution(classes):
    """Trials mostly fail once the ring has ordered, which is after a few of them."""
    lattice, rules = potts()
    rules = replace(rules, beta=4.0)
    truth = MasterEquation(lattice, rules)
    start = np.array([0, 1, 2, 0])
    probabilities = expm(150 * (truth.rates(0.0) - np.diag(truth.rates(0.0).sum(axis=0))))[:, truth.index(start)]
    dynamics = Dynamics(lattice, rules, most_classes=classes)
    paths = run_paths(dynamics, np.tile(start, (PATHS // 4, 1)), [150.0], stream(), with_states=True)
    assert_distribution(truth.index(paths.states[:, 0]), probabilities)


def test_an_epidemic_on_a_graph_with_a_hub():
    edges = [[0, leaf] for leaf in range(1, 7)] + [[1, 2], [2, 3], [1, 3], [5, 1], [6, 1]]
    spread = [Rule("infect", EDGES, pair, (1, 1), constant(0.7)) for pair in ((1, 0), (0, 1))]
    lattice, rules = Lattice.graph(7, np.array(edges)), model(2, [*spread, Rule("heal", SITES, (1,), (0,), ONE)])
    truth = MasterEquation(lattice, rules)
    probabilities = truth.evolve(np.eye(128)[1], 2.0)[0]
    paths = run_paths(Dynamics(lattice, rules), np.tile(truth.states[1], (PATHS, 1)), [2.0], stream(), with_states=True)
    assert_distribution(truth.index(paths.states[:, 0]), probabilities)


def test_the_loop_of_a_vessel():
    lattice, rules = reactions()
    rules = rules.held(0.0)
    truth = MasterEquation(lattice, rules, 12)
    total = LocalSum((Term.of([0.0, 1.0], constant([1.0, 2.0])),))
    speeds = [total.values(lattice, truth.states), truth.rates(0.0).sum(axis=0)]
    probabilities, means = truth.evolve(np.eye(144)[truth.index(np.array([3, 1]))], 1.5, lambda t: speeds)
    dynamics = Dynamics(lattice, rules, [Integral(total), Count("activity"), total])
    paths = run_paths(dynamics, np.tile([3, 1], (PATHS, 1)), [0.4, 1.5], stream(), with_states=True, with_dwell=True)
    assert_distribution(truth.index(paths.states[:, 1]), probabilities)
    assert_means(paths.values[:, 1, :2], means)
    np.testing.assert_allclose(paths.values[..., [0, 2]], np.stack([paths.dwell, paths.states], axis=2) @ [1, 2])


@pytest.mark.parametrize("system", [plaquettes, driven_gas, facilitated, potts])
def test_regular_models_get_codes(system):
    assert not len(Dynamics(*system()).tables.computed.group)


def test_events_and_persistence_of_free_spins():
    lattice, rules = Lattice.chain(3), model(2, thermal_flips(2, 2.0))
    dynamics = Dynamics(lattice, rules, [Persistent()], [SiteChanges(0), Pin(1, 1), Pin(1, 0), AllIn(1)])
    paths = run_paths(dynamics, np.zeros((PATHS, 3)), [0.5, 200.0], stream())
    assert_means(paths.values[:, 0, 0], 3 * np.exp(-0.5))
    assert_means(paths.passage, [1.0, 1.0, 0.0, 10 / 3])


def test_drives_repeat_for_ever():
    rate = Parameter.driven(1.0, 1.0, Curve.table([0.0, 0.5, 0.5, 1.0], [0.0, 2.0, -1.0, -1.0], 1.0))
    rules = model(2, [Rule("on", SITES, (0,), (1,), rate), Rule("off", SITES, (1,), (0,), rate)], period=1.0)
    for classes in (96, 0):
        dynamics = Dynamics(Lattice.chain(1), rules, [Count("activity")], most_classes=classes)
        paths = run_paths(dynamics, np.zeros((PATHS, 1)), [7.75, 20.0], stream(), since=np.full(PATHS, 5.5))
        assert_means(paths.values[..., 0], [2.0, 14.0])


def test_occupation_numbers_have_no_cap():
    pairs = Rule("pair", SITES, (2,), (0,), constant(1e-20), propensities=(Propensity(2),))
    dynamics = Dynamics(Lattice.chain(1), replace(model(2, [pairs]), unbounded=True), [LocalSum((Term.of([0, 1]),))])
    paths = run_paths(dynamics, np.full((PATHS, 1), 10**10), [4.0], stream())
    assert_means(paths.values[:, 0, 0] - 10**10, -4.0)


def test_a_dense_graph_with_hundreds_of_classes_follows_its_lumped_chain():
    size, coupling = 140, 1.2 / 140
    lattice = Lattice.graph(size, np.column_stack(np.triu_indices(size, 1)))
    dynamics = Dynamics(lattice, quench(lattice, coupling, 0.1).model)
    assert len(dynamics.tables.classes.first_outcome) > 256
    paths = run_paths(dynamics, np.zeros((2000, size), np.uint8), [3.0], stream(), with_states=True)
    n = np.arange(size + 1)
    up = (size - n) * expit(2 * (coupling * (2 * n - size + 1) + 0.1))
    down = n * expit(-2 * (coupling * (2 * n - size - 1) + 0.1))
    generator = np.diag(up[:-1], -1) + np.diag(down[1:], 1) - np.diag(up + down)
    assert_distribution(paths.states[:, 0].sum(axis=1, dtype=int), expm(3.0 * generator)[:, 0])
