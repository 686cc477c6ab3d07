"""Each model's rules against a generator written straight from its definition, and against closed forms."""

import itertools
from collections import defaultdict

import numpy as np
import pytest
from scipy.linalg import expm, null_space

from tests.jobs import UNDRIVEN, job, problem, refusal

CHAIN = {"kind": "chain", "size": 5}
RING = {**CHAIN, "boundary": "periodic"}
SQUARE = {"kind": "square", "size": [2, 3]}
GRAPH = {"kind": "graph", "size": 4, "edges": [[0, 1], [2, 1], [1, 3], [0, 3]]}
EDGES = [
    (CHAIN, [(0, 1), (1, 2), (2, 3), (3, 4)]),
    (RING, [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0)]),
    (SQUARE, [(0, 3), (0, 1), (1, 4), (1, 2), (2, 5), (3, 4), (4, 5)]),
    (GRAPH, GRAPH["edges"]),
    ({"kind": "chain", "size": 1}, []),
    ({"kind": "chain", "size": 2}, [(0, 1)]),
]


def process(lattice, **model):
    changes = {**UNDRIVEN, "initial": {"configuration": 0}}
    return problem(changes, lattice=lattice, model=model).process


def configurations(built):
    return list(itertools.product(range(built.model.d), repeat=built.lattice.size))


def changed(z, changes):
    return tuple(changes.get(site, state) for site, state in enumerate(z))


def generator(built, moves):
    """The matrix [to, from] of moves(z), which yields ({site: new state}, rate, its factor in the tilt)."""
    index = {z: number for number, z in enumerate(configurations(built))}
    matrix = np.zeros((len(index), len(index)))
    for z in index:
        for changes, rate, *factor in moves(z):
            matrix[index[changed(z, changes)], index[z]] += rate * np.prod(factor)
            matrix[index[z], index[z]] -= rate
    return matrix


def from_rules(built, t=0.0, count="activity", s=0.0):
    placed = defaultdict(list)
    for jump in built.model.rules:
        places = jump.places.on(built.lattice).tolist()
        for sites, rate in zip(places, np.broadcast_to(jump.rate(t), len(places)), strict=True):
            placed[tuple(sites), jump.before].append((jump, rate))

    def moves(z):
        for (sites, before), outcomes in placed.items():
            if tuple(z[site] for site in sites) == before:
                for jump, rate in outcomes:
                    allowed = np.prod([constraint(each, z, sites) for each in jump.neighbours])
                    yield dict(zip(sites, jump.after, strict=True)), rate * allowed, np.exp(-s * jump.increment(count))

    def constraint(each, z, sites):
        around = {other for site in sites for other in neighbours(built.lattice.edges.tolist(), site)} - set(sites)
        return each.factors[min(sum(z[other] in each.states for other in around), len(each.factors) - 1)]

    return generator(built, moves)


def size_of(edges):
    return int(np.max(edges, initial=0)) + 1


def neighbours(edges, site):
    return [j for i, j in edges if i == site] + [i for i, j in edges if j == site]


def check_constrained(lattice, edges, allowed, **model):
    start = np.linspace(0.1, 0.7, size_of(edges))
    built = process(lattice, c={"ramp": "linear", "from": start, "to": 0.5}, **model)
    c = start + (0.5 - start) / 4

    def moves(z):
        return [({i: 1 - z[i]}, allowed(z, i) * (1 - c[i] if z[i] else c[i])) for i in range(len(z))]

    assert from_rules(built, t=0.5) == pytest.approx(generator(built, moves))


@pytest.mark.parametrize(("lattice", "edges"), EDGES)
def test_east(lattice, edges):
    def constraint(z, site):
        return sum(z[i] for i, j in edges if j == site) + (site == 0 and lattice is not RING)

    check_constrained(lattice, edges, constraint, kind="east")


@pytest.mark.parametrize(("lattice", "edges"), EDGES)
def test_fredrickson_andersen(lattice, edges):
    def up(z, site):
        return sum(z[other] for other in neighbours(edges, site))

    check_constrained(lattice, edges, up, kind="Fredrickson-Andersen")
    check_constrained(lattice, edges, lambda z, i: up(z, i) > 0, kind="fredrickson_andersen", constraint="any")


@pytest.mark.parametrize("kind", ["east", "fredrickson_andersen"])
def test_the_default_start_of_a_constrained_model_is_stationary(kind):
    model = {"kind": kind, "c": [0.1, 0.2, 0.3, 0.4, 0.5]}
    built = problem({"observables.x": {"kind": "magnetization"}}, lattice=CHAIN, model=model).process
    start = [built.start.probabilities[range(5), z].prod() for z in configurations(built)]
    assert from_rules(built) @ start == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(("lattice", "edges"), EDGES)
@pytest.mark.parametrize("count", ["entries", "exits", "current"])
def test_asep(lattice, edges, count):
    right = np.linspace(1, 2, len(edges))
    ends = {} if lattice is RING else {"enter_left": 0.3, "exit_left": 0.4, "enter_right": 0.5, "exit_right": 0.6}
    built = process(lattice, kind="asep", right=right, left=0.2, **ends)
    first, last = ([0, 1, 2], [3, 4, 5]) if lattice is SQUARE else ([0], [size_of(edges) - 1])
    tilt = defaultdict(lambda: 1.0, {count: np.exp(-0.7)})

    def moves(z):
        for (i, j), rate in zip(edges, right, strict=True):
            if z[i] != z[j]:
                yield {i: z[j], j: z[i]}, rate if z[i] else 0.2, tilt["current"] ** (z[i] - z[j])
        for i, j in zip(first, last, strict=True) if ends else ():
            yield {i: 1 - z[i]}, 0.4 if z[i] else 0.3, tilt["entries"] ** (1 - 2 * z[i])
            yield {j: 1 - z[j]}, 0.6 if z[j] else 0.5, tilt["exits"] ** (2 * z[j] - 1)

    assert from_rules(built, count=count, s=0.7) == pytest.approx(generator(built, moves))


def test_the_open_tasep_has_its_known_current():
    built = process(CHAIN, kind="asep", right=1, enter_left=1, exit_right=1)
    (stationary,) = null_space(from_rules(built)).T
    assert stationary[1::2].sum() / stationary.sum() == pytest.approx((5 + 2) / (4 * 5 + 2))


def test_jumps_without_a_rate_are_dropped_but_their_counts_stay():
    model = process(RING, kind="asep", right=1).model
    assert [jump.name for jump in model.rules] == ["right"]
    assert set(model.counts) == {"current", "entries", "exits"}


@pytest.mark.parametrize(("lattice", "edges"), EDGES)
def test_contact(lattice, edges):
    built = process(lattice, kind="contact", infection=1.5, spontaneous=0.1)

    def moves(z):
        for i in range(len(z)):
            yield ({i: 0}, 1) if z[i] else ({i: 1}, 0.1 + 1.5 * sum(z[j] for j in neighbours(edges, i)), np.exp(-1))

    assert from_rules(built, count="infections", s=1) == pytest.approx(generator(built, moves))


def test_potts_energy():
    couplings = [0.5, -1, 2, 3]
    built = process(GRAPH, kind="potts", q=3, coupling=couplings, bias={"ramp": "linear", "from": 0, "to": 3})
    sites, edges = built.model.energy_tables(1.0)
    for z in configurations(built):
        energy = sum(sites[0, state] for state in z) + sum(
            edges[n, z[i], z[j]] for n, (i, j) in enumerate(GRAPH["edges"])
        )
        bonds = sum(c for c, (i, j) in zip(couplings, GRAPH["edges"], strict=True) if z[i] == z[j])
        assert energy == pytest.approx(-bonds - 1.5 * z.count(0))
    assert built.model.values == (1, -0.5, -0.5)


SIR = {
    "kind": "rules",
    "states": ["S", "I", "R"],
    "jumps": {
        "infect": {"from": ["I", "S"], "to": ["I", "I"], "rate": 2, "mirror": True, "counts": {"cases": 1}},
        "recover": {"from": "I", "to": "R", "rate": [1, 2, 3, 4]},
        "shield": {"from": ["R", "*", "R"], "to": ["*", "R", "*"], "rate": {"ramp": "linear", "from": 0, "to": 8}},
        "import": {"from": "S", "to": "I", "rate": [0.1, 0.2], "at": [0, -1], "counts": {"cases": 0.5}},
    },
}
SIR_JOB = {**UNDRIVEN, "lattice.size": 4, "initial": {"configuration": "S"}}


def test_rules_from_the_job():
    built = problem(SIR_JOB, model=SIR).process

    def moves(z):
        for i, state in enumerate(z):
            near = [z[j] for j in (i - 1, i + 1) if 0 <= j < 4]
            if state == 0:
                yield {i: 1}, 2 * near.count(1), np.exp(-1)
                yield {i: 1}, [0.1, 0, 0, 0.2][i], np.exp(-0.5)
            if state == 1:
                yield {i: 2}, i + 1
            if near == [2, 2]:
                yield {i: 2}, 4

    assert from_rules(built, 1.0, "cases", 1) == pytest.approx(generator(built, moves))
    assert expm(from_rules(built)).sum(axis=0) == pytest.approx(1)


def test_rules_can_spell_out_the_ising_model():
    energy = {
        "bond": {"table": [[-1, 1], [1, -1]]},
        "field": {"table": [1, -1], "strength": {"ramp": "tanh", "from": 0, "to": 1}},
    }
    model = {"kind": "rules", "states": [-1, 1], "dynamics": "glauber", "energy": energy}
    assert job(model=model).points == job().points


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": -1}, "model.jumps.infect.rate: must never be negative"),
        ({"rate": {"ramp": "sine", "mean": 1, "amplitude": 2, "period": 1}}, "model.jumps.infect.rate: must never be"),
        ({"rate": "__import__('os')"}, "model.jumps.infect.rate: expected a number"),
        ({"to": ["I", "X"]}, 'model.jumps.infect.to: unknown state "X"'),
        ({"to": ["I"]}, "model.jumps.infect.to: expected a list of 2"),
        ({"to": ["I", "*"]}, "model.jumps.infect: changes nothing"),
        ({"from": ["I"] * 65, "to": ["S"] * 65}, "model.jumps.infect: spans 65 sites"),
        ({"at": [3]}, "model.jumps.infect.at: must be at most 2"),
        ({"at": [2, -1]}, "model.jumps.infect.at: must name at least one place, and none twice"),
        ({"counts": {"activity": 2}}, "model.jumps.infect.counts.activity: is built in"),
    ],
)
def test_bad_rules_are_refused_by_name(changes, message):
    changes = {f"model.jumps.infect.{key}": value for key, value in changes.items()}
    assert refusal({**SIR_JOB, **changes}, model=SIR).startswith(message)


@pytest.mark.parametrize(
    ("lattice", "model", "message"),
    [
        (CHAIN, {"kind": "east", "c": 1.5}, "model.c: must never exceed 1"),
        (CHAIN, {"kind": "east", "c": 0.5, "beta": 1}, "model.beta: unknown key"),
        (RING, {"kind": "asep", "enter_left": 1}, "model.enter_left: must be 0"),
        (CHAIN, {"kind": "asep", "right": 1}, "initial: observables.x needs a start"),
        (CHAIN, {"kind": "potts", "q": 1}, "model.q: must be at least 2"),
        (SQUARE, {"kind": "fredrickson_andersen", "c": 0.5, "constraint": 0}, "model.constraint"),
        (GRAPH, SIR, "model.jumps.shield: spans three sites in a line"),
        (CHAIN, {"kind": "rules", "states": 2}, "model.jumps: missing"),
    ],
)
def test_bad_models(lattice, model, message):
    assert refusal({"observables.x": {"kind": "magnetization"}}, lattice=lattice, model=model).startswith(message)
