import json
import pickle
import tracemalloc

import numpy as np
import pytest

from hpcstoch.jobfile import conflict, load
from hpcstoch.jobfile.lattice import read_lattice
from hpcstoch.jobfile.system import read_system
from hpcstoch.jobfile.table import Table
from hpcstoch.model.process import Gibbs
from hpcstoch.model.quantities import Work
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.kinds import Exponential
from tests.builders import chain, quench
from tests.jobs import TEXT, UNDRIVEN, job, problem, refusal, settings


def test_a_job_gives_the_problem_that_it_describes():
    built = problem({"model.beta": 0.5, "seed": 3})
    assert built.process == quench(chain(6), tau=2.0, beta=0.5)
    assert built.observables == {"x": Exponential(Work(), 1.0)}
    assert (built.times, built.seed) == ((2.0,), 3)


def test_settings_have_their_defaults_and_give_the_same_job():
    first = job(sweep={"time.tau": [1, 2], "model.rate": {"from": 1, "to": 4, "count": 3, "spacing": "log"}})
    assert first.settings["model"]["dynamics"] == "glauber"
    assert first.settings["lattice"]["boundary"] == "open"
    assert first.settings["initial"] == {"kind": "gibbs"}
    assert load(json.loads(json.dumps(first.settings))) == first == pickle.loads(pickle.dumps(first))


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        ("\ufeff" + TEXT).encode("utf-16-be"),
        TEXT.replace("β", "µ").encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace('"exact"', '"EXACT"').replace("2.0", "2").replace("= 6", "= 0.6e1").encode(),
    ],
    ids=range(7),
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "job.toml").write_bytes(data)
    assert load(tmp_path / "job.toml") == job()


def test_utf_16_without_its_mark_is_refused_by_name(tmp_path):
    (tmp_path / "job.toml").write_bytes(TEXT.encode("utf-16-le"))
    with pytest.raises(InputError, match="byte-order mark"):
        load(tmp_path / "job.toml")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"chain"', "“chain”", "line 3.*straight quotes"),
        ('"chain"', "chain", "needs quotes"),
        ("2.0", "2,5", "decimal point"),
        ("2.0", ".5", "digit on each side"),
        ("size = 6", "size = 6\nsize = 7", "twice"),
        ("2.0", "nan", "time.tau: must be a finite number"),
        ("2.0", "-inf", "time.tau: must be a finite number"),
        ("2.0", "2020-01-01", "time.tau: expected a number"),
        ("2.0", "[" * 5000, "not valid TOML"),
        ("2.0", "9" * 5000, "not valid TOML"),
    ],
    ids=range(10),
)
def test_slips_in_a_file_are_explained(tmp_path, old, new, cause):
    (tmp_path / "job.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=cause):
        load(tmp_path / "job.toml")


def test_files_that_are_not_jobs(tmp_path):
    (tmp_path / "out.h5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(8))
    (tmp_path / "empty").touch()
    for name, cause in {"absent": "No such file", ".": "directory", "out.h5": "HDF5", "empty": "missing"}.items():
        with pytest.raises(InputError, match=cause):
            load(tmp_path / name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("model.couplng=1", 'model.couplng: unknown key; did you mean "coupling"?'),
        ("intial.density=1", 'intial: unknown key; did you mean "initial"?'),
        ("lattice={knd='chain', size=3}", 'lattice.knd: unknown key; did you mean "kind"?'),
        ("model.kind=isign", 'model.kind: unknown value "isign"; did you mean "ising"?'),
        ("solver.paths=10", "solver.paths: unknown key for exact"),
        ("lattice.size=2.5", "lattice.size: expected a whole number"),
        ("lattice.size=true", "lattice.size: expected a whole number"),
        ("lattice.size=0", "lattice.size: must be at least 1"),
        ("lattice.size=2e9", "lattice.size: must be at most 1,000,000,000"),
        ("lattice={kind='chain', size=2, boundary='periodic'}", "lattice.size: a periodic side needs at least 3"),
        ("lattice={kind='square', size=4}", "lattice.size: a square's size is [Lx, Ly]"),
        ("model.beta='1'", "model.beta: expected a number"),
        ("model.beta=-1", "model.beta: must be at least 0"),
        ("model.beta=1e300", "model.beta: 1e+300 is past the limits"),
        ("model.coupling=[1, 1]", "model.coupling: expected a list of 5, one per edge, got 2"),
        ("model.bias.to=[1]", "model.bias.to: expected a list of 6, one per site, got 1"),
        ("time.tau=-1", "time.tau: must be at least 0"),
        ("time.record=[1, -1]", "time.record: must be at least 0"),
        ("time.record=[]", "time.record: expected 1 to"),
        ("time.record={from=0, to=1, count=1e9}", "time.record.count: must be at most"),
        ("time=", "time.tau: missing, and model.bias needs it"),
        ("seed=-1", "seed: must be at least 0"),
        ("initial.density=1.5", "initial.density: must be at most 1"),
        ("initial.probabilities=[0.5, 0.4]", "initial.probabilities: must add up to 1"),
        ("initial.configuration=[1, -1]", "initial.configuration: expected a list of 6"),
        ("initial.configuration=0", "initial.configuration: unknown state 0; the states are [-1, 1]"),
        ("observables={}", "observables: is empty"),
        ("model.beta", "--set: expected NAME=VALUE"),
        ("model.bta=", "model.bta: has no value"),
        ("time.tau.x=1", "time.tau.x: no such setting"),
    ],
)
def test_bad_input_is_refused_by_key(change, message):
    assert refusal([change]).startswith(message)


def test_a_solver_that_cannot_do_one_point_refuses_the_job():
    assert "lattice.size = 40" in refusal(sweep={"lattice.size": [4, 40]})


@pytest.mark.parametrize(
    "lattice",
    [
        {"kind": "chain", "size": 1e9},
        {"kind": "chain", "size": "Infinite"},
        {"kind": "square", "size": [65536, 65536], "boundary": "periodic"},
    ],
)
@pytest.mark.parametrize("model", [{"kind": "ising"}, {"kind": "east", "c": 0.2}, {"kind": "asep", "left": 1}])
def test_huge_lattices_allocate_nothing(lattice, model):
    table = Table("", settings(lattice=lattice, model=model, initial={"density": 0.5}))
    tracemalloc.start()
    system = read_system(table, *read_lattice(table, None), None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert system.process.uniform and peak < 10**6


def test_huge_lattices_refuse_values_for_each_site():
    assert "the limit is 10,000,000" in refusal({"lattice.size": 10**9, "model.bias": {"random": "normal"}})
    assert "infinite chain" in refusal({"lattice.size": "infinite", "model.bias": [1.0]})


def test_a_mapping_may_hold_numpy_values_and_is_left_alone():
    given = settings(lattice={"kind": "chain", "size": np.int64(4)}, sweep={"model.rate": np.array([1.0, 2.0])})
    given["model"]["coupling"] = (np.float32(0.5), 1, 2)
    loaded = load(given, ["model.beta=2"])
    assert loaded.points[1].problem.process.model.energy.terms[0].strength.base.tolist() == [0.5, 1, 2]
    assert "beta" not in given["model"] and json.dumps(loaded.settings)


@pytest.mark.parametrize(
    ("record", "times"),
    [
        ([3, 1, 1.0, 0], (0, 1, 3)),
        (0.5, (0.5,)),
        ({"from": 0, "to": 0.4, "count": 5}, (0, 0.1, 0.2, 0.3, 0.4)),
        ({"from": 0.1, "to": 0.75, "step": 0.2}, (0.1, 0.3, 0.5, 0.7)),
        ({"from": 0.01, "to": 10, "count": 4, "spacing": "log"}, (0.01, 0.1, 1, 10)),
        ({"fractions": [0.1, 1, 2]}, (0.3, 3, 6)),
        ({"fractions": {"from": 0, "to": 1, "count": 4}}, (0, 1, 2, 3)),
    ],
)
def test_record_times(record, times):
    assert problem(time={"tau": 3, "record": record}).times == times


def test_time_is_optional_where_nothing_evolves():
    assert problem({**UNDRIVEN, "model.bias": 1, "time": None}).times == (0,)
    assert problem({**UNDRIVEN, "model.bias": 1, "time": {"record": [4]}}).times == (4,)


@pytest.mark.parametrize(
    ("initial", "up"),
    [
        ({"kind": "product", "density": 0.25}, [0.25]),
        ({"density": [0, 0.2, 0.4, 0.6, 0.8, 1]}, [0, 0.2, 0.4, 0.6, 0.8, 1]),
        ({"probabilities": [0.75, 0.25]}, [0.25]),
        ({"kind": "fixed", "configuration": -1}, [0]),
        ({"configuration": [1, 1, -1, -1, 1, -1]}, [1, 1, 0, 0, 1, 0]),
        ({"configuration": [1, -1, -1, -1], "repeat": True}, [1, 0, 0, 0, 1, 0]),
    ],
)
def test_product_starts(initial, up):
    assert problem(initial=initial).process.start.probabilities.tolist() == [[1 - p, p] for p in up]


def test_a_start_at_another_temperature():
    assert problem(initial={"beta": 0.1}).process.start == Gibbs(0.1)
    assert problem(initial={"beta": 1}).process == problem().process


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"sweep": {"model.beta": [1, 2], "lattice.size": [3, 4]}}, None),
        ({"observables.y.kind": "magnetization", "solver.method": "tebd", "solver.tolerance": 1e-3}, None),
        ({"model.beta": 1, "lattice.boundary": "OPEN", "time.record": [2], "initial.kind": "gibbs"}, None),
        ({"seed": 1}, "seed"),
        ({"lattice.size": 7}, "lattice.size"),
        ({"model.bias.to": 2, "sweep": {"model.beta": [1, 2]}}, "model.bias.to"),
        ({"time.record": [1]}, "time.record"),
        ({"time.reverse": True}, "time.reverse"),
        ({"initial.density": 0.5}, "initial.kind"),
    ],
)
def test_which_jobs_share_an_output_file(changes, key):
    assert conflict(job().settings, job(changes).settings) == key


def test_sharing_when_only_the_sweep_gives_a_setting():
    def swept(sizes, **changes):
        return job(changes, lattice={"kind": "chain"}, sweep={"lattice.size": sizes}).settings

    assert conflict(swept([3]), swept([3, 4])) is None
    assert conflict(swept([3]), swept([3], seed=2)) == "seed"
    more = job(lattice={"kind": "chain"}, sweep={"lattice.size": [3], "model.beta": [1, 2]}).settings
    assert conflict(swept([3]), more) is None
