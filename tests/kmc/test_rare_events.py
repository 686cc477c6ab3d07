"""Collective events that no plain path shows: rows say so, and their errors reach the truth."""

import numpy as np
import pytest

from benchmarks.disguises import job_of
from benchmarks.metastable import ORDER, Question, System, epidemic_jumps, lattice_of
from hpcstoch.errors.flags.plain import OtherSteadyState, RareTrap
from hpcstoch.exact.solver import Exact
from hpcstoch.jobfile import load
from hpcstoch.model.drive import Curve
from hpcstoch.model.lattice import Places
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Product
from hpcstoch.model.quantities import MAGNETIZATION, AllIn, Threshold
from hpcstoch.montecarlo.plain.recorder import Recorder
from hpcstoch.montecarlo.plain.sample import Followed
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.montecarlo.starts.draws import make_starts
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.observables import kinds as o
from hpcstoch.planning.protocol import solve
from tests.builders import chain, integral, quench, square
from tests.enumeration import Enumeration
from tests.jobs import problem
from tests.kmc.measures import sigmas
from tests.kmc.processes import PROCESSES, contact

DOWN, UPS = Product(np.array([[1.0, 0.0]])), integral(Places(1), np.array([0.0, 1.0]))
PULSE = Curve.table([0.0, 20.0, 20.0, 80.0], [0.0, 0.0, 1.0, 1.0], 80.0)


@pytest.mark.parametrize(
    ("process", "time", "kind"),
    [
        (quench(square(3, 3), 1.0, 0.1, beta=1.3, start=DOWN), 30.0, o.Exponential(MAGNETIZATION, -1.0)),
        (quench(square(3, 3), 1.0, 0.1, beta=1.2, start=DOWN), 30.0, o.Cumulant(UPS, 2)),
        (contact(7, 14.0), 20.0, o.Exponential(UPS, 0.1)),
        (
            quench(square(3, 3), 1.0, (6.0, -0.1), 80.0, PULSE, beta=1.3, start=DOWN),
            80.0,
            o.Exponential(MAGNETIZATION, 1.0),
        ),
    ],
    ids=["nucleation", "its variance", "extinction", "a return to the start"],
)
def test_an_unseen_event_flags_the_row(process, time, kind):
    (truth,) = solve(Problem(process, (time,), {"x": kind}), Exact(1e-3))
    for seed in range(3):
        (row,) = solve(Problem(process, (time,), {"x": kind}, seed), Kmc(4000))
        gap, error = (
            (row.log_value - truth.log_value, row.log_error)
            if kind.logarithmic
            else (row.value - truth.value, row.error)
        )
        assert not row.reliable and abs(gap) < 4 * error, (row, truth)


def test_a_rare_start_that_waits_long_flags_the_passage_time():
    """One start in 10⁵ is in the phase that the field disfavours, and those make nearly all of the mean."""
    problem = Problem(quench(square(4, 4), 1.0, 0.35), (1.0,), {"x": o.PassageTime(AllIn(1))})
    (row,) = solve(problem, Kmc(20_000))
    assert not row.reliable and "starts too rare" in row.note, row


def test_a_start_within_the_event_is_certain():
    events = [AllIn(0), Threshold(MAGNETIZATION, 0.0, False), o.Pin(0, 0)]
    kinds = [kind(event) for kind in (o.Survival, o.PassageTime) for event in events]
    start = Product(np.array([[1.0, 0.0], [1.0, 0.0], [0.5, 0.5]]))
    rows = solve(Problem(quench(chain(3), start=start), (1.0,), dict(zip("abcdef", kinds, strict=True))), Kmc(500))
    assert [row.value == row.error == 0 and row.reliable for row in rows] == [False, True, True] * 2


def test_a_phase_that_is_too_far_to_matter_flags_nothing():
    wanted = {"mean": o.Mean(UPS), "variance": o.Cumulant(UPS, 2), "tilted": o.Exponential(UPS, 0.002)}
    for process in (contact(30, 6.0), quench(square(12, 12), 0.5, 0.02, start=DOWN), quench(chain(100))):
        mean, variance, tilted = solve(Problem(process, (10.0,), wanted), Kmc(3000))
        assert mean.reliable and tilted.reliable and "collective" not in variance.note


def test_a_path_may_stop_and_go_on():
    process = PROCESSES["everything"]
    times = (0.5, 1.0, 2.0)
    quantities = (o.Work(), o.Count("current"), integral(Places(1), np.arange(3.0)))
    stream = new_stream(0, process, "test")
    recorder = Recorder(process, times, Followed((*quantities, MAGNETIZATION), states=True))
    first = recorder.run(make_starts(process, 0).draw(20_000, stream, None), stream, until=np.linspace(0, 2, 20_000))
    whole = first.followed_by(recorder.run(first.states[:, -1], stream, since=first.ended))
    truth = Enumeration(process)
    for quantity in quantities:
        weights = np.exp(0.1 * whole.quantities[MAGNETIZATION] - 0.2 * whole.quantities[quantity])
        assert sigmas(weights, truth.evolve(times, quantity, 0.2) @ truth.weights(0.1)).max() < 4


def flags_of(job):
    (point,) = load(job | {"solver": {"method": "kmc", "paths": 2000}}).points
    return [type(flag) for flag in solve(point.problem, point.solver)[0].flags]


def epidemic(question, infection, start):
    lattice, edges = lattice_of("complete", 8)
    return System(lattice, edges, {"kind": "rules"}, start, question, jumps=epidemic_jumps(infection, 1e-9))


@pytest.mark.parametrize("disguise", ["renamed", "all at once"])
def test_a_trap_flags_a_passage_time(disguise):
    """One path in 10⁵ dies out first, and then waits 10⁸."""
    question = Question("trap", {"kind": "passage_time", "until": {"of": ORDER, "at_least": 8}}, ())
    job = job_of(epidemic(question, 2.0, [1] * 5 + [0] * 3), disguise, np.random.default_rng(0))
    assert flags_of(job) == [RareTrap]


@pytest.mark.parametrize(
    "question",
    [
        Question("start", {"kind": "mean", "of": ORDER}, (), 1.0, stationary=True),
        Question("rate", {"kind": "stationary_rate", "integral": ORDER}, ()),
    ],
    ids=["a stationary start", "a stationary rate"],
)
def test_a_long_lived_epidemic_is_no_steady_state(question):
    job = job_of(epidemic(question, 4.0, [1] * 8), "renamed", np.random.default_rng(0))
    assert flags_of(job) == [OtherSteadyState]


def test_a_phase_that_is_hidden_only_at_an_early_time():
    """By the last time every path has long since reversed."""
    process = quench(square(3, 3), 1.0, 0.6, beta=1.3, start=DOWN)
    problem = Problem(process, (3.0, 20_000.0), {"x": o.Exponential(MAGNETIZATION, -1.5)})
    early, _ = solve(problem, Kmc(300))
    (truth,) = solve(Problem(process, (3.0,), problem.observables), Exact(1e-3))
    assert not early.reliable and 5 < truth.log_value - early.log_value < 2 * early.log_error


def test_a_tolerance_takes_paths_until_a_rare_reversal_is_seen():
    """Reversals give nine tenths of this variance, and no guide steers towards them."""
    asked = problem(
        lattice={"kind": "graph", "size": 7, "edges": [[a, b] for a in range(7) for b in range(a)]},
        model={"kind": "ising", "coupling": 0.62, "bias": 0.05},
        initial={"configuration": -1},
        time={"tau": 20.0},
        observables={"x": {"kind": "cumulant", "of": {"integral": "magnetization"}, "order": 2}},
    )
    (few,), (enough,), (truth,) = (solve(asked, solver) for solver in (Kmc(paths=2000), Kmc(tolerance=50.0), Exact()))
    assert not few.reliable and "guided" not in few.note
    assert enough.reliable and enough.value == pytest.approx(truth.value, abs=4 * enough.error)
