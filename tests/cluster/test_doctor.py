import os
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

from hpcstoch.batch.doctor import Library, kernel_cache, numba_internals
from hpcstoch.kernels import internals

BIN = Path(sys.executable).parent


def doctor(folder, *launcher, **variables):
    environment = os.environ | {"PATH": f"{folder}:{BIN}:/usr/bin:/bin", **variables}
    command = [*launcher, sys.executable, "-m", "hpcstoch", "doctor"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=200)
    assert "Traceback" not in done.stderr
    return done.returncode, done.stdout


def test_under_a_launcher_it_reports_once_on_that_launch(tmp_path):
    status, report = doctor(tmp_path, BIN / "mpiexec", "-n", "2")
    assert status == 0 and "PROBLEM" not in report
    assert report.count("2 in one communicator, on 1 node") == 1
    parallel = h5py.get_config().mpi
    assert f"{'all ranks write' if parallel else 'rank 0 writes'} the result in {tmp_path}" in report
    assert not list(tmp_path.iterdir())


def test_a_launcher_of_another_mpi_is_found_out_and_the_right_one_named(tmp_path):
    foreign = tmp_path / "mpiexec"
    foreign.write_text('#!/bin/sh\nshift 2\nOMPI_COMM_WORLD_SIZE=2 OMPI_COMM_WORLD_RANK=0 exec "$@"\n')
    foreign.chmod(0o755)
    status, report = doctor(tmp_path)
    assert status == 1
    assert f"PROBLEM Launcher        {foreign} -n 2" in report
    assert f"Use {BIN / 'mpiexec'}, which works." in report


def test_an_unwritable_cache_is_reported_with_its_remedy(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HPCSTOCH_CACHE", str(tmp_path / "file" / "cache"))
    finding = kernel_cache()
    assert "read-only" in finding.found and "HPCSTOCH_CACHE" in finding.advice


def test_a_plain_route_through_numba_is_reported(monkeypatch):
    assert not list(numba_internals())
    monkeypatch.setitem(internals.INTERNALS, "disk cache", internals.Internal("nothing is kept", ("compiler:gone",)))
    (finding,) = numba_internals()
    assert "nothing is kept" in finding.found


@pytest.mark.parametrize(
    ("name", "plugin"),
    [
        ("MPICH Version: 4.3.2", "pmi2"),
        ("Open MPI v5.0.8", "pmix"),
        ("MPI VERSION : CRAY MPICH version 8.1.28", "cray_shasta"),
    ],
)
def test_each_library_gets_its_slurm_plugin(name, plugin):
    assert Library(name).plugin == plugin
