"""The gradient of each of those jobs' answers by its parameter: it matches differences of enumeration, or is refused.

`make test` takes a few. With HPCSTOCH_TEST_ALL_PAIRS set, as in CI, it takes all.
"""

import os
from functools import cache

import numpy as np
import pytest

from hpcstoch.jobfile import dotted, load
from hpcstoch.methods.registry import METHODS, solver_class
from hpcstoch.model.capping import capped
from hpcstoch.model.problem import Problem
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.protocol import solve
from tests.jobs import system_of
from tests.pairs.features import covering, job_of
from tests.pairs.truth import Truth

ONE_NUMBER = [features for features in covering() if features[-1] not in ("distribution", "waves")]
JOBS = ONE_NUMBER[:: 1 if os.environ.get("HPCSTOCH_TEST_ALL_PAIRS") else 20]
PARAMETERS = {"baths": "beta", "neighbours": "jumps.up.rate", "reactions": "reactions.merge.rate"}
NUMBERS = {"constant": "", "disorder": ".1", "ramp": ".to", "wave": ".mean"}
STEP = 1e-4
REFERENCE_ERROR = 1e-4


def setting_of(features):
    _, model, drive, _, _ = features
    if model == "driven gas":  # whose particles are conserved, so that a uniform field does nothing
        return "model.jumps.hop.rate"
    return f"model.{PARAMETERS.get(model, 'energy.field.strength')}{NUMBERS[drive]}"


@cache
def answers_nearby(features):
    job = job_of(*features)
    route = tuple(setting_of(features).split("."))
    answers = []
    for step in (-STEP, STEP):
        process = system_of(**dotted.replaced(job, route, dotted.find(job, route) + step)).process
        if process.model.unbounded:  # it starts with two molecules, and never has more
            process = capped(Problem(process, (0.0,), {}), [2]).process
        answers.append(np.ravel(getattr(Truth(process), features[-1])())[0])
    return np.array(answers)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("features", JOBS, ids="-".join)
def test_it_matches_differences_or_is_refused(features, method):
    samples = solver_class(method).samples
    job = job_of(*features)
    job["observables"]["g"] = {"kind": "gradient", "of": "x", "by": setting_of(features)}
    solver = solver_class(method)(tolerance=0.05 if samples else 1e-3)
    try:
        (point,) = load(job).points
        solver.check(point.problem)
    except InputError as refusal:
        assert refusal.key.partition(".")[0] in (*job, "solver") and refusal.cause
        return
    (row,) = (row for row in solve(point.problem, solver) if row.observable == "g")
    answers = answers_nearby(features)
    if point.problem.observables["x"].logarithmic:
        answers = np.log(answers) if answers.all() else np.full(2, np.inf)
    if np.isinf(answers).any():
        assert not row.reliable or row.value == 0
    else:
        assert row.reliable, row.note
        slope = (answers[1] - answers[0]) / (2 * STEP)
        assert row.value == pytest.approx(slope, abs=(4.5 if samples else 1) * row.error + REFERENCE_ERROR)
