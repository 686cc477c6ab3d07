"""What is written once around every solver: refusals, row checks, families and the relative tolerance."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

from hpcstoch.errors.relative import to_relative_tolerance
from hpcstoch.methods.registry import METHODS, solver_class
from hpcstoch.model.quantities import Observable, Pin
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Source
from hpcstoch.observables.observable import JOB_KINDS, Kind, job_kind
from hpcstoch.observables.plausibility import checked
from hpcstoch.observables.readouts import WeightedSums
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Answer, drive, solve
from hpcstoch.planning.rows import Row
from tests.enumeration import Enumeration
from tests.jobs import job, problem, refusal

TASEP_RING = {
    "lattice": {"kind": "chain", "size": 6, "boundary": "periodic"},
    "model": {"kind": "asep", "right": 1.0},
    "initial": {"density": 0.25},
}


def rows_of(changes=(), **tables):
    (point,) = job(changes, **tables).points
    return solve(point.problem, point.solver)


@pytest.mark.parametrize("method", METHODS)
def test_an_observable_that_no_solver_knows_is_refused(method):
    @dataclass(frozen=True, eq=False)
    class Unheard(Observable):
        pass

    with pytest.raises(InputError, match=f"observables.x: {method} cannot give this observable"):
        solver_class(method)().check(replace(problem(), observables={"x": Unheard()}))


@dataclass(frozen=True, eq=False)
class EndsAgree(Kind):
    """The example of docs/development.md."""

    def formula(self, process):
        last = process.lattice.size - 1
        pins = [(Pin(0, state), Pin(last, state)) for state in range(process.model.d)]
        return WeightedSums([(1.0, Source(PathWeight(), Probe(pins=both))) for both in pins])


@pytest.mark.parametrize("method", ["exact", "tebd", "kmc", "guided", "trg"])
def test_a_new_observable_works_at_once_in_every_solver(method, monkeypatch):
    monkeypatch.setitem(JOB_KINDS, "ends_agree", None)
    job_kind("ends_agree", "", lambda keys: EndsAgree())
    tables = {
        "lattice": {"kind": "square", "size": [2, 3]},
        "model": {"kind": "ising", "coupling": 0.4, "bias": 0.2},
        "observables": {"x": {"kind": "ends_agree"}},
        "solver": {"method": method},
    }
    (row,), truth = rows_of(**tables), Enumeration(problem(**tables).process)
    assert row.reliable and row.error < 0.03
    assert abs(row.value - truth.start()[truth.states[:, 0] == truth.states[:, -1]].sum()) <= 4 * row.error + 1e-12


@pytest.mark.parametrize(
    ("observable", "number", "reason"),
    [
        ({"kind": "exp_magnetization", "a": -0.55}, -9.0, "the logarithm is below -3.3, which no distribution"),
        ({"kind": "exp_work", "k": 2}, 12.5, "the logarithm is above 12"),
        ({"kind": "probability", "site": 0, "state": 1}, 1.007, "the value is above 1"),
        ({"kind": "count_variance", "count": "activity"}, -0.1, "the value is below 0"),
        ({"kind": "dissipated_work"}, -0.1, "the value is below 0"),
        ({"kind": "energy"}, -11.5, "the value is below -11"),
        ({"kind": "scgf", "count": "activity", "s": 1}, 0.1, "the value is above 0"),
    ],
)
def test_impossible_rows_are_flagged(observable, number, reason):
    asked = problem({"observables.x": observable})
    build = Row.from_log if asked.observables["x"].logarithmic else Row.from_value
    sharp, vague = checked(asked, [build("x", 2.0, number, error) for error in (1e-4, 2.0)])
    assert not sharp.reliable and sharp.note.startswith(reason) and vague.reliable


def test_jensens_bound_from_another_row_and_from_conservation():
    asked = problem({"observables.W": {"kind": "work_mean"}})
    mean = Row.from_value("W", 2.0, -1.0, 1e-6)
    assert [checked(asked, [Row.from_log("x", 2.0, log, 1e-6), mean])[0].reliable for log in (1.9, 2.1)] == [
        False,
        True,
    ]
    asked = problem(
        {"observables.x": {"kind": "exp_magnetization"}, "observables.M": {"kind": "magnetization"}}, **TASEP_RING
    )
    low, wrong = checked(asked, [Row.from_log("x", 2.0, 1.4, 1e-6), Row.from_value("M", 2.0, 1.6, 1e-6)])
    assert "Jensen" in low.note and "above 1.5" in wrong.note


def test_probabilities_must_add_up():
    asked = problem(observables={str(z): {"kind": "probability", "site": 0, "state": z} for z in (-1, 1)})
    for total, reliable in ((1.0, True), (0.9, False), (1.1, False)):
        rows = checked(asked, [Row.from_value(name, 2.0, total / 2, 1e-6) for name in asked.observables])
        assert [row.reliable for row in rows] == [reliable] * 2


def test_a_list_of_tilts_gives_the_rows_of_each():
    observables = {"x": {"kind": "exp_work", "k": [2, 0.5]}, "v": {"kind": "relative_variance", "of": "x"}}
    rows = rows_of({"time.record": [1, 2]}, observables=observables)
    assert [(r.observable, r.time, r.at) for r in rows] == [(x, t, k) for x in "xv" for t in (1, 2) for k in (0.5, 2)]
    alone = rows_of({"time.record": [1, 2], "observables.x.k": 0.5}, observables=observables)
    assert [row.log_value for row in rows if row.at == 0.5] == pytest.approx([row.log_value for row in alone])


def test_a_number_swept_beside_lists_is_a_list_of_one():
    points = job(sweep={"observables.x.k": [[1, 2], 0.5]}).points
    assert [point.problem.observables["x"].at for point in points] == [(1, 2), (0.5,)]


def test_a_refusal_of_one_member_names_the_observable():
    family = {"kind": "scgf", "count": "activity", "s": {"from": 0, "to": 1000, "count": 3}}
    assert refusal({"observables.x": family}).startswith("observables.x.s: ")


def test_an_autocorrelation_has_no_row_before_its_first_time():
    rows = rows_of({"time.record": [0.5, 1, 2], "observables.x": {"kind": "autocorrelation", "since": [0, 1]}})
    assert [(row.time, row.at) for row in rows] == [(0.5, 0), (1, 0), (1, 1), (2, 0), (2, 1)]
    assert rows[2].value == pytest.approx(1)


def test_a_relative_tolerance_holds_for_small_and_large_values():
    tables = {
        "model": {"kind": "ising", "coupling": 0.5, "bias": 5.0},
        "observables": {"p": {"kind": "probability", "site": 2, "state": -1}, "M": {"kind": "magnetization"}},
        "initial": {"configuration": 1},
    }
    rows = rows_of(**tables, solver={"method": "tebd", "relative_tolerance": 1e-4})
    for row, truth in zip(rows, rows_of(**tables), strict=True):
        assert row.reliable and abs(row.value - truth.value) <= row.error + truth.error <= 1.001e-4 * row.value
    assert rows[0].value < 1e-5


def test_a_value_of_zero_meets_only_an_absolute_tolerance():
    tables = {"model": {"kind": "ising"}, "observables": {"M": {"kind": "magnetization"}}}
    solver = {"method": "exact", "relative_tolerance": 1e-3}
    assert not rows_of(**tables, solver=solver)[0].reliable
    assert rows_of(**tables, solver=solver | {"tolerance": 1e-9})[0].reliable


def test_what_has_had_no_time_to_add_up_meets_a_relative_tolerance():
    observables = {"W": {"kind": "work_mean"}, "K": {"kind": "count_cumulant", "count": "activity", "order": 3}}
    rows = rows_of({"time.record": 0}, observables=observables, solver={"method": "tebd", "relative_tolerance": 1e-3})
    assert [(row.value, row.error, row.reliable) for row in rows] == [(0, 0, True)] * 2


def test_a_method_that_is_given_paths_passes_over_the_tolerances_of_others():
    solver = {"method": "exact", "tolerance": 1e-6, "relative_tolerance": 1e-3}
    swept = job(solver=solver | {"paths": 50}, sweep={"solver.method": ["exact", "kmc"]}).points
    assert [(point.solver.tolerance, point.solver.relative_tolerance) for point in swept] == [
        (1e-6, 1e-3),
        (None, None),
    ]
    assert job({"solver.method": "kmc", "solver.paths": 50}, solver=solver).points[0].solver == swept[1].solver
    assert "a tolerance picks it" in refusal(solver=solver | {"method": "kmc", "paths": 50})


def test_a_large_value_is_not_held_to_the_tolerance_that_a_small_one_needs():
    def solve_to(names, tolerance):
        yield from ()
        errors = {1e9: 10.0, 1e-3: tolerance}
        return Answer(
            [Row("x", 0, value, value, error, reliable=error <= tolerance) for value, error in errors.items()]
        )

    rows = drive(to_relative_tolerance(solve_to, {"x": 1.0}, 1e-6, 0.0)).rows
    assert len(rows) == 2 and all(row.reliable and row.error <= 1e-6 * row.value for row in rows)


def test_since_follows_tau():
    for since, at in (({"fraction": 0.25}, None), ({"fractions": [0.25]}, 0.5)):
        (row,) = rows_of({"observables.x": {"kind": "autocorrelation", "since": since, "site": 0}})
        (plain,) = rows_of({"observables.x": {"kind": "autocorrelation", "since": 0.5, "site": 0}})
        assert (row.at, row.value) == (at, plain.value)


def test_a_models_own_heat_replaces_the_built_in_one_in_any_case():
    model = {"kind": "rules", "states": 2, "jumps": {"up": {"from": 0, "to": 1, "rate": 1, "counts": {"Heat": 2}}}}
    observables = {"x": {"kind": "count_mean", "count": "heat"}}
    (row,) = rows_of(model=model, initial={"configuration": 0}, observables=observables)
    assert row.value == pytest.approx(-12 * math.expm1(-2))


def test_a_temperature_is_the_inverse_of_beta():
    assert problem({"model.temperature": 2}).process == problem({"model.beta": 0.5}).process
    cooled = problem({"model.temperature": {"ramp": "linear", "from": 2, "to": 0.5}}).process.model
    assert cooled.betas(np.array([0, 1, 2])).ravel() == pytest.approx([0.5, 0.8, 2])
    assert math.isinf(
        problem(
            {"model.temperature": 0, "initial.density": 0.5, "observables.x.kind": "energy", "observables.x.k": None}
        ).process.model.beta_range()[0]
        * 1e200
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model.beta": 1, "model.temperature": 1}, "model: give only one of beta and temperature"),
        ({"model.temperature": {"ramp": "linear", "from": 1, "to": -1}}, "model.temperature: must never be negative"),
        (
            {"model.beta": [1, 1, 1, 2, 2, 2], "observables.x": {"kind": "energy"}},
            "at mixed temperatures needs initial.beta",
        ),
        ({"model.temperature": 0, "observables.x": {"kind": "energy"}}, "at zero temperature needs initial.beta"),
        ({"model.beta": [1, 1, 1, 2, 2, 2], "initial.beta": 1}, "observables.x: exp_work weights by βE"),
        (
            {"model": {"kind": "asep", "right": 1}, "observables.x": {"kind": "count_mean", "count": "entropy"}},
            "observables.x.count: rule 'right' has no way back",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(changes, message):
    assert message in refusal(changes)
