"""A flipped bit never shows as a number, and `run` repairs it."""

import random

import h5py
import pytest

from hpcstoch.model.refusals import InputError
from hpcstoch.store import reports, results
from tests.desk import numbers


def flipped(data, position, bit=4):
    return data[:position] + bytes([data[position] ^ 1 << bit]) + data[position + 1 :]


def everything(path):
    return numbers(path), results.read(path)


def offset(path, name):
    with h5py.File(path) as file:
        return file[name].id.get_offset()


def test_a_flipped_bit_is_harmless_or_refused(desk):
    desk.run()
    data, expected, chance, refused = desk.output.read_bytes(), everything(desk.output), random.Random(1), 0
    used = [position for position, byte in enumerate(data) if byte]
    for position in chance.sample(used, 100):
        desk.output.write_bytes(flipped(data, position, chance.randrange(8)))
        try:
            assert everything(desk.output) == expected
        except InputError as error:
            assert "damaged" in error.cause
            refused += 1
    assert refused > 30


@pytest.mark.parametrize("where", ["rows/value", "job", "units/offset", "samples/1/x", 1, 20, 60, 900, "cut"])
def test_run_repairs_damage_from_the_intact_units(desk, where):
    desk.run()
    desk.units()
    data, expected = desk.output.read_bytes(), numbers(desk.output)
    if where == "cut":
        desk.output.write_bytes(data[: offset(desk.output, "units/records") + 1000])
    else:
        desk.output.write_bytes(flipped(data, where if isinstance(where, int) else offset(desk.output, where) + 6))
    if where not in ("units/offset", "samples/1/x", 900):
        shown = desk.call("show", desk.output)
        assert shown.status == 2 and "damaged" in shown.err and shown.err.count("\n") == 1
        assert desk.status()["state"] != "finished"
    assert desk.run("--set", "seed=5").status == 2  # it is still known whose result this is
    assert desk.run().status == 0 and numbers(desk.output) == expected
    assert 0 < len(desk.units()) < 6 if where == "cut" else not desk.units()


def test_a_file_that_only_contains_a_result_is_not_taken_for_a_damaged_one(desk):
    desk.run()
    desk.output.write_bytes(b"an archive".ljust(100) + desk.output.read_bytes())
    assert desk.run().status == 2


def test_reports_are_checked_too(tmp_path):
    path = tmp_path / "cost.h5"
    reports.write_report(path, "cost", {}, [{"paths": 1234}])
    assert reports.read_report(path) == [{"paths": 1234}]
    path.write_bytes(path.read_bytes().replace(b"1234", b"1235"))
    with pytest.raises(InputError, match="checksum"):
        reports.read_report(path)
