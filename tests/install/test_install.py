"""The last commit, installed as users install it, into new environments outside the checkout."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
JOB = """
lattice = { kind = "chain", size = 10 }
model = { kind = "ising", bias = { ramp = "tanh", from = 0, to = 1 } }
time = { tau = 2 }
observables = { exp_W = { kind = "exp_work", k = 1 } }
solver = { method = "exact" }
sweep = { "model.coupling" = [0, 1] }
"""
# Runs a command with the folder $1 mounted read-only, which unlike permissions binds root too.
READ_ONLY = (
    "unshare",
    "--mount",
    "--map-root-user",
    "sh",
    "-ec",
    'mount --bind -o ro "$1" "$1"; shift; exec "$@"',
    "sh",
)


def shell(*command, status=0, **variables):
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=600)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stdout + done.stderr
    return done.stdout + done.stderr


def from_wheel(folder):
    """The requirement for a wheel built, as releases are, from the source archive."""
    shell("git", "clone", "--quiet", CHECKOUT, folder / "clone")
    shell(folder / "venv/bin/pip", "install", "--quiet", "--target", folder / "builder", "build")
    shell(
        sys.executable, "-m", "build", "--outdir", folder / "dist", folder / "clone", PYTHONPATH=str(folder / "builder")
    )
    (wheel,) = (folder / "dist").glob("*.whl")
    return wheel.as_uri()


def from_git(_):
    return "git+" + CHECKOUT.as_uri().replace("://", "://localhost")  # older pips refuse a URL without a host


def assert_free_spins_are_right(hpcstoch, output):
    rows = json.loads(shell(hpcstoch, "show", output, "--format", "json"))
    assert rows[0]["log_value"] == pytest.approx(10 * math.log(math.cosh(1)), abs=1e-8)


@pytest.mark.parametrize("source", [from_wheel, from_git])
def test_it_runs_without_extras_and_then_with_them(source, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    Path("job.toml").write_text(JOB)
    venv = tmp_path / "venv"
    hpcstoch, install = venv / "bin/hpcstoch", (venv / "bin/pip", "install", "--quiet")
    shell(sys.executable, "-m", "venv", venv)
    url = source(tmp_path)
    monkeypatch.setenv("PATH", f"{venv / 'bin'}:{os.environ['PATH']}")

    shell(*install, f"hpcstoch @ {url}")
    assert str(venv) in shell(venv / "bin/python", "-c", "import hpcstoch; print(hpcstoch.__file__)")
    shell(hpcstoch, "run", "job.toml", "-o", "alone.h5")
    assert_free_spins_are_right(hpcstoch, "alone.h5")
    assert "matplotlib" in shell(hpcstoch, "plot", "alone.h5", status=2)
    assert "Kernel cache" in shell(hpcstoch, "doctor")
    scripts = shell(hpcstoch, "submit", "job.toml", "--shards=2", "--dry-run")
    assert "scontrol requeue" in scripts and "gather" in scripts and str(venv) in scripts

    shell(*install, f"hpcstoch[mpich,plot] @ {url}")
    assert "starts two ranks" in shell(hpcstoch, "doctor")
    Path("tmp").mkdir()
    nowhere = {"HOME": str(venv), "HPCSTOCH_CACHE": "", "XDG_CACHE_HOME": "", "TMPDIR": str(tmp_path / "tmp")}
    command = (*READ_ONLY, venv, "mpiexec", "-n", "2", hpcstoch, "run", "job.toml", "-o")
    assert "compiling" in shell(*command, "first.h5", **nowhere)
    assert "compiling" not in shell(*command, "second.h5", **nowhere)
    assert_free_spins_are_right(hpcstoch, "second.h5")
    shell(hpcstoch, "plot", "second.h5", "-o", "figure.png")
    assert Path("figure.png").read_bytes().startswith(b"\x89PNG")
