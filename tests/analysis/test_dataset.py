import numpy as np
import pytest
import xarray as xr

import hpcstoch
from hpcstoch.planning.rows import Row
from hpcstoch.store import results
from tests.jobs import settings
from tests.results import SEED, result


@pytest.fixture
def dataset(monkeypatch):
    def load(made, **options):
        monkeypatch.setattr(results, "read", lambda _: made)
        return hpcstoch.load("out.h5", samples=False, **options)

    return load


def test_every_row_of_a_real_run_is_at_its_labels(tmp_path):
    observables = {
        "x": {"kind": "exp_work"},
        "z": {"kind": "profile"},
        "θ": {"kind": "scgf", "count": "activity", "s": 1},
    }
    job = settings(observables=observables, sweep={"lattice.size": [3, 2], "time.tau": [1, 2]})
    outcome = hpcstoch.run(job, tmp_path / "out.h5")
    data = hpcstoch.load(outcome)
    assert data["z"].dims == ("lattice.size", "time.tau", "time", "z.at")
    assert data["θ"].dims == ("lattice.size", "time.tau")
    for row in outcome.rows:
        name = row["observable"]
        labels = {dimension: row[dimension.removeprefix(f"{name}.")] for dimension in data[name].dims}
        assert (data[name].sel(labels), data[f"{name}.error"].sel(labels)) == (row["value"], row["error"])
    assert sum(data[name].count() for name in observables) == len(outcome.rows)


def test_fractions_line_up_a_sweep_over_tau(dataset):
    made = result(lambda _, __, t: t, {"time.record.fractions": [1 / 3, 1]}, sweep={"time.tau": [0.3, 7]})
    assert dataset(made)["x"].shape == (2, 4)
    assert dataset(made, fraction=True)["x"].values == pytest.approx(np.array([[0.1, 0.3], [7 / 3, 7]]))


def test_zipped_settings_share_a_dimension(dataset):
    sweep = {"model.beta": [1, 2, 3], "model.rate": [4, 4, 5], "zip": ["model.beta", "model.rate"]}
    data = dataset(result(lambda p, *_: p["model.rate"], sweep=sweep))
    assert data["x"].dims == ("model.beta", "time") and (data["x"] == data["model.rate"]).all()
    sweep["zip"].reverse()
    assert dataset(result(lambda *_: 1, sweep=sweep))["x"].dims == ("model.rate+model.beta", "time")


def test_lists_and_tables_are_labelled_by_their_json(dataset):
    sweep = {"lattice.size": [[2, 2], [2, 3]], "model.bias": [0.5, {"random": "normal"}]}
    data = dataset(result(lambda p, *_: p["lattice.size"][1], {"lattice.kind": "square"}, sweep=sweep))
    assert data["x"].sel({"lattice.size": "[2, 3]", "model.bias": '{"random": "normal"}'}) == 3


def test_values_of_at_that_differ_between_points(dataset):
    def formula(point, name, time):
        return [Row.from_value(name, time, w * w, None, at=w) for w in (-point["model.beta"], point["model.beta"])]

    data = dataset(result(formula, sweep={"model.beta": [1, 2, 3]}))
    assert data["x"].dims == ("model.beta", "time", "x.index") and (data["x"] == data["x.at"] ** 2).all()


def test_names_that_are_taken_lose_nothing(dataset):
    names = ["time", "x", "x.error"]
    data = dataset(result(lambda _, name, __: names.index(name), observables={n: {"kind": "work_mean"} for n in names}))
    assert [data[name].item() for name in ("time_", "x", "x.error_", "x.error", "time")] == [0, 1, 2, 0.01, 2]


def test_quenched(dataset):
    data = dataset(result(lambda p, *_: p[SEED], sweep={SEED: [1, 4]}), quenched=True)
    assert data["x"].dims == ("time",) and data["x"].item() == pytest.approx(2)


def test_a_dataset_saves_as_netcdf_under_names_that_it_allows(dataset, tmp_path):
    sweep = {"time": [{"tau": 1}, {"tau": 2}], "seed": [1, 2**40]}
    data = dataset(result(lambda _, __, t: t, sweep=sweep))
    data.to_netcdf(tmp_path / "plain.nc")
    assert data["x"].dims == ("time_table", "seed", "time")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "plain.nc"), data)

    saved = {"E/N": "E_N_", "E_N": "E_N", "<M>": "_<M>", "β": "β", "M ": "M_"}
    observables = {name: {"kind": "work_mean"} for name in saved}
    data = dataset(result(lambda _, name, __: list(saved).index(name), observables=observables))
    data.isel(time=0).to_netcdf(tmp_path / "odd.nc")
    again = xr.load_dataset(tmp_path / "odd.nc")
    assert [again[name].item() for name in saved.values()] == [data[name].item() for name in saved] == [0, 1, 2, 3, 4]
