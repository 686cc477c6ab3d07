"""Run inside MPI: mpiexec -n 2 python -m mpi4py -m pytest -x --with-mpi tests/mpi"""

import os
import resource
import shutil
import sys
import tempfile
import time
from functools import partial
from itertools import takewhile
from pathlib import Path

import h5py
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import hpcstoch
from hpcstoch import jobfile
from hpcstoch.batch.ledger import Ledger
from hpcstoch.batch.loans import Recall
from hpcstoch.batch.publish import gather
from hpcstoch.batch.run import RunOptions, run
from hpcstoch.batch.worker import Worker
from hpcstoch.batch.world import World, connect
from hpcstoch.store import results
from tests import toy
from tests.desk import expected_driver, numbers

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def world(monkeypatch):
    monkeypatch.setitem(sys.modules, toy.MODULE, toy.SOLVER_MODULE)
    return connect()


@pytest.fixture
def folder(world):
    path = Path(world.share(tempfile.mkdtemp))
    yield path
    world.each(lambda: None)  # until all have done with it
    world.share(lambda: shutil.rmtree(path))


def job(sizes=(3, 4, 5), **solver):
    return {
        "lattice": {"kind": "chain", "size": 3},
        "model": {"kind": "ising"},
        "observables": {"é/..": {"kind": "magnetization"}},
        "solver": {"method": "dmrg", **solver},
        "sweep": {"lattice.size": list(sizes)},
    }


def alone(world, folder, settings):
    """The numbers from rank 0 on its own."""

    def compute():
        assert run(partial(jobfile.load, settings, ()), folder / "alone.h5", RunOptions(), World()) == 0
        return numbers(folder / "alone.h5")

    return world.share(compute)


def test_values_and_errors_reach_every_rank(world):
    assert world.share(lambda: world.rank + 7) == 7
    assert world.each(lambda: world.rank) == list(range(world.size))
    with pytest.raises(ZeroDivisionError):
        world.each(lambda: 1 / (world.rank - 1))
    with pytest.raises(RuntimeError, match="pickle"):
        world.each(lambda: lambda: None)


@pytest.mark.parametrize(
    "settings",
    [job((3,), blocks=1), job(rounds=4, slices=3, samples=3), job(blocks=300), job((3, 4), blocks=5, samples=300_000)],
    ids=["ranks with nothing to do or write", "adaptive", "many units", "samples in several pieces"],
)
def test_ranks_give_the_numbers_of_one_process(world, folder, settings):
    outcome = hpcstoch.run(settings, folder / "out.h5")
    assert outcome.status == 0
    assert numbers(outcome) == alone(world, folder, settings)
    attributes = results.read(outcome).attributes
    assert (attributes["driver"], attributes["ranks"]) == (expected_driver(world.size), world.size)


def test_the_file_has_the_same_layout_from_either_driver(world, folder):
    def layout(path):
        found = {}
        with h5py.File(path, locking=False) as file:
            file.visititems(lambda name, item: found.update({name: getattr(item, "dtype", None)}))
            return found, sorted(file.attrs)

    hpcstoch.run(job(samples=2), folder / "out.h5")
    alone(world, folder, job(samples=2))
    assert layout(folder / "out.h5") == layout(folder / "alone.h5")


def test_every_rank_computes_and_an_extended_job_keeps_the_work(world, folder, monkeypatch):
    monkeypatch.setenv("TOY_SLEEP", "0.01")
    hpcstoch.run(job(samples=2), folder / "out.h5")
    hpcstoch.run(job((5, 6), samples=2), folder / "out.h5")
    with h5py.File(folder / "out.h5", locking=False) as file:
        assert set(file["units/rank"]) == set(range(world.size)) and len(file["units/rank"]) == 8
    assert numbers(folder / "out.h5") == alone(world, folder, job((5, 6), samples=2))


def test_shards_of_many_ranks_and_a_gather_on_many_ranks(world, folder):
    settings = job(blocks=4, samples=2)
    for shard, status in (("0/2", 75), ("1/2", 0)):
        hpcstoch.run(settings, folder / "out.h5", shard=shard)
        assert gather(folder / "out.h5") == status
    assert numbers(folder / "out.h5") == alone(world, folder, settings)


MANY = range(3, 15)


@pytest.fixture
def returned(monkeypatch):
    """What comes back of the sweep points that were lent whole; empty but on rank 0."""
    found, take_back = [], Ledger.take_back
    monkeypatch.setattr(Ledger, "take_back", lambda ledger, loan: (found.append(loan), take_back(ledger, loan)))
    return found


@pytest.mark.parametrize("samples", [0, 1000])
def test_points_are_lent_whole_and_give_the_same_numbers(world, folder, returned, samples):
    settings = job(MANY, rounds=4, slices=2, samples=samples, chained=True)
    hpcstoch.run({**settings, "solver": {**settings["solver"], "rounds": 2}}, folder / "out.h5")
    assert numbers(hpcstoch.run(settings, folder / "out.h5")) == alone(world, folder, settings)
    if world.root:
        assert any(loan.rows is not None for loan in returned)  # how many are recalled depends on timing
        assert (
            max(len(loan.computed) + loan.unread.units for loan in returned) == 4
        )  # the first two rounds were not computed again
        assert not (folder / "out.h5.work").exists()


def test_most_plans_of_a_long_sweep_start_on_their_borrowers(world, folder, monkeypatch):
    monkeypatch.setattr("hpcstoch.batch.ledger._LONG_SWEEP", 10)
    monkeypatch.setattr("hpcstoch.batch.ledger._SAMPLED_PLANS", 4)
    settings, started, start = job(range(3, 43), rounds=2), [], Ledger._start_all
    monkeypatch.setattr(
        Ledger, "_start_all", lambda ledger, *a: (start(ledger, *a), started.append(len(ledger.wanted)))
    )
    assert numbers(hpcstoch.run(settings, folder / "out.h5")) == alone(world, folder, settings)
    assert not world.root or (started[0] == 4 * 2 and not (folder / "out.h5.work").exists())
    monkeypatch.setattr(toy.Walk, "advance", None)  # every unit is in the file
    assert numbers(hpcstoch.run(settings, folder / "out.h5")) == numbers(folder / "alone.h5")


def test_a_slow_lent_point_is_recalled_for_idle_ranks(world, folder, returned, monkeypatch):
    settings = job(MANY, rounds=10, blocks=4)
    recalled, accept = folder / "recalled", Worker.accept

    def note_the_recall(worker, orders):
        if any(isinstance(order, Recall) and order.number == 11 for order in orders):
            recalled.touch()
        accept(worker, orders)

    def dawdle(label, _):  # however busy the machine is, the other ranks run out of work first
        time.sleep((0.05 if recalled.exists() else 1) * label.startswith("walk-14-"))

    monkeypatch.setattr(Worker, "accept", note_the_recall)
    monkeypatch.setattr(toy, "_obey_environment", dawdle)
    hpcstoch.run(settings, folder / "out.h5")
    with h5py.File(folder / "out.h5", locking=False) as file:
        slow = [rank for rank, label in zip(file["units/rank"], file["units/label"], strict=True) if b"-14-" in label]
    assert len(slow) == 40 and len(set(slow)) > 1
    assert not world.root or any(loan.number == 11 and loan.rows is None for loan in returned)
    monkeypatch.setattr(toy, "_obey_environment", lambda *_: None)
    assert numbers(folder / "out.h5") == alone(world, folder, settings)


def test_lent_points_stop_and_resume_without_doing_a_slice_twice(world, folder, monkeypatch):
    slices, settings, statuses = [], job(MANY, rounds=2, slices=3), []
    monkeypatch.setattr(toy, "_obey_environment", lambda *which: (slices.append(which), time.sleep(0.005)))
    while statuses[-1:] != [0]:
        statuses.append(hpcstoch.run(settings, folder / "out.h5", walltime=0.05 * 2 ** len(statuses)).status)
    assert len(statuses) > 1 and sum(world.each(lambda: len(slices))) == len(MANY) * 2 * 2 * 3
    assert numbers(folder / "out.h5") == alone(world, folder, settings)


@pytest.mark.parametrize("fault", ["walk-14-1", "plan 13"])
def test_a_failure_in_a_lent_point_is_reported_as_any_other(world, folder, monkeypatch, fault):
    monkeypatch.setenv("TOY_FAIL", fault)
    monkeypatch.setattr("hpcstoch.batch.scheduler.MANY_RANKS", 1)  # so that rank 0 only schedules
    outcome = hpcstoch.run(job(MANY, rounds=2), folder / "out.h5")
    (failed,) = [row for row in outcome.rows if not row["reliable"]]
    assert outcome.status == 1 and "broke" in failed["note"]


@pytest.mark.parametrize("fault", ["walk-5-0", "walk-3-1", "plan 4"])
def test_a_failure_hangs_no_rank(world, folder, monkeypatch, fault):
    monkeypatch.setenv("TOY_FAIL", fault)
    outcome = hpcstoch.run(job(rounds=2), folder / "out.h5")
    assert outcome.status == 1
    assert sorted(row["reliable"] for row in outcome.rows) == [False, True, True]


def test_ranks_share_the_checks_and_a_refusal_names_its_point(world, folder, monkeypatch):
    checked = []

    def check(solver, problem):
        checked.append(size := problem.process.lattice.size)
        if size == 8:
            raise hpcstoch.InputError("lattice.size", "is unlucky")

    monkeypatch.setattr(toy.Toy, "check", check)
    with pytest.raises(hpcstoch.InputError, match=r"is unlucky.*accepted by.*at lattice.size = 8"):
        hpcstoch.run(job(MANY), folder / "out.h5")
    own = takewhile(lambda size: size != 8, MANY[world.rank :: world.size])
    assert set(checked) - {3, 8, 14} == set(own) - {3, 14}
    assert not list(folder.iterdir())


def test_ranks_find_the_job_that_one_process_finds_even_in_files_that_only_rank_0_may_read(world, folder):
    def compare():
        files = [folder / f"{number}.csv" for number in range(40)]
        for number, file in enumerate(files):
            file.write_text(f"{number}\n2\n3\n")
        for sweep in (
            {"model.bias.file": files},
            {"lattice.size": [3, 3.0], "solver.slices": [1, 10**6, 10**7, 10**8]},
        ):
            settings = job(rounds=2) | {"model": {"kind": "ising", "bias": {"file": files[0]}}, "sweep": sweep}
            shared = jobfile.load(settings, spread=world.spread, warn=True)
            assert shared == jobfile.load(settings, warn=True)
        return shared.warnings

    (warning,) = world.share(compare)
    assert warning.endswith("at lattice.size = 3, solver.slices = 1000000, and 2 other points)")


def test_bad_input_is_raised_on_every_rank(world, folder):
    with pytest.raises(hpcstoch.InputError, match="blokcs"):
        hpcstoch.run(job(blokcs=1), folder / "out.h5")


def test_a_full_disk_on_one_rank_stops_them_all(world, folder):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if world.rank == world.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(hpcstoch.StorageError, match="disk is full"):
            hpcstoch.run(job(samples=10_000), folder / "out.h5")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert numbers(hpcstoch.run(job(samples=10_000), folder / "out.h5")) == alone(world, folder, job(samples=10_000))


def test_a_wall_time_stops_them_all_and_blas_has_one_thread(world, folder, monkeypatch):
    threads = set()
    monkeypatch.setattr(
        toy, "_obey_environment", lambda *_: threads.update(p["num_threads"] for p in threadpool_info())
    )
    with threadpool_limits(2):
        assert hpcstoch.run(job(slices=10**9), folder / "out.h5", walltime=0.3).status == 75
    assert set().union(*world.each(lambda: threads)) == {1}
    assert len(os.listdir(folder / "out.h5.work")) <= world.size + 1
