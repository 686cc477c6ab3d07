"""A small job for tests of the reader to vary."""

import pytest

from hpcstoch.jobfile import load
from hpcstoch.jobfile.data_files import DataFiles
from hpcstoch.jobfile.lattice import read_lattice
from hpcstoch.jobfile.system import read_system
from hpcstoch.jobfile.table import Table
from hpcstoch.model.refusals import InputError

TEXT = """\
# A quench of six spins, at β = 1.
[lattice]
kind = "chain"
size = 6

[model]
kind = "ising"
bias = { ramp = "tanh", from = 0.0, to = 1.0 }

[time]
tau = 2.0

[observables]
x = { kind = "exp_work", k = 2 }

[solver]
method = "exact"
"""
UNDRIVEN = {"observables.x": {"kind": "magnetization"}, "initial": {"kind": "product", "density": 0.5}}


def settings(**tables):
    return {
        "lattice": {"kind": "chain", "size": 6},
        "model": {"kind": "ising", "bias": {"ramp": "tanh", "from": 0.0, "to": 1.0}},
        "time": {"tau": 2.0},
        "observables": {"x": {"kind": "exp_work", "k": 2}},
        "solver": {"method": "exact"},
        **tables,
    }


def job(changes=(), **tables):
    return load(settings(**tables), changes)


def problem(changes=(), **tables):
    (point,) = job(changes, **tables).points
    return point.problem


def refusal(changes=(), **tables):
    with pytest.raises(InputError) as caught:
        job(changes, **tables)
    return str(caught.value)


def system_of(**tables):
    """What a job's lattice, model, start and time describe, whether or not a solver takes it."""
    table = Table("", tables)
    return read_system(table, *read_lattice(table, files := DataFiles(tables)), files)
