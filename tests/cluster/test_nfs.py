"""Results are written even where MPI-IO uses its NFS driver. Only MPICH with parallel HDF5 has that driver."""

import pytest

from hpcstoch.store import results
from tests.desk import RUN, expected_driver, numbers

NFS = {"ROMIO_FSTYPE_FORCE": "nfs:"}


@pytest.mark.parametrize("writer", ["auto", "parallel"])
def test_a_result_is_written_and_doctor_says_by_whom(desk, writer):
    done = desk.launch(*RUN, ranks=2, HPCSTOCH_WRITER=writer, **NFS)
    assert done.status == 0, done.err
    assert numbers(desk.output) == desk.reference()
    driver = results.read(desk.output).attributes["driver"]
    assert driver in ("serial", expected_driver(2) if writer == "parallel" else "serial")
    report = desk.launch("doctor", ranks=2, HPCSTOCH_WRITER=writer, **NFS).out
    assert ("all ranks write" in report) == (driver == "mpio") != ("rank 0 writes" in report)
