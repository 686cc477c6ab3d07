import math

import pytest

from hpcstoch.analysis.quenched import average
from hpcstoch.errors.flags.batch import Failed
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.rows import Row
from tests.results import SEED, result

SEEDS = {SEED: [1, 2, 3]}
LINEAR = {"observables.x": {"kind": "magnetization"}}


def test_values_are_averaged_at_each_point_and_time():
    sweep = {**SEEDS, "model.beta": [1, 2]}
    found = average(
        result(lambda p, _, t: p[SEED] * p["model.beta"] - t, {**LINEAR, "time.record": [1, 5]}, sweep=sweep)
    )
    assert (found.swept, found.points) == (["model.beta"], [{"model.beta": 1}, {"model.beta": 2}])
    assert [(row["model.beta"], row["time"], row["value"]) for row in found.rows] == [
        (1, 1, 1),
        (1, 5, -3),
        (2, 1, 3),
        (2, 5, -1),
    ]
    assert found.rows[0]["error"] == pytest.approx(1 / math.sqrt(3) + 0.01)
    assert all(row["samples"] == 3 and row["reliable"] and SEED not in row for row in found.rows)


def test_exponential_means_are_averaged_as_logarithms():
    (row,) = average(result(lambda p, name, t: Row.from_log(name, t, 1000.0 * p[SEED], None), sweep=SEEDS)).rows
    assert (row["value"], row["log_value"]) == (None, 2000)
    assert row["log_error"] == pytest.approx(1000 / math.sqrt(3))


def test_densities_too_small_for_a_double_are_averaged_as_values():
    density = {"observables.x": {"kind": "work_density", "at": [0], "width": 1}}
    made = result(lambda p, name, t: Row.from_log(name, t, math.log(p[SEED]) - 2000, 0, at=0), density, sweep=SEEDS)
    (row,) = average(made).rows
    assert (row["at"], row["log_value"], row["log_error"]) == pytest.approx((0, math.log(2) - 2000, 0.5 / math.sqrt(3)))


def test_sampling_noise_is_not_counted_twice():
    sweep = {**SEEDS, "seed": [4, 5, 6], "zip": [SEED, "seed"]}
    made = result(lambda p, name, t: Row.from_value(name, t, p[SEED], 0.5, details={"paths": 9}), LINEAR, sweep=sweep)
    (row,) = average(made).rows
    assert row["error"] == pytest.approx(1 / math.sqrt(3))


def test_doubt_about_one_seed_is_doubt_about_the_average():
    def formula(point, name, time):
        rows = {1: Row(name, time, reliable=False), 2: Row.from_value(name, time, 2, 0).flagged(Failed("max_chi"))}
        return rows.get(point[SEED], 4)

    (row,) = average(result(formula, LINEAR, sweep=SEEDS)).rows
    assert (row["value"], row["samples"], row["reliable"]) == (3, 2, False)
    assert "only 2 of 3 seeds" in row["note"] and "max_chi" in row["note"]


def test_one_seed_gives_no_error_and_none_gives_no_average():
    assert average(result(lambda *_: 1, sweep={SEED: [1]})).rows[0]["error"] is None
    with pytest.raises(InputError, match="was not swept"):
        average(result(lambda *_: 1))
