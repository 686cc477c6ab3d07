import numpy as np
import pytest

from hpcstoch.jobfile.lattice import read_lattice
from hpcstoch.jobfile.observables import read_observables
from hpcstoch.jobfile.system import read_system
from hpcstoch.jobfile.table import Table
from hpcstoch.model.lattice import Places
from hpcstoch.model.quantities import (
    ENERGY,
    MAGNETIZATION,
    AllIn,
    Observations,
    Persistent,
    Seen,
    SiteChanges,
    Threshold,
)
from hpcstoch.observables import kinds as o
from hpcstoch.observables.kinds.whole_states import Eigenvectors, State
from hpcstoch.observables.observable import JOB_KINDS
from tests.builders import integral
from tests.jobs import refusal, settings

UP, PIN = {"site": 2, "state": 1}, o.Pin(2, 1)
ACTIVITY, INTEGRAL_OF_M = o.Count("activity"), integral(Places(1), np.array([-1.0, 1.0]))
SEEN = {"time": 1, "site": 2, "likelihood": [0.1, 0.8]}
OBSERVED = Observations(((1.0, Seen(2, (0.1, 0.8))),))
KINDS = [
    ({"kind": "magnetization", "given": UP}, o.Mean(MAGNETIZATION, PIN)),
    ({"kind": "probability", "site": [1, 2], "state": -1}, o.Probability(o.Pin(5, 0))),
    ({"kind": "profile", "state": 1}, o.Profile(1)),
    ({"kind": "correlation", "site": 3}, o.Correlation(3)),
    ({"kind": "exp_magnetization", "a": -2}, o.Exponential(MAGNETIZATION, 2)),
    ({"kind": "exp_work", "k": 3, "given": UP}, o.Exponential(o.Work(), 1.5, PIN)),
    ({"kind": "work_mean"}, o.Mean(o.Work())),
    ({"kind": "work_variance"}, o.Cumulant(o.Work(), 2)),
    ({"kind": "exp_count", "count": "activity", "s": 3}, o.Exponential(ACTIVITY, 3)),
    ({"kind": "count_mean", "count": "Activity"}, o.Mean(ACTIVITY)),
    ({"kind": "count_variance", "count": "activity"}, o.Cumulant(ACTIVITY, 2)),
    ({"kind": "exp_integral", "integral": "magnetization", "s": 1}, o.Exponential(INTEGRAL_OF_M, 1)),
    ({"kind": "integral_mean", "integral": {"table": [-1, 1]}}, o.Mean(INTEGRAL_OF_M)),
    (
        {"kind": "integral_variance", "integral": {"pattern": [1, "*"], "at": -1}},
        o.Cumulant(integral(Places(2, (-1,)), np.array([[0, 0], [1, 1]])), 2),
    ),
    ({"kind": "relative_variance", "of": "other"}, o.RelativeVariance(o.Exponential(MAGNETIZATION, -1))),
    ({"kind": "compression_error", "of": "other", "chi": 2}, o.CompressionError(o.Exponential(MAGNETIZATION, -1), 2)),
    ({"kind": "partition_function"}, o.PartitionFunction()),
    ({"kind": "free_energy_change"}, o.FreeEnergyChange()),
    ({"kind": "dissipated_work"}, o.DissipatedWork()),
    ({"kind": "reversible_ratio", "given": UP}, o.ReversibleRatio(PIN)),
    ({"kind": "work_density", "at": [1, -1], "width": 2}, o.Distribution("density", 2, (-1, 1))),
    ({"kind": "work_below", "at": {"from": 0, "to": 2, "count": 3}}, o.Distribution("below", 0, (0, 1, 2))),
    ({"kind": "work_above", "at": "auto", "points": 5, "decades": 3}, o.Distribution("above", 0, None, 5, 3)),
    ({"kind": "scgf", "count": "activity", "s": 1}, o.LongTime("scgf", ACTIVITY, 1)),
    ({"kind": "stationary_rate", "integral": "magnetization"}, o.LongTime("rate", INTEGRAL_OF_M, 0)),
    ({"kind": "rate_function", "count": "activity", "s": 1}, o.LongTime("rate_function", ACTIVITY, 1)),
    ({"kind": "stationary_profile"}, o.LongTime("profile", ACTIVITY, 0)),
    ({"kind": "energy"}, o.Mean(ENERGY)),
    ({"kind": "work_cumulant", "order": 3, "s": 0.5}, o.Cumulant(o.Work(), 3, 0.5)),
    ({"kind": "count_cumulant", "count": "heat", "sites": [[1, 0], 0], "order": 1}, o.Mean(o.Count("heat", (0, 3)))),
    ({"kind": "integral_cumulant", "integral": "magnetization", "order": 2}, o.Cumulant(INTEGRAL_OF_M, 2)),
    ({"kind": "stationary_cumulant", "count": "activity", "order": 4}, o.LongTime("cumulant", ACTIVITY, 0, 4)),
    ({"kind": "count_distribution", "count": "activity", "at": 3}, o.Distribution("mass", 0, (3,), quantity=ACTIVITY)),
    ({"kind": "magnetization_distribution"}, o.Distribution("mass", 0, None, 201, quantity=MAGNETIZATION)),
    *(
        ({"kind": f"{word}_{part}", "at": 1, "width": 2, **keys}, o.Distribution(part, 2, (1,), quantity=quantity))
        for part in ("density", "below", "above")
        for word, keys, quantity in [
            ("count", {"count": "entropy"}, o.Count("entropy")),
            ("integral", {"integral": "magnetization"}, INTEGRAL_OF_M),
            ("magnetization", {}, MAGNETIZATION),
        ]
    ),
    ({"kind": "autocorrelation", "since": 1, "site": 2}, o.Autocorrelation(1, 2)),
    ({"kind": "persistence", "site": 2}, o.Survival(SiteChanges(2))),
    ({"kind": "survival", "until": {"magnetization_at_most": -2}}, o.Survival(Threshold(MAGNETIZATION, -2, False))),
    ({"kind": "passage_time", "until": {"all": -1}}, o.PassageTime(AllIn(0))),
    ({"kind": "spectral_gap"}, o.SpectralGap()),
    ({"kind": "decay_rate"}, o.QuasiStationary("decay_rate")),
    ({"kind": "quasi_stationary_profile"}, o.QuasiStationary("profile")),
    ({"kind": "mean", "of": "energy", "given": "observations"}, o.Mean(ENERGY, OBSERVED)),
    ({"kind": "variance", "of": "persistent"}, o.Cumulant(Persistent(), 2)),
    ({"kind": "cumulant", "of": {"integral": "magnetization"}, "order": 3}, o.Cumulant(INTEGRAL_OF_M, 3)),
    ({"kind": "exp", "of": "activity", "sites": [[0, 1]], "s": 2}, o.Exponential(o.Count("activity", (1,)), 2)),
    ({"kind": "distribution", "of": "energy", "at": 1}, o.Distribution("mass", 0, (1,), quantity=ENERGY)),
    ({"kind": "density", "of": "work", "at": 1, "width": 2}, o.Distribution("density", 2, (1,))),
    ({"kind": "below", "of": "work", "at": 1}, o.Distribution("below", 0, (1,))),
    ({"kind": "above", "of": "work", "at": 1}, o.Distribution("above", 0, (1,))),
    ({"kind": "covariance", "of": ["energy", "work"], "since": 1}, o.Covariance(ENERGY, o.Work(), 1.0)),
    ({"kind": "structure_factor", "waves": [[1, 0]]}, o.StructureFactor(((1, 0),))),
    ({"kind": "state", "of": "work", "s": 2}, State(o.Work(), 2)),
    ({"kind": "eigenvectors"}, Eigenvectors(o.Count("activity"), 0)),
    ({"kind": "likelihood"}, o.Likelihood(OBSERVED)),
    (
        {"kind": "hitting_probability", "until": {"of": "energy", "at_most": -3}, "before": {"all": -1}},
        o.HittingProbability(Threshold(ENERGY, -3, False), AllIn(0)),
    ),
]


@pytest.mark.parametrize(("given", "expected"), KINDS, ids=[given["kind"] for given, _ in KINDS])
def test_each_kind(given, expected):
    job = Table("", settings(lattice={"kind": "square", "size": [2, 3]}, model={"kind": "ising", "beta": 0.5}))
    system = read_system(job, *read_lattice(job, None), None)
    table = Table(
        "", {"observables": {"x": given, "other": {"kind": "exp_magnetization"}}, "observations": {"seen": [SEEN]}}
    )
    assert read_observables(table, system)["x"] == expected


def test_every_kind_is_read_here_or_with_the_optimiser():
    assert set(JOB_KINDS) - {given["kind"] for given, _ in KINDS} == {"gradient", "protocol", "descent", "linear_ramp"}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"kind": "magnetisation"}, '.kind: unknown value "magnetisation"; did you mean "magnetization"?'),
        ({"kind": "probability", "site": 6, "state": 1}, ".site: must be at most 5"),
        ({"kind": "probability", "site": 0, "state": 0}, ".state: unknown state 0"),
        ({"kind": "exp_work", "given": {"site": -1, "state": 1}}, ".given.site: must be at least 0"),
        ({"kind": "relative_variance", "of": "y"}, '.of: no observable is named "y"'),
        ({"kind": "relative_variance", "of": "x"}, ".of: leads back to itself"),
        ({"kind": "exp_count", "count": "entries", "s": 1}, '.count: unknown value "entries"'),
        ({"kind": "work_density", "at": [0], "width": 0}, ".width: must be positive"),
        ({"kind": "work_density", "at": [0], "width": 1, "points": 3}, ".points: is only for"),
        ({"kind": "scgf", "s": 1}, ": give one of count and integral"),
        ({"kind": "work_cumulant", "order": 5}, ".order: must be at most 4"),
        ({"kind": "autocorrelation", "since": 3}, ".since: 3 is after the last record time"),
        ({"kind": "count_distribution", "count": "heat"}, ": its values are not whole numbers"),
        ({"kind": "count_mean", "count": "heat", "sites": []}, ".sites: must name at least one"),
        ({"kind": "survival", "until": {"all": 1, "site": 0}}, ".until: give only one of"),
        ({"kind": "survival", "until": {"state": 1}}, ".until.site: missing"),
        ({"kind": "stationary_profile", "count": "activity", "s": [0, 1]}, ".s: must be one number"),
        ({"kind": "gradient", "of": "x", "by": "model.bias"}, ".of: leads back to itself"),
    ],
)
def test_bad_observables(given, message):
    assert refusal({"observables.x": given}).startswith("observables.x" + message)


def test_observables_that_the_process_lacks():
    assert "needs a model with an energy" in refusal(model={"kind": "east", "c": 0.5})
    ratio = {"observables.x": {"kind": "reversible_ratio", "given": UP}}
    assert "needs a gibbs start" in refusal(ratio, initial={"beta": 2})
    count = {"observables.x": {"kind": "count_mean", "count": "activity"}, "model.bias": 0, "time": None}
    assert refusal(count).startswith("time.tau: missing")
