"""Lattices and clusters, against their geometry."""

import itertools
import subprocess
import sys

import numpy as np
import pytest

from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.library.lattices import CELLS
from hpcstoch.model.line import line_positions
from tests.jobs import refusal, system_of

KAGOME = {
    "kind": "cell",
    "vectors": [[2, 0], [1, 1.732]],
    "basis": [[0, 0], [1, 0], [0.5, 0.866]],
    "bonds": [[0, 1, [0, 0]], [0, 2, [0, 0]], [1, 2, [0, 0]], [1, 0, [1, 0]], [2, 0, [0, 1]], [1, 2, [1, -1]]],
}
LADDER = {"kind": "cell", "vectors": [[1, 0]], "basis": [[0, 0], [0, 1]], "bonds": [[0, 1, 0], [0, 0, 1], [1, 1, 1]]}
TORUS = {"kind": "square", "size": [3, 4], "boundary": "periodic"}


def tables(lattice, **model):
    return {
        "lattice": lattice,
        "model": {"kind": "rules", "states": 2, **model},
        "initial": {"density": 0.5},
        "observables": {"M": {"kind": "magnetization"}},
    }


def process(lattice, **model):
    return system_of(**tables(lattice, **model)).process


def jump(**keys):
    return {"a": {"from": [0, 0], "to": [1, 1], "rate": 1, **keys}}


@pytest.mark.parametrize("kind", CELLS)
def test_the_edges_of_a_named_lattice_join_just_the_nearest_sites(kind):
    lattice = Lattice.of(CELLS[kind], (4, 3, 3)[: CELLS[kind].axes])
    distances = np.linalg.norm(lattice.positions[:, None] - lattice.positions, axis=2)
    nearest = np.argwhere(np.triu(np.isclose(distances, distances[distances > 0].min())))
    assert sorted(map(sorted, lattice.edges.tolist())) == nearest.tolist()
    assert lattice.count(2) == len(nearest)


@pytest.mark.parametrize("wraps", list(itertools.product([False, True], repeat=2)))
def test_places_are_the_translations_that_fit_cell_by_cell(wraps):
    lattice = Lattice.of(CELLS["honeycomb"], (4, 3), wraps)
    clusters = (((0, 0, 1), (-1, 2, 0), (1, 0, 0)), ((0, 0, 0), (0, 1, 1), (0, 0, 1)))
    expected = []
    for x, y, cluster in itertools.product(range(4), range(3), clusters):
        cells = [(x + dx, y + dy, site) for dx, dy, site in cluster]
        if all((wraps[0] or 0 <= a < 4) and (wraps[1] or 0 <= b < 3) for a, b, _ in cells):
            expected.append([(a % 4 * 3 + b % 3) * 2 + site for a, b, site in cells])
    places = Places(3, clusters=clusters)
    assert places.on(lattice).tolist() == expected and places.count(lattice) == len(expected)


@pytest.mark.parametrize(
    ("lattice", "before", "cluster", "copies"),
    [
        ({"kind": "square"}, [0, 0, 0], [[0, 0], [1, 0], [0, 1]], 4),
        ({"kind": "square"}, [0, 1, 0], [[0, 0], [1, 0], [0, 1]], 8),
        ({"kind": "square"}, [0, 0], [[0, 0], [1, 1]], 2),
        ({"kind": "triangular"}, [0, 0, 0], [[0, 0], [1, 0], [0, 1]], 2),
        ({"kind": "triangular"}, [1, 0], [[0, 0], [1, 0]], 6),
        ({"kind": "honeycomb"}, [0, 0], [[0, 0, 0], [1, 0, 0]], 6),
        ({"kind": "cubic", "size": [3, 3, 3]}, [0, 0], [[0, 0, 0], [1, 1, 0]], 6),
        (KAGOME, [0, 0, 0], [[0, 0, 0], [0, 0, 1], [0, 0, 2]], 2),
        (LADDER | {"size": 4}, [1, 0], [[0, 0], [1, 1]], 4),
        ({"kind": "cell", "vectors": [[1, 0], [0, 1]], "bonds": [[0, 0, [1, 0]]]}, [0, 0], [[0, 0], [0, 1]], 1),
    ],
)
def test_copies_are_the_distinct_images_under_the_point_group(lattice, before, cluster, copies):
    rule = {"from": before, "to": [1 - state for state in before], "cluster": cluster, "copies": "all"}
    found = process({"size": [4, 4], "boundary": "periodic"} | lattice, jumps=jump(**rule))
    assert sum(rule.places.count(found.lattice) for rule in found.model.rules) == copies * np.prod(found.lattice.shape)


def test_a_mirror_image_that_is_among_the_copies_counts_once():
    hop = {"from": [1, 0], "to": [0, 1], "copies": "all"}
    assert process(TORUS, jumps=jump(**hop, mirror=True)) == process(TORUS, jumps=jump(**hop))


def test_straight_runs_follow_equal_bonds():
    kagome = process(KAGOME | {"size": [3, 3], "boundary": "periodic"}, jumps=jump()).lattice
    assert kagome.count(3) == len({frozenset(run) for run in kagome.runs(3).tolist()}) == 6 * 9
    assert Lattice.of(CELLS["honeycomb"], (3, 3)).count(3) == 0


def test_the_halves_of_a_lattice_differ_across_every_edge():
    pieces = Lattice.graph(6, [[3, 0], [3, 5], [4, 1]])
    assert pieces.halves().tolist() == [1, 1, 1, -1, -1, 1]
    assert Lattice.of(CELLS["honeycomb"], (3, 3), True).halves().tolist() == [1, -1] * 9
    assert Lattice.chain(5, periodic=True).halves() is None


def test_the_line_through_a_graph_is_short_and_the_same_on_any_processor():
    code = (
        "import numpy as np; from hpcstoch.model.lattice import Lattice;"
        "from hpcstoch.model.line import line_positions;"
        "sites = np.random.default_rng(0).permutation(60);"
        "print(line_positions(Lattice.graph(60, np.c_[sites, np.roll(sites, 1)])).tolist())"
    )
    without_vectors = f"import os; os.environ['NPY_DISABLE_CPU_FEATURES'] = 'AVX512F AVX512_SKX X86_V4 AVX2'; {code}"
    plain = subprocess.run([sys.executable, "-c", without_vectors], capture_output=True, text=True, check=True).stdout
    sites = np.random.default_rng(0).permutation(60)
    line = line_positions(Lattice.graph(60, np.c_[sites, np.roll(sites, 1)]))
    assert plain.strip() == str(line.tolist()) and np.abs(np.diff(line[sites])).max() == 2


@pytest.mark.parametrize(
    ("lattice", "model", "message"),
    [
        (TORUS, {"jumps": jump(cluster=[[0, 1], [0, 1]])}, "model.jumps.a.cluster: has the site [0, 1] twice"),
        (TORUS, {"jumps": jump(cluster=[[0, 0], [3, 0]])}, "model.jumps.a.cluster: meets itself round a periodic side"),
        (TORUS, {"jumps": jump(**{"from": [0] * 4, "to": [1] * 4})}, "model.jumps.a: meets itself"),
        (TORUS, {"jumps": jump(cluster=[[0, 0], [1]])}, "model.jumps.a.cluster: each site is 2 numbers"),
        (
            TORUS,
            {"jumps": jump(cluster=[[0, 0]])},
            "model.jumps.a.from: is for 2 of a place's sites, but cluster has 1",
        ),
        (TORUS, {"jumps": jump(force=1)}, "model.jumps.a.force: acts only through an acceptance"),
        (TORUS, {"jumps": jump(neighbours={"state": 1, "factors": []})}, "model.jumps.a.neighbours.factors: is empty"),
        (
            TORUS,
            {"jumps": jump(), "energy": {"e": {"table": [[0, 1], [1]]}}},
            "model.energy.e.table: expected a list of 2",
        ),
        (
            TORUS,
            {"jumps": jump(), "energy": {"e": {"pattern": [1] * 21}}},
            "model.energy.e.pattern: needs a table of 2^21",
        ),
        (TORUS, {"jumps": jump(), "energy": {"e": {"product": True}}}, "model.energy.e.product: is `true`, and needs"),
        (TORUS, {"jumps": jump(), "energy": {"e": {"pattern": [1, 1]}}, "beta": 2}, "model.beta: nothing uses it"),
        ({"kind": "chain", "size": 3}, {"jumps": jump(cluster=[0, 5])}, "model.jumps.a.cluster: fits nowhere"),
        (TORUS | {"boundary": ["open"]}, {}, "lattice.boundary: expected a list of 2"),
        (TORUS | {"kind": "triangular", "size": [2, 4]}, {}, "lattice.size: a periodic side needs at least 3 sites"),
        (TORUS | {"kind": "cubic"}, {}, "lattice.size: a cubic lattice's size is [Lx, Ly, Lz]"),
        (LADDER | {"size": 3, "bonds": [[0, 1, 0], [1, 0, 0]]}, {}, "lattice.bonds: bond 1 joins a site to itself or"),
        (LADDER | {"size": 3, "basis": [[0, 0], [1, 0]]}, {}, "lattice.basis: sites 0 and 1 are at the same point"),
        (LADDER | {"size": 3, "vectors": [[1, 0], [2, 0]]}, {}, "lattice.vectors: expected 1 to 3 independent"),
    ],
)
def test_bad_lattices_and_clusters_are_refused_by_name(lattice, model, message):
    assert refusal(**tables(lattice, **model)).startswith(message)
