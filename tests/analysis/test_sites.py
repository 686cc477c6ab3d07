"""Rows of sites and edges say where they lie, in tables, Datasets and pictures."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.path import Path

import hpcstoch
from hpcstoch.analysis.dataset import as_dataset
from hpcstoch.analysis.plot.figure import make_figure
from hpcstoch.analysis.plot.panels import View
from hpcstoch.analysis.sites import located
from hpcstoch.cli import execute
from hpcstoch.store.results import Result
from tests.jobs import settings

HONEYCOMB = {"kind": "honeycomb", "size": [3, 2]}
CUBIC = {"kind": "cubic", "size": [2, 3, 5]}


def profile(lattice, sites, times=(1.0,), model=None):
    """A result whose value at each site is its number plus the time."""
    job = {"lattice": lattice, "model": model or {"kind": "ising"}, "observables": {"p": {"kind": "profile"}}}
    rest = {"error": 0.01, "log_value": None, "log_error": None, "reliable": True, "note": ""}
    rows = [{"observable": "p", "time": t, "at": at, "value": at + t, **rest} for t in times for at in range(sites)]
    return Result(job, [], [{}], rows, [[] for _ in rows], {"complete": 1})


def test_labels_are_in_the_rows_the_dataset_and_the_picture(tmp_path, capsys):
    lattice = {"kind": "graph", "edges": [["Oslo", "=Bern"], ["Oslo", "$a$"]]}
    observables = {"p": {"kind": "profile"}, "c": {"kind": "correlation"}, "M": {"kind": "magnetization"}}
    model = {"kind": "ising", "bias": {"nodes": ["Oslo", "=Bern", "$a$"], "values": [0, 9, -9]}, "coupling": 0}
    outcome = hpcstoch.run(settings(lattice=lattice, model=model, observables=observables), tmp_path / "out.h5")

    def shown(style):
        assert execute(["show", str(outcome.output), "--format", style]) == 0
        return capsys.readouterr().out

    rows = json.loads(shown("json"))
    assert rows == outcome.rows
    values = {row["label"]: row["value"] for row in rows if row["observable"] == "p"}
    assert values == pytest.approx({"Oslo": 0, "=Bern": 1, "$a$": -1}, abs=1e-6)
    assert [(row["source"], row["target"]) for row in rows if "source" in row] == [("Oslo", "=Bern"), ("Oslo", "$a$")]
    assert ",'=Bern" in shown("csv") and "=Bern" in shown("table")
    data = hpcstoch.load(outcome)
    assert data["p"].swap_dims({"p.at": "p.label"}).sel({"p.label": "=Bern"}).item() == values["=Bern"]
    data.to_netcdf(tmp_path / "out.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), data)
    ticks = hpcstoch.plot(outcome, observable="p").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == [r"\$a\$", "=Bern", "Oslo"]


def test_coordinates_follow_a_swept_size():
    points = [{"lattice.size": [2, 3]}, {"lattice.size": [2, 2]}]
    one = profile({"kind": "square", "size": [2, 3]}, 6, times=(1.0, 2.0))
    rows = [point | row for point in points for row in one.rows if row["at"] < np.prod(point["lattice.size"])]
    job = one.settings | {"sweep": {"lattice.size": [[2, 3], [2, 2]]}}
    data = as_dataset(replace(one, settings=job, swept=["lattice.size"], points=points, rows=rows), {}, False, False)
    np.testing.assert_array_equal(data["p.y"], [[0, 1, 2, 0, 1, 2], [0, 1, 0, 1, np.nan, np.nan]])
    assert as_dataset(one, {}, False, False)["p.x"].values.tolist() == [0, 0, 0, 1, 1, 1]


def test_each_species_has_its_rows():
    result = profile({"kind": "square", "size": [2, 2]}, 8, model={"kind": "reactions", "species": ["U", "V"]})
    row = located(result).rows[5]
    assert (row["species"], row["site"], row["x"], row["y"]) == ("V", 2, 1, 0)
    panels = make_figure(result, View()).axes
    assert [axes.get_title().rpartition("\n")[2] for axes in panels] == ["species = U", "species = V"]
    assert panels[1].images[0].get_array().tolist() == [[2, 6], [4, 8]]


def test_tiles_hold_their_sites_and_fill_the_cell():
    result = profile(HONEYCOMB, 12)
    (tiles,) = make_figure(result, View()).axes[0].collections
    for row, outline, value in zip(located(result).rows, tiles.get_paths(), tiles.get_array(), strict=True):
        assert Path(outline.vertices).contains_point((row["x"], row["y"])) and value == row["value"]
        x, y = outline.vertices.T
        assert (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == pytest.approx(np.sqrt(3) / 4)


def test_slices_in_three_dimensions():
    result = profile(CUBIC, 30)
    panels = make_figure(result, View()).axes
    assert [axes.get_title().rpartition("\n")[2] for axes in panels] == ["z = 0", "z = 2", "z = 4"]
    (chosen,) = make_figure(result, View(where=["z=1"])).axes
    assert chosen.images[0].get_array().tolist() == [[2, 17], [7, 22], [12, 27]]
    (line,) = make_figure(result, View(x="z", where=["x=1", "y=0"])).axes[0].lines
    assert line.get_xydata().tolist() == [[z, 16 + z] for z in range(5)]


def test_one_axes_still_takes_a_profile_at_several_times():
    result = profile(HONEYCOMB, 12, times=(1.0, 2.0))
    assert len(make_figure(result, View()).axes) == 2
    assert len(make_figure(result, View(), Figure().subplots()).axes[0].lines) == 2
