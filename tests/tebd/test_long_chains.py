"""Long and infinite chains at any temperature, small lattices at long times, and jobs that would never end."""

import numpy as np
import pytest

from benchmarks import chain_truths
from hpcstoch.errors.flags.tebd import LongCorrelations
from hpcstoch.jobfile import load
from hpcstoch.planning.protocol import drive, solve
from hpcstoch.tensor.tebd.equilibrium import RestingChain
from hpcstoch.tensor.tebd.long_chain import Shortcut
from hpcstoch.tensor.tebd.runs import Resolution, Runs
from tests.judge import assert_matches_exact

UP = {"kind": "probability", "site": 0, "state": 1}
M = {"kind": "magnetization"}


def point(size, model, observables, tolerance=1e-6, boundary="open", **tables):
    lattice = {"kind": "chain", "size": size} | ({} if boundary == "open" else {"boundary": boundary})
    job = {"lattice": lattice, "model": {"kind": "ising"} | model, "observables": observables, **tables}
    return load(job | {"solver": {"method": "tebd", "tolerance": tolerance}}).points[0]


def rows(*arguments, **more):
    job = point(*arguments, **more)
    return solve(job.problem, job.solver)


def assert_cover(found, truths, known_to=1e-12):
    assert len(found) == len(truths)
    for row, truth in zip(found, truths, strict=True):
        assert row.reliable and abs(row.value - truth) <= row.error + known_to, (row, truth)


def bulk_magnetization(coupling, bias):
    return np.sinh(bias) / np.hypot(np.sinh(bias), np.exp(-2 * coupling))


@pytest.mark.parametrize(("coupling", "bias"), [(8, 1e-8), (40, 1e-35), (-3, 0.5), (100, 0)])
def test_the_infinite_chain_in_equilibrium_at_any_temperature(coupling, bias):
    m = bulk_magnetization(coupling, bias)
    found = rows("infinite", {"coupling": coupling, "bias": bias}, {"p": UP, "M": M}, 1e-9, time={"tau": 5})
    assert_cover(found, [(1 + m) / 2, m])


@pytest.mark.parametrize(("coupling", "bias", "m"), [(1, 1e-3, 1), (-1, 0.5, 0), (-1, 2, 5**-0.5)])
def test_the_ground_states_of_the_infinite_chain(coupling, bias, m):
    """At the critical field, all configurations without two neighbouring down spins have the same energy."""
    assert_cover(rows("infinite", {"coupling": coupling, "bias": bias, "beta": 2.0**46}, {"M": M}), [m])


def test_a_billion_cold_spins():
    found = rows(10**9, {"coupling": 8, "bias": 1e-9}, {"p": UP | {"site": 500_000_000}})
    assert_cover(found, [0.5044428798522441], 1e-10)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_transfer_sums_agree_with_enumeration(boundary, monkeypatch):
    monkeypatch.setattr("hpcstoch.tensor.tebd.equilibrium.LONG", 0)
    given = {"given": {"site": 4, "state": 2}}
    observables = {
        "p": UP | given,
        "M": M | given,
        "E": {"kind": "energy"},
        "v": {"kind": "relative_variance", "of": "M"},
    }
    observables["x"] = {"kind": "exp_magnetization", "a": -0.7} | given
    job = point(5, {"kind": "potts", "q": 3, "coupling": -0.8, "bias": 0.4}, observables, 1e-10, boundary)
    assert {row.note for row in assert_matches_exact(job.problem, job.solver)} == {"from transfer sums"}
    assert isinstance(next(iter(next(job.solver.plan(job.problem)))), RestingChain)


def test_a_cold_start_on_the_infinite_chain_relaxes_as_glauber_says():
    """Without a field after the quench, m decays at the rate 1 − tanh 2βJ, whatever the start's correlations."""
    model = {"coupling": {"ramp": "jump", "from": 8, "to": 0.5, "at": 0}}
    model["bias"] = {"ramp": "jump", "from": 1e-7, "to": 0, "at": 0}
    m = bulk_magnetization(8, 1e-7) * np.exp(-2 * (1 - np.tanh(1)))
    assert_cover(rows("infinite", model, {"p": UP, "M": M}, 1e-4, time={"tau": 2}), [(1 + m) / 2, m])


def test_what_short_chains_cannot_show_is_flagged():
    model = {"coupling": 8, "bias": {"ramp": "linear", "from": 1e-9, "to": 1e-6}}
    (row,) = rows("infinite", model, {"V": {"kind": "work_variance"}}, time={"tau": 0.1})
    assert row.flags == (LongCorrelations(1e-6, 6144),) and row.error is None


def test_differences_that_do_not_shrink_give_no_error():
    job = point("infinite", {"coupling": 8, "bias": 1e-5}, {"p": UP}, time={"tau": 0.1})
    formula = job.problem.observables["p"].formula(job.problem.process)
    shortcut = Shortcut(Runs(job.problem.process, job.problem.times, formula, formula.sources, {}), 24)
    error, final = drive(shortcut.size_error(Resolution(2), np.zeros(1), 0.1))
    assert np.isinf(error).all() and not final


def test_a_quench_to_zero_temperature_takes_short_chains_and_gives_correlations():
    observables = {"edge": {"kind": "correlation"}, "c": {"kind": "correlation", "site": 3}}
    found = rows("infinite", {"temperature": 0}, observables, 1e-2, initial={"density": 0.5}, time={"tau": 10})
    truth = chain_truths.glauber_correlations(np.full(120, 30.0), np.zeros(121), 10, 10)[60, 60:77]
    assert_cover(found, [truth[1], *truth], 1e-9)
    assert [row.at for row in found] == [0, *range(3, 20)]
    assert {row.note for row in found} == {f"from chains of up to {size} sites" for size in (96, 192)}


@pytest.mark.parametrize(
    ("model", "density", "tau"),
    [
        ({"kind": "fredrickson_andersen", "c": 0.7}, 0.2, 5),
        ({"kind": "asep", "right": 1, "enter_left": 0.3, "exit_right": 0.3}, 0.5, 10),
        ({"kind": "contact", "infection": 1.5}, 0.3, 4),
    ],
)
def test_every_site_of_a_profile_is_covered_at_a_loose_tolerance(model, density, tau):
    observables = {"p": {"kind": "profile"}} | {f"c{site}": {"kind": "correlation", "site": site} for site in (1, 4)}
    job = point(9 + (tau == 5), model, observables, 1e-2, initial={"density": density}, time={"tau": tau})
    assert_matches_exact(job.problem, job.solver)


def test_a_small_lattice_at_a_long_time_is_enumerated_and_says_so():
    model = {"kind": "asep", "right": 1, "enter_left": 1, "exit_right": 1}
    observables = {kind: {"kind": f"count_{kind}", "count": "entries"} for kind in ("mean", "variance")}
    found = rows(4, model, observables, initial={"configuration": 0}, time={"tau": 5000})
    assert_cover(found, [1667.5470521541952, 417.8153293253854], 1e-6)
    assert all("all configurations" in row.note for row in found)
    assert not any(row.note for row in rows(4, model, observables, initial={"configuration": 0}, time={"tau": 5}))


def test_stiff_rates_beyond_the_limit_on_steps_are_enumerated_too():
    jumps = {"a": {"from": 0, "to": 1, "rate": 1e3}, "b": {"from": 1, "to": 0, "rate": 1e3}}
    jumps |= {"c": {"from": [1, 1], "to": [2, 1], "rate": 1e-6}, "d": {"from": 2, "to": 0, "rate": 1e-6}}
    model, wanted = (
        {"kind": "rules", "states": 3, "jumps": jumps},
        {"p": {"kind": "probability", "site": 1, "state": 2}},
    )
    job = point(4, model, wanted, initial={"configuration": 0}, time={"tau": 1e6})
    assert not job.solver.warnings(job.problem)
    assert_cover(solve(job.problem, job.solver), [0.12928278937070886], 1e-8)


def test_a_job_of_many_hours_is_warned_of():
    slow, quick = (point(200, {}, {"p": {"kind": "profile"}}, time={"tau": tau}) for tau in (1e7, 10))
    (warning,) = slow.solver.warnings(slow.problem)
    assert warning.startswith("observables.p:") and "hours" in warning
    assert not quick.solver.warnings(quick.problem)


def blume_capel(size, tau, beta):
    energy = {"bond": {"table": [[-1, 0, 1], [0, 0, 0], [1, 0, -1]]}, "field": {"table": [1, 0, 1], "strength": 0.99}}
    model = {"kind": "rules", "states": [-1, 0, 1], "dynamics": "glauber", "beta": beta, "energy": energy}
    (row,) = rows(size, model, {"x": {"kind": "exp_work", "k": 40}}, 1e-2, initial={"kind": "gibbs"}, time={"tau": tau})
    return row


@pytest.mark.parametrize("tau", [0.0, 0.1])
def test_a_phase_that_only_a_long_chain_can_afford(tau):
    """The work is all done at t = 0. It weighs the chain as if at β = 20.5, where chains under 100 sites stay empty."""

    def log_z(beta):
        z = np.array([-1.0, 0.0, 1.0])
        site = np.exp(-0.99 * beta * z**2 / 2)
        return np.log(site @ np.linalg.matrix_power(np.outer(site, site) * np.exp(beta * np.outer(z, z)), 399) @ site)

    row = blume_capel(400, tau, {"ramp": "jump", "from": 0.5, "to": 1.0, "at": 0})
    assert row.reliable and abs(row.log_value - log_z(20.5) + log_z(0.5)) <= row.log_error + 1e-9
