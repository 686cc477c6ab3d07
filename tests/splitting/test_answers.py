"""Against chains that the jobs lump to, and against `exact`."""

import math
from itertools import combinations

import numpy as np
import pytest

from benchmarks import rare_jobs
from benchmarks.rare_jobs import Lumped
from benchmarks.splitting_errors import logarithm, rows_of, truth_of
from hpcstoch.errors.flags.exact import MeanIsInfinite, NeverHappens
from hpcstoch.errors.flags.splitting import Stalled

TORUS = {"kind": "square", "size": [3, 3], "boundary": "periodic"}
RING = {"kind": "chain", "size": 8, "boundary": "periodic"}


def clique(size):
    return {"kind": "graph", "size": size, "edges": [list(edge) for edge in combinations(range(size), 2)]}


def job_of(lattice, model, start, until, kind="passage_time", **tables):
    return {
        "lattice": lattice,
        "model": model,
        "initial": {"configuration": start},
        "observables": {"X": {"kind": kind, "until": until}},
        **tables,
    }


def split(job, seed=0, **solver):
    return rows_of(job, seed, **{"method": "splitting", "tolerance": 0.1, **solver})


def assert_agrees(rows, truths):
    assert len(rows) == len(truths)
    for row, truth in zip(rows, truths, strict=True):
        log, error = logarithm(row)
        assert row.reliable, row.note
        assert 0 < error <= 0.1
        assert abs(log - truth) < 4 * error


FAMILIES = ("outbreak", "magnet", "driven_magnet", "potts", "facilitated", "far_end")


@pytest.mark.parametrize("family", FAMILIES)
def test_a_job_of_each_family(family):
    known = getattr(rare_jobs, family)(np.random.default_rng(0))
    assert_agrees(split(known.job), truth_of(known))


FULL = {"magnetization_at_least": 9}
REVERSED = {"of": "magnetization", "at_most": -7}


@pytest.mark.parametrize(
    "observable",
    [
        {"kind": "passage_time", "until": FULL},
        {"kind": "hitting_probability", "until": REVERSED, "before": FULL},
        {"kind": "survival", "until": REVERSED},
    ],
    ids=lambda observable: observable["kind"],
)
def test_one_start_in_thousands_that_lies_in_the_other_phase(observable):
    """Nearly all other starts are full from the first, and none of them gets to that phase by jumps."""
    job = {"lattice": TORUS, "model": {"kind": "ising", "bias": 0.5}, "observables": {"X": observable}}
    job |= {"time": {"tau": 3.0}} if observable["kind"] == "survival" else {}
    assert_agrees(split(job), [logarithm(row)[0] for row in rows_of(job, method="exact", tolerance=1e-12)])


def test_an_epidemic_that_is_nearly_extinct_has_not_entered_the_place_of_its_extinction():
    """Two short-lived copies, whose first wait is too brief to be a place. It is a third of the time."""
    _, known = rare_jobs.case(20029)
    assert_agrees(split(known.job, 20029), truth_of(known))


def test_reactions():
    model, initial, until, chain = rare_jobs.schloegl_job(0.15)
    job = {"model": model, "initial": initial, "observables": {"X": {"kind": "passage_time", "until": until}}}
    assert_agrees(split(job), [chain.logs()[0]])


def test_survival_from_a_hurried_event_to_a_rare_escape():
    size = 10
    times = [0.3, 1.0, 3.0, 15.0]
    job = job_of(RING | {"size": size}, {"kind": "contact", "infection": 0.0}, 1, {"all": 0}, "survival")
    rows = split(job | {"time": {"tau": times[-1], "record": times}})
    chances = [(-math.expm1(-time)) ** size for time in times]
    assert_agrees(rows, [math.log(-math.log1p(-chance)) for chance in chances])
    assert abs(rows[0].details["log_chance"] - math.log(chances[0])) < 4 * rows[0].details["log_chance_error"]


def test_survival_over_times_that_no_path_could_be_followed_to():
    size = 9
    chain = Lumped(size, lambda n: [(n + 1, 3.0 * n * (size - n)), (n - 1, n)], lambda n: n == 0)
    times = [1e5, 1e9]
    job = job_of(clique(size), {"kind": "contact", "infection": 3.0}, 1, {"all": 0}, "survival")
    assert_agrees(split(job | {"time": {"tau": times[-1], "record": times}}), list(map(chain.log_hazard, times)))


def test_a_trap_that_plain_paths_never_see_decides_the_mean():
    size = 8
    chain = Lumped(5, lambda n: [(n + 1, (2.0 * n + 1e-9) * (size - n)), (n - 1, n)], lambda n: n == size)
    job = job_of(
        clique(size), {"kind": "contact", "infection": 2.0, "spontaneous": 1e-9}, [1] * 5 + [0] * 3, {"all": 1}
    )
    assert chain.logs()[0] > math.log(1000)
    assert_agrees(split(job), [chain.logs()[0]])


@pytest.mark.parametrize("coordinate", ["droplet", "corner", "energy"])
def test_any_coordinate_gives_the_same_answer(coordinate):
    quantities = {
        "droplet": {"largest_cluster": 1},
        "corner": {"table": [0, 1], "weights": [3, 2, 0, 2, 1, 0, 0, 0, 1]},
    }
    model = {"kind": "ising", "coupling": 0.75, "bias": 0.1}
    job = job_of(TORUS, model, -1, {"magnetization_at_least": 7}, quantities=quantities)
    assert_agrees(split(job, coordinate=coordinate), truth_of(rare_jobs.Case(job)))


def test_errors_hold_where_estimates_are_skewed():
    job = job_of(TORUS, {"kind": "ising", "coupling": 2.0, "bias": 0.3}, -1, {"magnetization_at_least": 7})
    (truth,) = truth_of(rare_jobs.Case(job))
    found = np.array([logarithm(split(job, seed)[0]) for seed in range(12)])
    assert (((found[:, 0] - truth) / found[:, 1]) ** 2).sum() < 33  # which χ² of 12 passes once in a thousand


@pytest.mark.parametrize(
    ("model", "start", "until", "flag"),
    [
        ({"kind": "ising"}, -1, {"magnetization_at_least": 9}, NeverHappens),
        ({"kind": "ising", "moves": "exchange"}, [1, 1, 1, -1, -1, -1, -1, -1], {"all": 1}, NeverHappens),
        ({"kind": "contact", "infection": 1.0}, [1, 0] * 4, {"all": 1}, MeanIsInfinite),
        ({"kind": "east", "c": 0.3}, [1, 0] * 4, {"all": 0}, Stalled),
    ],
)
def test_a_mean_that_is_infinite_has_no_value(model, start, until, flag):
    (row,) = split(job_of(RING, model, start, until))
    assert row.value is None
    assert [type(each) for each in row.flags] == [flag]


def test_an_event_that_holds_at_the_start():
    job = job_of(RING, {"kind": "ising"}, 1, {"all": 1})
    assert [(row.value, row.error, row.reliable) for row in split(job)] == [(0, 0, True)]
