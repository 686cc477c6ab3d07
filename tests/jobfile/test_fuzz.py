"""Whatever the readers are given, they return the right thing or raise an InputError of one line."""

import json
from contextlib import contextmanager, suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hpcstoch.jobfile import conflict, dotted, load
from hpcstoch.jobfile.edge_lists import read_network
from hpcstoch.model.refusals import InputError
from tests import jobs

seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=100, suppress_health_check=list(HealthCheck)
)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

UP = {"site": 0, "state": 1}
JOBS = [
    jobs.settings(
        seed=1,
        model={
            "kind": "ising",
            "beta": 1,
            "coupling": {"ramp": "sine", "mean": {"random": "normal", "std": 1}, "amplitude": 1, "period": 1},
            "bias": {"ramp": "table", "times": [0, 0.5, 1], "values": [0, 1, 0], "repeat": True},
        },
        time={"tau": 2, "reverse": True, "record": {"fractions": {"from": 0, "to": 1, "count": 3}}},
        observables={
            "x": {"kind": "exp_work", "k": 2, "given": UP},
            "v": {"kind": "relative_variance", "of": "x"},
            "p": {"kind": "work_density", "at": {"from": 0, "to": 1, "step": 0.5}, "width": 1},
        },
        solver={"method": "tebd", "tolerance": 1e-3},
        sweep={
            "lattice.size": [3, 4],
            "time.tau": {"from": 1, "to": 2, "count": 2},
            "zip": ["lattice.size", "time.tau"],
        },
    ),
    jobs.settings(
        lattice={"kind": "graph", "size": 3, "edges": [[0, 1, 0.5], [1, 2, 1]]},
        model={
            "kind": "rules",
            "states": [0, 1, "x"],
            "jumps": {"a": {"from": [1, "*"], "to": [0, 1], "rate": "weights", "mirror": True, "counts": {"n": 1}}},
            "energy": {"e": {"table": [0, 1, 2], "strength": {"ramp": "jump", "from": 0, "to": [1, 2, 3], "at": 1}}},
        },
        initial={"probabilities": [0.5, 0.25, 0.25]},
        observables={"x": {"kind": "exp_integral", "integral": {"pattern": [1, "*"], "at": [0]}, "s": 1}},
        solver={"method": "kmc", "paths": 100},
    ),
    jobs.settings(
        lattice={"kind": "square", "size": [2, 3], "boundary": "open"},
        model={"kind": "asep", "right": {"random": "uniform", "low": 0, "high": 1}, "enter_left": 1},
        initial={"configuration": [0, 1], "repeat": True},
        observables={"x": {"kind": "scgf", "count": "current", "s": 1}, "n": {"kind": "probability", **UP}},
        sweep={"model.left": [0, 1]},
    ),
]


def entries(value, route=()):
    children = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, child in children:
        yield (*route, str(key)), child
        yield from entries(child, (*route, str(key)))


ROUTES = [[route for route, _ in entries(job)] for job in JOBS]
PIECES = [piece for job in JOBS for _, piece in entries(job)]
WORDS = sorted({route[-1] for routes in ROUTES for route in routes} | {"infinite", "auto", "log", "edge_files", "east"})
words = st.sampled_from(WORDS) | st.text(max_size=4)
extremes = st.sampled_from([0, -1, 0.5, 1e-100, 1e-320, 1e15, -1e15, 1e308, 2**63, 10**400, float("nan"), True, None])
values = st.recursive(
    st.sampled_from(PIECES) | extremes | st.integers(-2, 5) | words,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=2),
    max_leaves=4,
)


@contextmanager
def clear_refusal():
    try:
        yield
    except InputError as error:
        assert error.cause and str(error).isprintable() and len(str(error)) < 1000


def check_loads_or_is_refused(source, overrides=()):
    job = None
    with clear_refusal():
        job = load(source, overrides)
    if job is not None:
        assert load(json.loads(json.dumps(job.settings, allow_nan=False))) == job
        assert conflict(job.settings, load(job.settings, ["seed=987"]).settings) == "seed"


@pytest.mark.parametrize("index", range(len(JOBS)))
@seeded
@given(st.data(), values, st.sampled_from(["replace", "replace", "add", "sweep"]))
def test_jobs_with_one_setting_changed(index, data, value, how):
    job, route = JOBS[index], data.draw(st.sampled_from(ROUTES[index]))
    if how == "sweep":
        job = {**job, "sweep": {".".join(route): [dotted.find(job, route), value]}}
    else:
        with suppress(InputError):
            job = dotted.replaced(job, route if how == "replace" else (*route[:-1], data.draw(words)), value)
    check_loads_or_is_refused(job)


def test_the_jobs_to_be_changed_are_sound():
    assert [len(load(job).points) for job in JOBS] == [2, 1, 2]


@seeded
@given(st.lists(words, max_size=4), st.text(max_size=6) | values.map(json.dumps))
def test_any_override(parts, text):
    check_loads_or_is_refused(JOBS[0], [f"{'.'.join(parts)}={text}"])


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "file"


def damaged(text):
    data = text.encode()
    insertions = st.binary(max_size=3) | st.text("=[]{},.;\"'#\\ \t\r\n-e019", max_size=4).map(str.encode)
    edits = st.tuples(st.integers(0, len(data)), st.integers(0, 6), insertions)
    return edits.map(lambda edit: data[: edit[0]] + edit[2] + data[edit[0] + edit[1] :])


@seeded
@given(damaged(jobs.TEXT) | st.binary(max_size=20))
def test_damaged_job_files(file, data):
    file.write_bytes(data)
    check_loads_or_is_refused(file)


@seeded
@given(damaged("source,target,weight\n0,1,0.5\n1,2,1\n") | damaged("0 1\n1 2\n") | st.binary(max_size=20))
def test_damaged_edge_files(file, data):
    file.write_bytes(data)
    check_loads_or_is_refused(jobs.settings(lattice={"kind": "graph", "size": 3, "edges": file, "weights": False}))


@seeded
@given(
    rows=st.lists(
        st.tuples(st.integers(0, 10**6), st.integers(0, 10**6), st.floats(-9, 9, width=16)), min_size=1, max_size=4
    ),
    width=st.sampled_from([2, 3]),
    delimiter=st.sampled_from([",", ", ", " , ", ";", "; ", "\t", " ", "   ", "|"]),
    quote=st.sampled_from(["", '"', "'"]),
    header=st.sampled_from([None, ("source", "target", "weight"), ("i", "j", "J"), ("site 1", "site 2", "strength")]),
    title=st.sampled_from(["", "# 3 4", "Bonds of sample 7", "Exported: 2024-01-02"]),
    trailing=st.booleans(),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
)
def test_every_way_to_save_edges(file, rows, width, delimiter, quote, header, title, trailing, newline, encoding):
    cells = [row[:width] for row in ([header] if header else []) + rows]
    lines = [delimiter.join(f"{quote}{cell}{quote}" for cell in row) + delimiter * trailing for row in cells]
    file.write_bytes(newline.join([title, *lines]).encode(encoding))
    assert read_network(file).stored() == [list(row[:width]) for row in rows]
