import subprocess
import sys
import tomllib

import pytest

import hpcstoch
from tests.desk import JOB, numbers


def test_a_dictionary_gives_what_the_command_does(desk):
    outcome = hpcstoch.run(tomllib.loads(JOB), "out.h5", {"solver.blocks": 3})
    expected = desk.reference("--set", "solver.blocks=3")
    assert outcome.status == 0 and outcome.rows == expected[0] and numbers("out.h5") == expected
    assert hpcstoch.load(outcome)["M"].values.ravel().tolist() == [row["value"] for row in outcome.rows]


def test_bad_input_raises(desk):
    with pytest.raises(hpcstoch.InputError, match=r"lattice\.sise"):
        hpcstoch.run("job.toml", "out.h5", {"lattice.sise": 3})


def test_a_stopped_run_does_not_pass_off_earlier_rows(desk):
    hpcstoch.run("job.toml", "out.h5")
    outcome = hpcstoch.run("job.toml", "out.h5", {"solver.blocks": 9}, walltime=1e-6)
    assert outcome.status == 75
    with pytest.raises(hpcstoch.InputError, match="stopped early"):
        _ = outcome.rows


def test_ctrl_c_saves_and_then_interrupts_the_script(desk, monkeypatch):
    monkeypatch.setenv("TOY_KILL", "walk-4-0 1 2")
    with pytest.raises(KeyboardInterrupt):
        hpcstoch.run("job.toml", "out.h5")
    assert hpcstoch.run("job.toml", "out.h5").status == 0
    assert len(desk.slices()) == 18


def test_the_public_names_exist_and_importing_the_package_loads_nothing():
    assert all(getattr(hpcstoch, name) for name in hpcstoch.__all__)
    subprocess.run([sys.executable, "-c", "import hpcstoch, sys; assert 'numpy' not in sys.modules"], check=True)
