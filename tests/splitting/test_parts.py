import numpy as np
import pytest
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

import hpcstoch
from hpcstoch import jobfile
from hpcstoch.model.refusals import InputError
from hpcstoch.montecarlo.splitting import chain, sampler
from hpcstoch.montecarlo.splitting.units import Climbs
from hpcstoch.planning.protocol import complete

NUCLEATION = {
    "lattice": {"kind": "square", "size": [10, 10], "boundary": "periodic"},
    "model": {"kind": "ising", "coupling": 0.9, "bias": 0.25, "dynamics": "metropolis"},
    "initial": {"configuration": -1},
    "quantities": {"droplet": {"largest_cluster": 1}},
    "observables": {"T": {"kind": "passage_time", "until": {"of": "droplet", "at_least": 60}}},
    "solver": {"method": "splitting", "tolerance": 0.1, "keep_trajectories": 2},
}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("splitting") / "nucleation.h5"
    hpcstoch.run(NUCLEATION, path)
    return path


def largest_cluster(states):
    up = np.flatnonzero(states)
    neighbours = jobfile.load(NUCLEATION).points[0].problem.process.lattice.neighbours
    return np.bincount(connected_components(neighbours[up][:, up])[1]).max(initial=0)


def test_the_chain_of_places_matches_linear_algebra():
    rates = np.random.default_rng(0).exponential(size=(3, 5)) * (1 - np.eye(3, 5))
    generator = np.vstack([rates - np.eye(3, 5) * rates.sum(axis=1)[:, None], np.zeros((2, 5))])
    with np.errstate(divide="ignore"):
        logs = np.log(rates)
    chances, waits = np.exp(chain.outcomes(logs))
    assert chances == pytest.approx(np.linalg.solve(-generator[:3, :3], rates[:, 3]))
    assert waits == pytest.approx(np.linalg.solve(-generator[:3, :3], np.ones(3)))
    assert np.exp(chain.evolved(logs, 0.7)) == pytest.approx(expm(0.7 * generator)[:3], rel=1e-5)


def test_flux_and_crossing_chances_multiply_to_the_rate(result):
    data = hpcstoch.load(result)
    (row,) = hpcstoch.store.results.read(result).rows
    committor = data["committor.T"].values
    assert row["flux"] * data["crossing.T"].values.prod() * row["value"] == pytest.approx(1)
    assert committor[0] < 0.01 < 0.5 < committor[-1] <= 1
    assert data["size.T"].values[0] < row["critical_size"] < 60


def test_reactive_paths_end_just_as_the_largest_cluster_is_reached(result):
    data = hpcstoch.load(result)
    assert data["reactive_paths.T"].shape == (2, 101, 100)
    for path in data["reactive_paths.T"].values:
        sizes = [largest_cluster(frame) for frame in path[[0, -2, -1]]]
        assert sizes[0] < 15 and sizes[1] < 60 <= sizes[2]


@pytest.mark.parametrize(("option", "panels"), [("committor", 4), ("trajectories", 5)])
def test_plots(result, option, panels):
    assert len(hpcstoch.plot(result, **{option: 1}).axes) == panels


def test_a_resumed_unit_gives_the_same_bits(monkeypatch):
    """The second run of each slice finds no session in memory, and must replay its script."""
    (point,) = jobfile.load(NUCLEATION).points
    plan = point.plan()
    units = plan.send(None)
    while not isinstance(units[0], Climbs):
        units = plan.send([complete(unit) for unit in units])
    unit = max(units, key=lambda unit: len(unit.ladder.levels))
    monkeypatch.setattr(sampler, "_SLICE_SECONDS", 0.002)
    first = unit.advance(None)
    assert not first.finished
    stored = {name: array.copy() for name, array in first.arrays.items()}
    straight = unit.advance(first.arrays).arrays
    resumed = unit.advance(stored).arrays
    assert straight.keys() == resumed.keys()
    for name, array in straight.items():
        np.testing.assert_array_equal(array, resumed[name])


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ("solver.coordinate='drop'", "solver.coordinate"),
        ("solver.coordinate='work'", "solver.coordinate"),
        ("solver.max_repeats=3", "solver.max_repeats"),
        ("observables.T={kind='magnetization'}", "observables.T"),
        ("lattice.size=[30000, 30000]", "lattice.size"),
    ],
)
def test_refusals_name_the_key(change, key):
    with pytest.raises(InputError) as caught:
        jobfile.load(NUCLEATION | {"time": {"tau": 1.0}}, [change])
    assert caught.value.key == key
