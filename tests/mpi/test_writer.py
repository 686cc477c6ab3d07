"""The choice of a writer, and the fallback. Run inside MPI, as test_world.py is."""

import pytest

import hpcstoch
from hpcstoch.batch import writing
from hpcstoch.store import capability, hdf5, results
from tests.desk import expected_driver, numbers
from tests.mpi.test_world import alone, folder, job, world  # noqa: F401

# ruff: noqa: F811  (the fixtures are imported)
pytestmark = pytest.mark.mpi(min_size=2)


@pytest.mark.parametrize("choice", ["auto", "serial", "parallel"])
def test_on_nfs_the_result_is_written_whatever_the_switch_says(world, folder, monkeypatch, choice):
    monkeypatch.setenv("ROMIO_FSTYPE_FORCE", "nfs:")
    monkeypatch.setenv(writing.SWITCH, choice)
    outcome = hpcstoch.run(job(samples=3), folder / "out.h5")
    assert numbers(outcome) == alone(world, folder, job(samples=3))
    driver = results.read(outcome).attributes["driver"]
    assert driver == writing.probe(world, folder).driver and (driver == "serial" or choice == "parallel")


def test_a_failed_parallel_write_falls_back(world, folder, monkeypatch):
    def create(path, comm=None, create=hdf5.create_file):
        if comm:
            raise OSError("MPI_File_open failed")
        return create(path)

    monkeypatch.setenv(writing.SWITCH, "parallel")
    monkeypatch.setattr(capability, "hdf5_build", lambda: ("", True))
    monkeypatch.setattr(hdf5, "create_file", create)
    assert numbers(hpcstoch.run(job(samples=3), folder / "out.h5")) == alone(world, folder, job(samples=3))
    assert writing.probe(world, folder) == ("serial", "the parallel write failed (MPI_File_open failed)", True)


def test_the_probe_uses_the_real_writer_and_leaves_nothing(world, folder):
    assert writing.probe(world, folder).driver == expected_driver(world.size)
    assert not list(folder.iterdir())


def test_a_mistake_in_the_switch_is_refused_before_any_work(world, folder, monkeypatch):
    monkeypatch.setenv(writing.SWITCH, "mpi")
    with pytest.raises(hpcstoch.InputError, match="auto, serial, parallel"):
        hpcstoch.run(job(), folder / "out.h5")
    assert not list(folder.iterdir())


def test_the_file_system_is_that_of_the_nearest_mount(tmp_path, monkeypatch):
    (tmp_path / "mounts").write_text("a / ext4 rw\nb /my\\040home nfs4 rw\nc /my\\040home/fast lustre rw\n")
    monkeypatch.setattr(capability, "_MOUNTS", tmp_path / "mounts")
    monkeypatch.delenv("ROMIO_FSTYPE_FORCE", raising=False)
    unsafe = [bool(capability.unsafe_for_mpi_io(tmp_path / p)) for p in ("/my home/a", "/my home/fast/a", "/my homes")]
    assert unsafe == [True, False, False]
