import numpy as np
import pytest
from scipy import stats

from hpcstoch.jobfile.parameters import read_random
from hpcstoch.jobfile.table import Table
from tests.jobs import job, problem, refusal

T = np.arange(0, 48) / 16 + 1 / 64  # beside every jump, until well after τ = 2
HELD = np.minimum(T, 2)


def bias(given, **changes):
    return problem({"model.bias": given, **changes}).process.model.energy.terms[1].strength


DRIVES = [
    ({"ramp": "linear", "from": 1, "to": -1}, lambda t: 1 - t),
    ({"ramp": "tanh", "from": 1, "to": 3}, lambda t: 2 + np.tanh(np.sin((t / 2 - 0.5) * np.pi)) / np.tanh(1)),
    ({"ramp": "jump", "from": 1, "to": 3, "at": 0.5}, lambda t: np.where(t < 0.5, 1, 3)),
    ({"ramp": "jump", "from": 1, "to": 3, "at": {"fraction": 0.75}}, lambda t: np.where(t < 1.5, 1, 3)),
    (
        {"ramp": "sine", "mean": 1, "amplitude": 2, "period": 0.7, "phase": 1},
        lambda t: 1 + 2 * np.sin(np.pi * t / 0.35 + 1),
    ),
    ({"ramp": "sine", "amplitude": 1, "period": {"fraction": 0.5}}, lambda t: np.sin(2 * np.pi * t)),
    ({"ramp": "table", "times": [0.5, 1, 1.5], "values": [0, 2, 1]}, lambda t: np.interp(t, [0.5, 1, 1.5], [0, 2, 1])),
    ({"ramp": "table", "times": {"fractions": [0, 1]}, "values": [0, 2], "offset": 1, "scale": 3}, lambda t: 1 + 3 * t),
    ({"ramp": "table", "times": [0, 0.75], "values": [0, 0.75], "repeat": True}, lambda t: t % 0.75),
    ({"ramp": "table", "times": [0, 0.5], "values": [0, 0.5], "repeat": True}, lambda t: np.where(t < 2, t % 0.5, 0.5)),
    (
        {"ramp": "table", "times": [0, 0.1, 0.1, 0.3], "values": [1, 1, -1, -1], "repeat": True},
        lambda t: np.where(t % 0.3 < 0.1, 1, -1),
    ),
]


@pytest.mark.parametrize(("drive", "formula"), DRIVES)
def test_drives_follow_their_formulas_forwards_and_backwards(drive, formula):
    assert bias(drive)(T)[:, 0] == pytest.approx(formula(HELD), abs=1e-12)
    assert bias(drive, **{"time.reverse": True})(T)[:, 0] == pytest.approx(formula(2 - HELD), abs=1e-12)


def test_a_sudden_quench_starts_from_the_old_value():
    for strength in bias({"ramp": "jump", "from": 1, "to": 3}), bias(DRIVES[1][0], **{"time.tau": 0}):
        assert (strength(0, before=True), strength(0)) == (1, 3)


def test_a_reversed_jump_has_happened_at_its_record_time():
    strength = bias({"ramp": "jump", "from": 1, "to": 3, "at": 0.7}, **{"time.tau": 1, "time.reverse": True})
    assert (strength(0.3, before=True), strength(0.3)) == (3, 1)


@pytest.mark.parametrize(
    ("drive", "message"),
    [
        ({"from": 0, "to": 1}, "model.bias.ramp: missing"),
        ({"ramp": "jump", "from": 0, "to": 1, "at": 3}, "model.bias.at: 3.0 is after time.tau"),
        ({"ramp": "table", "times": [0, 3], "values": [0, 1]}, "model.bias.times: 3.0 is after time.tau"),
        ({"ramp": "table", "times": [1, 0], "values": [0, 1]}, "model.bias.times: must not decrease"),
        ({"ramp": "table", "times": [0, 1], "values": [0]}, "model.bias.values: expected a list of 2"),
        ({"ramp": "table", "times": [1, 2], "values": [0, 1], "repeat": True}, "model.bias.times: a repeated table"),
        ({"ramp": "table", "times": [0, 1e-9], "values": [0, 1], "repeat": True}, "model.bias.times: gives a drive of"),
        ({"ramp": "sine", "amplitude": 1, "period": 0}, "model.bias.period: must be positive"),
        ({"ramp": "sine", "amplitude": 1, "period": 1e-9}, "model.bias.period: gives a drive of"),
        ({"random": "normal", "std": -1}, "model.bias.std: must be at least 0"),
        ({"random": "uniform", "low": 1, "high": 0}, "model.bias.high: must be at least 1"),
    ],
)
def test_bad_drives(drive, message):
    assert refusal({"model.bias": drive}).startswith(message)


def drawn(count, **given):
    return read_random(Table("model.bias", given), 0, "model.bias", count)


def test_random_values_have_their_distributions():
    assert stats.kstest(drawn(20000, random="normal", mean=1, std=2), stats.norm(1, 2).cdf).pvalue > 0.01
    assert stats.kstest(drawn(20000, random="uniform", low=-1, high=3), stats.uniform(-1, 4).cdf).pvalue > 0.01
    signs = drawn(20000, random="plus_minus", magnitude=2, p_plus=0.3)
    assert set(signs) == {-2, 2} and stats.binomtest(int((signs > 0).sum()), 20000, 0.3).pvalue > 0.01


def test_random_values_never_change():
    """Published results name only a seed."""
    assert drawn(2, random="normal").tolist() == [-0.4245946519076824, -0.7436192324385047]
    assert drawn(2, random="uniform", low=0, high=1).tolist() == [0.33648186863763707, 0.5671868693297958]


def test_disorder_depends_on_its_own_seed_and_setting_alone():
    changes = {"model.bias": {"random": "normal"}, "model.coupling": {"random": "normal"}}
    points = job(changes, sweep={"model.disorder_seed": [0, 1], "seed": [0, 1], "lattice.size": [4, 6]}).points
    couplings, fields = (
        [p.problem.process.model.energy.terms[term].strength.base.tolist() for p in points] for term in (0, 1)
    )
    assert fields[0] == fields[1][:4] == fields[2]
    assert not set(fields[0]) & set(fields[4] + couplings[0])


def test_both_ends_of_a_ramp_share_their_deviates_unless_told_otherwise():
    ramp = {"ramp": "linear", "from": {"random": "normal"}, "to": {"random": "normal", "mean": 1}}
    assert bias(ramp).drives[0].amplitude == pytest.approx(np.ones(6))
    ramp["to"]["stream"] = 1
    assert bias(ramp).drives[0].amplitude.std() > 0.1
