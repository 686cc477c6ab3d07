import pytest

from hpcstoch.jobfile import load
from hpcstoch.model.refusals import InputError
from tests.jobs import job, refusal


def lists(loaded):
    """Each swept setting's distinct values."""
    points = [point.values for point in loaded.points]
    return {name: list({repr(point[name]): point[name] for point in points}.values()) for name in points[0]}


def swept(loaded):
    return [tuple(point.values.values()) for point in loaded.points]


def test_the_product_of_lists_reaches_each_problem():
    loaded = job(sweep={"lattice.size": [2, 3], "time.tau": [1, 5], "observables.x.k": [3], "model.beta": [0.5]})
    seen = [(p.problem.process.lattice.size, p.problem.times, p.problem.observables["x"].s) for p in loaded.points]
    assert seen == [(2, (1,), 1.5), (2, (5,), 1.5), (3, (1,), 1.5), (3, (5,), 1.5)]
    assert lists(loaded)["time.tau"] == [1, 5]


def test_zipped_settings_vary_together():
    sweep = {"lattice.size": [2, 3], "seed": [7, 8], "time.tau": [1, 5], "zip": ["lattice.size", "time.tau"]}
    loaded = job(sweep=sweep)
    assert swept(loaded) == [(2, 7, 1), (2, 8, 1), (3, 7, 5), (3, 8, 5)]
    assert swept(job(["time.tau=9"], sweep=sweep)) == [(2, 7), (2, 8), (3, 7), (3, 8)]


def test_ranges_are_tidy_and_rounded_where_whole_numbers_are_needed():
    assert lists(job(sweep={"model.bias.to": {"from": -0.3, "to": 0.3, "count": 7}}))["model.bias.to"] == [
        tenths / 10 for tenths in range(-3, 4)
    ]
    loaded = job(sweep={"lattice.size": {"from": 1, "to": 8, "count": 7, "spacing": "log"}})
    assert repr(swept(loaded)) == "[(1,), (2,), (3,), (4,), (6,), (8,)]"


def test_values_are_reported_as_understood_and_only_once():
    loaded = job(sweep={"model.dynamics": ["Metropolis", "metropolis"], "lattice.size": [4.0], "model.rate": [2]})
    assert repr(swept(loaded)) == "[('metropolis', 4, 2.0)]"


def test_dotted_names_without_quotes():
    loaded = job(sweep={"model": {"bias": {"from": [0], "to": [1, 2]}, "rate": {"from": 1, "to": 2, "count": 2}}})
    assert lists(loaded) == {"model.bias.from": [0], "model.bias.to": [1, 2], "model.rate": [1, 2]}


@pytest.mark.parametrize(
    ("tables", "sweep"),
    [
        ({"lattice": {"kind": "square", "size": [2, 2]}}, {"lattice.size": [[2, 2], [2, 3]]}),
        ({"lattice": {"kind": "square", "size": [2, 2]}}, {"lattice.size.1": [2, 3]}),
        ({"observables": {"k=1.5": {"kind": "exp_work"}}}, {"observables.k=1.5.k": [1, 2]}),
        ({"observables": {"a.b": {"kind": "exp_work"}}}, {'observables."a.b".k': [1, 2]}),
        ({}, {"model.bias": [0.5, {"ramp": "linear", "from": 0, "to": 1}]}),
        ({}, {"model.bias.ramp": ["tanh", "jump"]}),
        ({}, {"model": [{"kind": "ising"}, {"kind": "potts", "q": 3}]}),
        ({}, {"initial": [{"kind": "gibbs"}, {"density": 0.5}]}),
        ({}, {"initial.density": [0.1, 0.2]}),
        ({}, {"time.record": [[1], [1, 2]]}),
        ({}, {"time.reverse": [False, True]}),
        ({}, {"observables.x": [{"kind": "exp_work"}, {"kind": "magnetization"}]}),
        ({"solver": {"method": "kmc", "paths": 100}}, {"solver.method": ["exact", "kmc"]}),
        (
            {"solver": {"method": "kmc", "paths": 100}},
            {"solver": [{"method": "exact"}, {"method": "tebd", "tolerance": 0.1}]},
        ),
    ],
)
def test_any_setting_can_be_swept(tables, sweep):
    loaded = job(sweep=sweep, **tables)
    first, second = loaded.points
    assert (first.problem, first.solver) != (second.problem, second.solver)
    assert lists(loaded) == sweep
    assert load(loaded.settings) == loaded


def test_set_edits_the_sweep():
    sweep = {"lattice.size": [2, 3], "time.tau": {"from": 1, "to": 2, "count": 2}}
    assert lists(job(["lattice.size=4"], sweep=sweep)) == {"time.tau": [1, 2]}
    assert lists(job(['sweep."lattice.size"=[5]', "sweep.time.tau.count=3"], sweep=sweep)) == {
        "lattice.size": [5],
        "time.tau": [1, 1.5, 2],
    }
    assert job(["sweep="], sweep=sweep) == job()


def test_setting_the_method_drops_the_keys_of_the_former_one():
    written = {"method": "tebd", "chi": 4, "dt": 0.1}
    assert job(["solver.method=exact"], solver=written).settings["solver"] == {"method": "exact"}
    assert job(["solver.paths=50", "solver.method=KMC"], solver=written).points[0].solver.paths == 50
    with pytest.raises(InputError, match=r"solver\.chi: unknown key for kmc"):
        job(["solver.method=kmc", "solver.chi=8"], solver=written)


THOUSAND = {"from": 1, "to": 2, "count": 1000}


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"lattice.sise": [1]}, 'lattice.sise: unknown key; did you mean "size"? (in the sweep, at lattice.sise = 1)'),
        ({"size": [1]}, 'sweep."size": no such setting; did you mean "lattice.size"?'),
        ({"observables.y.k": [1]}, "observables.y.kind: missing"),
        ({"time.tau.to": [1]}, "time.tau.to: no such setting"),
        ({"lattice.size": 4}, 'sweep."lattice.size": expected a list'),
        ({"lattice.size": []}, 'sweep."lattice.size": expected a list'),
        ({"lattice.size": [4, 4.5]}, "lattice.size: expected a whole number"),
        ({"model.bias": [1], "model.bias.to": [1]}, 'sweep."model.bias.to": overlaps model.bias'),
        ({"seed": {"from": 1, "to": 2, "count": 1e9}}, 'sweep."seed".count: must be at most 200,000'),
        ({"seed": {"from": 1, "to": 2, "step": -1}}, 'sweep."seed".step: steps of -1 do not lead'),
        ({"seed": {"from": 0, "to": 2, "count": 3, "spacing": "log"}}, 'sweep."seed": with spacing = "log"'),
        (dict.fromkeys(["model.beta", "model.rate", "time.tau"], THOUSAND), "sweep: has 1,000,000,000 points"),
        ({"seed": [1], "time.tau": [1, 2], "zip": ["seed", "time.tau"]}, "sweep.zip: zipped lists must have the same"),
        ({"seed": [1], "zip": ["seed", "time.tau"]}, 'sweep.zip: "time.tau" is not swept'),
    ],
)
def test_bad_sweeps(sweep, message):
    assert refusal(sweep=sweep).startswith(message)
