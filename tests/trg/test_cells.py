"""Any cell, any boundaries and any sum over sites and pairs, against enumeration and closed forms."""

import math

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from hpcstoch.errors.flags.ladder import AtMaxChi
from hpcstoch.model.cell import SQUARE, Cell
from hpcstoch.model.drive import ONE, Parameter
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.library.lattices import CELLS
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import ENERGY, MAGNETIZATION
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import kinds as o
from hpcstoch.planning.protocol import solve
from hpcstoch.tensor.trg.solver import Trg
from tests.builders import quench
from tests.equilibrium.truth import enumerated, random_process

HEIGHT = math.sqrt(3) / 2
KAGOME = Cell.of(
    [[1, 0], [0.5, HEIGHT]],
    [[0, 0], [0.5, 0], [0.25, HEIGHT / 2]],
    [(0, 1, [0, 0]), (0, 2, [0, 0]), (1, 2, [0, 0]), (1, 0, [1, 0]), (2, 0, [0, 1]), (1, 2, [1, -1])],
)
KNIGHT = Places(2, clusters=(((2, 0, 0), (0, 1, 0)),))
SMALL = {
    "triangular": (Lattice.of(CELLS["triangular"], (3, 4), True), ()),
    "open triangular": (Lattice.of(CELLS["triangular"], (4, 4), False), ()),
    "honeycomb cylinder": (Lattice.of(CELLS["honeycomb"], (2, 3), (False, True)), ()),
    "honeycomb": (Lattice.of(CELLS["honeycomb"], (3, 3), True), ()),
    "kagome cylinder": (Lattice.of(KAGOME, (3, 2), (True, False)), ()),
    "square with far pairs": (Lattice.of(SQUARE, (4, 3), (False, True)), (KNIGHT, Places(1, (2,)))),
}


def rows_of(process, *observables, **settings):
    return solve(Problem(process, (0.0,), {str(n): each for n, each in enumerate(observables)}), Trg(**settings))


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("energy", ["symmetric", "uniform", "disordered"])
def test_small_lattices_match_enumeration(name, energy):
    lattice, further = SMALL[name]
    process = random_process(lattice, 2, uniform=energy == "uniform", further=further)
    process = quench(lattice, -0.4, 0.0) if energy == "symmetric" else process
    states, log_weights = enumerated(process, 0.0)
    p = softmax(log_weights)
    z = np.array(process.model.values)[states]
    weights = np.cos(np.arange(lattice.size))
    wave = LocalSum((Term.of([0.5, 2.0], Parameter.constant(weights)),))
    of_wave = (0.5 + 1.5 * states) @ weights
    walls = LocalSum((Term.of([[0, 1], [0, 0]]),))
    of_walls = (np.diff(states[:, lattice.edges]) == 1).sum(axis=(1, 2))
    given = softmax(np.where(states[:, 5] == 1, log_weights, -np.inf))
    truths = {
        o.Mean(MAGNETIZATION): p @ z.sum(axis=1),
        o.Mean(ENERGY): -p @ log_weights / process.model.beta,
        o.Mean(wave, o.Pin(5, 1)): given @ of_wave,
        o.Mean(wave + walls): p @ (of_wave + of_walls),
        o.Cumulant(walls, 1, 0.3): softmax(log_weights - 0.3 * of_walls) @ of_walls,
        o.Exponential(wave, 0.2): p @ np.exp(-0.2 * of_wave),
        o.Correlation(): p @ z[:, lattice.edges].prod(axis=2),
        o.Profile(): p @ z,
    }
    partition, *rows = rows_of(process, o.PartitionFunction(), *truths, chi=32)
    assert partition.log_value == pytest.approx(logsumexp(log_weights), abs=1e-10)
    assert [row.value for row in rows] == pytest.approx(np.hstack(list(truths.values())), abs=1e-9)
    assert all(row.reliable for row in rows)


def log_z_per_site(cell, k):
    """Of the infinite Ising lattices: Houtappel (1950), and Kano and Naya (1953) for the kagome."""
    first, second = np.meshgrid(*[np.arange(200) * np.pi / 100] * 2)
    waves = np.cos(first) + np.cos(second) + np.cos(first + second)
    c, s = math.cosh(2 * k), math.sinh(2 * k)
    if cell == "triangular":
        return math.log(2) + np.log(c**3 + s**3 - s * waves).mean() / 2
    if cell == "honeycomb":
        return math.log(2) + np.log((c**3 + 1 - s**2 * waves) / 2).mean() / 4
    constant = c**6 + s**6 + 2 * (c * s) ** 3 + 3 * c**2
    return math.log(2) + np.log((constant - 2 * (c * s**3 + (c * s) ** 2) * waves) / 4).mean() / 6


@pytest.mark.parametrize(
    ("cell", "coupling", "shape"),
    [
        ("triangular", 0.2, (64, 64)),
        ("triangular", -0.3, (63, 50)),
        ("honeycomb", 0.5, (64, 64)),
        ("kagome", 0.3, (50, 50)),
    ],
)
def test_the_free_energy_of_large_tori_matches_the_closed_form(cell, coupling, shape):
    lattice = Lattice.of(CELLS.get(cell, KAGOME), shape, True)
    (row,) = rows_of(quench(lattice, coupling, 0.0), o.PartitionFunction(), tolerance=1e-2)
    assert row.reliable and abs(row.log_value - lattice.size * log_z_per_site(cell, coupling)) <= row.log_error <= 1e-2


def test_a_diagonal_scheme_gives_the_mean_of_each_site_of_a_cell():
    process = random_process(Lattice.of(CELLS["honeycomb"], (4, 4), True), 2)
    split, merged = (rows_of(process, o.Profile(), chi=16, scheme=scheme) for scheme in ("levin-nave", "hotrg"))
    assert abs(merged[0].value - merged[1].value) > 1e-3
    assert [row.value for row in split] == pytest.approx([row.value for row in merged], abs=1e-6)


def test_the_cap_is_named():
    critical = quench(Lattice.of(CELLS["triangular"], (64, 64), True), math.log(3) / 4, 0.0)
    (row,) = rows_of(critical, o.PartitionFunction(), max_chi=12)
    assert row.flags == (AtMaxChi(1e-6, 12),)


def test_larger_clusters_and_second_moments_are_refused():
    lattice = Lattice.of(CELLS["triangular"], (4, 4), True)
    with pytest.raises(InputError, match="no larger clusters"):
        rows_of(random_process(lattice, 2, further=(Places(3),)), o.PartitionFunction())
    with pytest.raises(InputError, match="no larger clusters"):
        rows_of(quench(lattice), o.Mean(LocalSum((Term(np.ones((2, 2, 2)), ONE, Places(3)),))))
    with pytest.raises(InputError, match="second moment"):
        rows_of(quench(lattice), o.Cumulant(MAGNETIZATION, 2))
    with pytest.raises(InputError, match="two dimensions"):
        rows_of(quench(Lattice.of(CELLS["cubic"], (3, 3, 3))), o.PartitionFunction())
    with pytest.raises(InputError, match="entries"):
        rows_of(random_process(lattice, 9), o.PartitionFunction())
