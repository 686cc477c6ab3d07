"""Functions of time as drives."""

import json
import math

import numpy as np
import pytest
from scipy.integrate import quad

from hpcstoch.jobfile import load
from tests.jobs import job, refusal


def table(function, tau=2.0):
    loaded = job({"model.bias": function, "time": {"tau": tau}})
    assert load(json.loads(json.dumps(loaded.settings))) == loaded
    drive = loaded.settings["model"]["bias"]
    return drive["times"], drive["values"]


@pytest.mark.parametrize("function", [lambda t: math.sin(5 * t), lambda t: t**2, math.sqrt, lambda t: abs(t - 0.7001)])
def test_the_table_follows_the_function_and_its_integral(function):
    times, values = table(function)
    fine = np.linspace(0, 2, 100_003)
    exact = np.array([function(time) for time in fine])
    assert np.abs(np.interp(fine, times, values) - exact).max() < 2e-6 * np.ptp(exact)
    assert np.trapezoid(values, times) == pytest.approx(quad(function, 0, 2, points=[0.7001])[0], abs=1e-8)
    assert (values[0], values[-1]) == (function(0), function(2)) and min(values) >= exact.min() - 1e-5


def test_straight_pieces_and_jumps_stay_few_and_exact():
    assert table(lambda t: 1 + 2 * t) == ([0, 2], [1, 5])
    assert table(lambda t: t > 0.3141) == table(lambda t: t >= 0.3141) == ([0, 0.3141, 0.3141, 2], [0, 0, 1, 1])
    assert table(lambda t: t > 0) == ([0, 0, 2], [0, 1, 1])
    assert table(lambda t: t >= 2) == ([0, 2, 2], [0, 0, 1])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model.bias": lambda t: [t, t]}, "one finite number"),
        ({"model.bias": lambda t: math.nan}, "one finite number"),
        ({"model.bias": lambda t: math.sin(1e3 * t)}, "too fast"),
        ({"model.bias": [math.sin] * 6}, "cannot stand in a list"),
        ({"model.bias": math.sin, "sweep.time.tau": [1, 2]}, "cannot then be swept"),
        ({"model.kind": math.sin}, "model.kind"),
        ({"time.tau": math.sin}, "time.tau"),
    ],
)
def test_bad_functions(changes, cause):
    assert cause in refusal(changes)
