import math

import numpy as np
import pytest
from matplotlib import image, rcParams
from matplotlib.figure import Figure

import hpcstoch
from hpcstoch.analysis.plot import api
from hpcstoch.analysis.plot.figure import make_figure, save
from hpcstoch.analysis.plot.panels import View, choose_panels
from hpcstoch.cli import execute
from hpcstoch.errors.flags.batch import Failed
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.rows import Row
from hpcstoch.store import results
from tests.results import SEED, result

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning", "ignore:.*deprecated.* use")
LINEAR = {"observables.x": {"kind": "magnetization"}}
TIMES = {"time.record": [0.5, 1, 2]}
SIZE, TAU, BETA = "lattice.size", "time.tau", "model.beta"
SWEEP = {SIZE: [2, 3, 4], BETA: [1, 2]}


def drawn(made, **options):
    return make_figure(made, View(**options)).axes


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.parametrize(
    ("changes", "sweep", "options", "x", "up", "series"),
    [
        ({}, {}, {}, None, None, ()),
        (TIMES, {}, {}, "time", None, ()),
        (TIMES, {SIZE: [2, 3, 4, 5]}, {}, "time", None, (SIZE,)),
        ({}, {TAU: [1, 2, 3]}, {}, TAU, None, ()),
        ({"time.record.fractions": [0, 0.5, 1]}, {TAU: [1, 3]}, {}, "fraction", None, (TAU,)),
        ({}, SWEEP, {}, SIZE, None, (BETA,)),
        ({}, {SIZE: [2, 3, 4, 5], TAU: [1, 2, 3, 4, 5]}, {}, TAU, SIZE, ()),
        ({}, {SIZE: [2, 3], TAU: [1, 2], "zip": [SIZE, TAU]}, {}, SIZE, None, ()),
        ({}, {SIZE: [2, 3], TAU: [1, 2], "zip": [SIZE, TAU]}, {"x": TAU}, TAU, None, ()),
        ({}, {SEED: [1, 2, 3], BETA: [1, 2]}, {}, BETA, None, ()),
        ({}, {SEED: [1, 2, 3], BETA: [1, 2]}, {"quenched": False}, BETA, None, (SEED,)),
        ({"observables.y.kind": "exp_work"}, {"observables.y.k": [1, 2]}, {}, None, None, ()),
        ({}, SWEEP, {"x": BETA}, BETA, None, (SIZE,)),
        ({}, SWEEP, {"map": SIZE}, BETA, SIZE, ()),
        ({}, {TAU: [1, 2, 3], BETA: [1, 2]}, {"x": "time"}, "time", None, (BETA,)),
        (TIMES, SWEEP, {"where": ["time=2", "model.beta=1"]}, SIZE, None, ()),
    ],
)
def test_the_choice_of_axes(changes, sweep, options, x, up, series):
    panel = choose_panels(result(lambda *_: 1, changes, sweep=sweep), View(**options))[0]
    assert (panel.x, panel.up, panel.series) == (x, up, series)


def test_lines_hold_the_values_and_errors_and_mark_flagged_rows():
    def formula(point, name, time):
        row = Row.from_value(name, time, point[SIZE] * point[BETA], 0.25)
        return (
            row.flagged(Failed("why")) if row.value == 6 else Row(name, time, reliable=False) if row.value == 2 else row
        )

    (axes,) = drawn(result(formula, LINEAR, sweep=SWEEP))
    assert [bars[0].get_xydata().tolist() for bars in axes.containers] == [[[2, 4], [3, 6], [4, 8]], [[3, 3], [4, 4]]]
    assert axes.containers[0][2][0].get_segments()[0].tolist() == [[2, 3.75], [2, 4.25]]
    assert [line.get_xydata().tolist() for line in axes.lines if line.get_marker() == "x"] == [[[3, 6]]]
    assert legend(axes) == ["beta = 1", "beta = 2", "unreliable"]
    assert "1 of 6 rows have no value" in axes.get_title()


def test_a_map_holds_the_values():
    sweep = {SIZE: [2, 3, 4, 5], TAU: [0.1, 1, 10, 100, 1000]}
    axes, bar = drawn(result(lambda p, *_: p[SIZE] + p[TAU], LINEAR, sweep=sweep))
    assert (axes.collections[0].get_array() == np.add.outer(sweep[SIZE], sweep[TAU])).all()
    assert (axes.get_xscale(), axes.get_yscale(), bar.get_ylabel()) == ("log", "linear", "x")


def test_values_that_overflow_are_drawn_as_logarithms():
    (axes,) = drawn(result(lambda _, name, t: Row.from_log(name, t, 1000 * t, 1e-6), TIMES))
    assert (axes.get_ylabel(), axes.lines[0].get_ydata().tolist()) == ("ln x", [500, 1000, 2000])


def test_a_density_is_drawn_against_the_work_over_decades():
    density = {"observables.x": {"kind": "work_density", "width": 1}}
    made = result(lambda _, name, t: [Row.from_log(name, t, -w * w, 0.1, at=w) for w in range(-5, 6)], density)
    (axes,) = drawn(made)
    assert (axes.get_xlabel(), axes.get_yscale()) == ("work w", "log")
    assert drawn(made, yscale="linear")[0].get_yscale() == "linear"


def test_one_observable_against_another():
    made = result(lambda _, name, t: t * t if name == "x" else -t, {**TIMES, "observables.y.kind": "work_mean"})
    (axes,) = drawn(made, x="y")
    assert (axes.get_xlabel(), axes.lines[0].get_xydata().tolist()) == ("y", [[-2, 4], [-1, 1], [-0.5, 0.25]])


def test_convergence_separates_the_step_from_the_truncation():
    history = tuple((chi, steps, 900 + steps**-2 + 10.0**-chi) for chi in (2, 4, 8) for steps in (5, 10))
    steps, chi = drawn(result(lambda _, name, t: Row.from_log(name, t, 900, 1e-5, history=history)), convergence=True)
    assert steps.lines[2].get_xydata() == pytest.approx(np.array([[5, 0.04], [10, 0.01]]), rel=1e-5)
    assert chi.lines[0].get_xydata() == pytest.approx(np.array([[2, 1e-2], [4, 1e-4]]), rel=1e-3)
    assert legend(chi) == ["5 steps", "10 steps", "reported error"]


def test_awkward_results_are_drawn(tmp_path):
    numbers = {r"$\frac{$ <b>": 0.0, "_null": math.nan, "磁化": 1e-300, "huge": -1e300}
    observables = {name: {"kind": "work_mean"} for name in numbers}
    sweep = {"model.bias": [0, {"random": "normal"}], "model.dynamics": ["glauber", "metropolis"]}
    made = result(lambda _, name, __: numbers[name], observables=observables, sweep=sweep)
    save(make_figure(made, View()), tmp_path / "out.svg")
    assert r"\frac{" in (tmp_path / "out.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "lattice.sise"}, 'did you mean "lattice.size"'),
        ({"x": "at"}, "no observable here has a value"),
        ({"y": "chi"}, "no row has a number"),
        ({"observables": ["z"]}, "no rows of"),
        ({"where": ["model.beta=3"]}, r"the values are \[1.0, 2.0\]"),
        ({"where": ["beta"]}, "expected NAME=VALUE"),
        ({"map": BETA}, "also varies with"),
        ({"quenched": True}, "was not swept"),
        ({"convergence": True}, "no row here has runs"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        drawn(result(lambda *_: 1, TIMES, sweep=SWEEP), **options)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out.h5").touch()
    monkeypatch.setattr(results, "read", lambda _: result(lambda *_: 1))
    for flags, name, start in [([], "out.png", b"\x89PNG"), (["-o", "a.PDF"], "a.PDF", b"%PDF")]:
        assert execute(["plot", "out.h5", *flags]) == 0
        assert (tmp_path / name).read_bytes().startswith(start)
    for flags in ["-o", "out.h5"], ["-o", "absent/a.svg"], ["--convergence", "--x", "time"]:
        assert execute(["plot", "out.h5", *flags]) == 2
    monkeypatch.setattr(api, "find_spec", lambda _: None)
    assert execute(["plot", "out.h5"]) == 2
    assert "needs matplotlib" in capsys.readouterr().err


@pytest.fixture
def plot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out.h5").touch()
    observables = {"observables.y.kind": "exp_work", **LINEAR, **TIMES}
    made = result(lambda p, _, t: p[SIZE] * t, observables, sweep={SIZE: [2, 3], "observables.y.k": [0.1, 2]})
    monkeypatch.setattr(results, "read", lambda _: made)
    return lambda *axes, **options: hpcstoch.plot("out.h5", *axes, **options)


def test_a_picture_for_a_paper(plot, tmp_path):
    (tmp_path / "own.mplstyle").write_text("savefig.dpi: 100\nlines.markeredgewidth: 3")
    before = dict(rcParams)
    words = {"xlabel": "$t$", "ylabel": ["a", "b"], "title": "Both"}
    figure = plot(output="a.png", size="10.16x5.08cm", style=["dark_background", "own.mplstyle"], **words)
    assert [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes] == [("$t$", "a"), ("$t$", "b")]
    assert figure.get_suptitle() == "Both" and dict(rcParams) == before
    pixels = image.imread("a.png")
    assert pixels.shape[:2] == (200, 400) and not pixels[0, 0, :3].any()
    assert [axes.get_title() for axes in plot(title="").axes] == ["", ""]


def test_the_users_own_axes_and_short_names(plot):
    figure = Figure()
    mine, other = figure.subplots(2)
    assert plot(mine, observable="y", where={"size": np.int64(3)}, title="One") is figure
    assert legend(mine) == ["k = 0.1", "k = 2"] and mine.get_title() == "One" and not other.has_data()
    assert mine.lines[0].get_ydata().tolist() == [1.5, 3, 6]


def test_short_names_stay_distinct():
    changes = {"observables.y.kind": "exp_work"}
    sweep = {"observables.x.k": [1, 2], "observables.y.k": [1, 2], "model.bias.to": [1, 2], "seed": [1, 2]}
    (panel, _) = choose_panels(result(lambda *_: 1, changes, sweep=sweep), View())
    assert [panel.names[name] for name in sweep] == ["x.k", "y.k", "bias.to", "seed"]


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"size": "3x"}, "--size"),
        ({"size": (3, 1e4)}, "--size"),
        ({"style": "gplot"}, "--style"),
        ({"xlabel": r"$\frac$"}, "--xlabel"),
        ({"title": list("abc")}, "--title"),
        ({"yscale": "cubic"}, "--yscale"),
        ({"ax": Figure().add_subplot()}, "ax"),
    ],
)
def test_a_bad_look(plot, options, key):
    with pytest.raises(InputError) as refusal:
        plot(**options)
    assert refusal.value.key == key


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (6.904988123, 0.00123, "6.9050 ± 0.0012"),
        (0.75312492106671, 1.44e-12, "0.7531249210667 ± 1.4e-12"),
        (-1e-9, 0.0999, "0.00 ± 0.10"),
        (3.1e-8, 2.5e-9, "(3.10 ± 0.25)e-08"),
        (123456.0, 789.0, "(1.2346 ± 0.0079)e+05"),
        (1e300, 1e298, "(1.000 ± 0.010)e+300"),
    ],
)
def test_a_single_number_is_rounded_to_its_error(value, error, text):
    (axes,) = drawn(result(lambda _, name, t: Row.from_value(name, t, value, error), LINEAR), y="value")
    assert axes.texts[0].get_text() == text


@pytest.mark.parametrize(
    ("observable", "changes", "expected"),
    [
        ({"kind": "count_distribution", "count": "activity"}, {}, ("activity", "log")),
        ({"kind": "magnetization_distribution"}, TIMES, ("magnetization", "log")),
        ({"kind": "exp_work", "k": [1, 2, 3]}, {}, ("k", "linear")),
        ({"kind": "autocorrelation", "since": [0, 0.1, 0.2]}, TIMES, ("time", "linear")),
    ],
)
def test_what_at_stands_for(observable, changes, expected):
    def rows(_, name, time):
        return [Row.from_log(name, time, -5 * at, 0.1, at=at) for at in (1, 2, 3)]

    (axes,) = drawn(result(rows, {"observables.x": observable, **changes}))
    assert (axes.get_xlabel(), axes.get_yscale()) == expected
    assert "since" not in observable or legend(axes)[0] == "since = 1"


def test_a_rate_function_is_drawn_against_its_rate():
    def row(values, name, _):
        return Row.from_value(
            name, None, values["observables.x.s"] ** 2, 0.0, details={"rate": -values["observables.x.s"]}
        )

    observables = {"x": {"kind": "rate_function", "count": "activity", "s": 0}}
    made = result(row, {"solver.method": "exact"}, observables=observables, sweep={"observables.x.s": [-1, 0, 2]})
    (panel,) = choose_panels(made, View())
    assert (panel.x, panel.distinct("rate"), panel.series) == ("rate", [-2, 0, 1], ())
