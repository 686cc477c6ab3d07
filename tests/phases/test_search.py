"""Phases, their chances and their lifetimes, against the exact solver and closed forms."""

import math

import numpy as np
import pytest

from benchmarks.disguises import DISGUISES, job_of
from benchmarks.metastable import Question, System, lattice_of
from hpcstoch.exact.solver import Exact
from hpcstoch.jobfile import load
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Product
from hpcstoch.model.quantities import MAGNETIZATION, AllIn, Pin
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.kinds import PassageTime, Survival
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.phases.search import PhaseSearch, chance_of, find_phases
from hpcstoch.planning.protocol import complete, drive, solve
from tests.builders import chain, quench, square
from tests.jobs import system_of

DOWN = Product(np.array([[1.0, 0.0]]))
UP = Product(np.array([[0.0, 1.0]]))
FACTOR = math.log(10)  # within which a rough figure must lie


def process_of(model, initial, **tables):
    return system_of(model=model, initial=initial, time={"tau": 1.0}, **tables).process


def exact(process, kind, time=1.0):
    (row,) = solve(Problem(process, (time,), {"x": kind}), Exact(1e-13))
    return row.value


@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_disguise_hides_no_reversal(disguise):
    lattice, edges = lattice_of("torus", 9)
    z = np.array([-1.0, 1.0])
    question = Question("order", {"kind": "exp", "of": "order", "s": -2.0}, (), 5.0)
    system = System(lattice, edges, {"kind": "ising"}, [0] * 9, question, (-1, 1), ((-np.outer(z, z), 1.0),))
    (point,) = load(job_of(system, disguise, np.random.default_rng(0)) | {"solver": {"method": "kmc"}}).points
    process = point.problem.process
    order = point.problem.observables["x"].quantity
    phase, *_ = drive(find_phases(process, 5.0, 0, probes=[Probe(a=2.0, of=order)]))
    assert order.values(process.lattice, phase.reference) == 4.5
    assert order.values(process.lattice, phase.home) == -4.5
    assert phase.overlap.values(process.lattice, phase.reference) == len(phase.sites)
    assert abs(phase.log_effect - 18) < 1


@pytest.mark.parametrize("coupling", [0.9, 2.0])
def test_the_chance_and_the_lifetime_of_a_reversal(coupling):
    """In the colder magnet not even the first flip is ever seen."""
    process = quench(square(3, 3), coupling, 0.1, start=DOWN)
    lifetime = exact(quench(square(3, 3), coupling, 0.1, start=UP), PassageTime(AllIn(0)))
    chance = 47 / exact(process, PassageTime(AllIn(1)))  # the way over takes about 3
    for seed in range(3):
        (phase,) = drive(find_phases(process, 50.0, seed))
        arrivals = drive(chance_of(process, phase, 50.0, seed))
        assert abs(phase.log_lifetime - math.log(lifetime)) < FACTOR and not phase.lifetime_is_bound
        assert abs(arrivals.log_probability - math.log(chance)) < FACTOR and not arrivals.is_bound


def test_extinction_lasts_for_ever():
    process = process_of(
        {"kind": "contact", "infection": 10.0}, {"configuration": 1}, lattice={"kind": "chain", "size": 8}
    )
    (phase,) = drive(find_phases(process, 20.0, 0))
    assert not phase.reference.any() and phase.log_lifetime == math.inf
    chance = 1 - exact(process, Survival(AllIn(0)), 20.0)
    assert abs(drive(chance_of(process, phase, 20.0, 0)).log_probability - math.log(chance)) < FACTOR


def test_a_trap_decides_a_passage_time():
    edges = lattice_of("complete", 7)[1]
    process = quench(Lattice.graph(7, edges), 1.6, 0.0, start=Product(np.eye(2)[[1] * 6 + [0]]))
    until = Pin(6, 1)
    (phase,) = drive(find_phases(process, math.inf, 0, PathWeight(until=until)))
    arrivals = drive(chance_of(process, phase, math.inf, 0, until))
    assert (
        abs(arrivals.log_probability + phase.log_lifetime - math.log(exact(process, PassageTime(until)) - 1)) < FACTOR
    )


def test_both_phases_of_a_large_antiferromagnet_in_equilibrium():
    lattice = square(16, 16)
    phases = drive(find_phases(quench(lattice, -0.7, 0.0), 1.0, 0))
    assert {tuple(phase.reference) for phase in phases} == {tuple(lattice.halves() > 0), tuple(lattice.halves() < 0)}
    assert all(len(phase.sites) == lattice.size and 0 < phase.share < 1 for phase in phases)


def test_a_cluster_that_hangs_on_a_hot_lattice():
    hot = square(12, 12).edges + 6
    edges = np.vstack([lattice_of("complete", 6)[1], [[0, 6]], hot])
    coupling = np.where(np.arange(len(edges)) < 15, 1.0, 0.1)
    (phase,) = drive(find_phases(quench(Lattice.graph(150, edges), coupling, 0.0, start=DOWN), 5.0, 0))
    assert set(range(6)) <= set(phase.sites) <= set(range(7))  # the site that it hangs on leans its way too


def test_what_the_rules_conserve_is_kept():
    model = {"kind": "ising", "coupling": 1.5, "moves": "exchange"}
    initial = {"configuration": [1] * 6 + [-1] * 10}
    phases = drive(find_phases(process_of(model, initial, lattice={"kind": "chain", "size": 16}), 5.0, 0))
    assert phases and all((phase.examples.sum(axis=1) == 6).all() for phase in phases)


def test_the_other_state_of_a_genetic_switch():
    def made(name, repressor):
        return {"equation": f"-> {name}", "rate": 40.0, "hill": {"of": repressor, "threshold": 8.0, "power": -3}}

    lost = {f"lose_{name}": {"equation": f"{name} ->", "rate": 1.0} for name in "UV"}
    model = {
        "kind": "reactions",
        "species": ["U", "V"],
        "reactions": {"u": made("U", "V"), "v": made("V", "U"), **lost},
    }
    job = {"model": model, "initial": {"configuration": {"U": 40, "V": 0}}, "time": {"tau": 5.0}}
    (point,) = load(job | {"observables": {"x": {"kind": "mean", "of": "U"}}, "solver": {"method": "kmc"}}).points
    (phase,) = drive(find_phases(point.problem.process, 5.0, 0))
    assert phase.reference[0] < 3 and 30 < phase.reference[1] < 50


def test_a_hot_lattice_needs_no_unit_and_a_warm_one_has_no_phase():
    with pytest.raises(StopIteration):
        next(find_phases(quench(square(100, 100), 0.1), 10.0, 0))
    assert drive(find_phases(quench(chain(100), 0.5, 0.0), 10.0, 0)) == []


def test_a_search_gives_the_same_bits_again():
    unit = PhaseSearch(quench(square(3, 3), start=DOWN), 5.0, 0, PathWeight(), (Probe(a=1.0, of=MAGNETIZATION),))
    first, second = complete(unit), complete(unit)
    assert all(np.array_equal(first[name], second[name]) for name in first)
