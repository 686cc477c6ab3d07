"""Blocks that the first release stored keep their keys and are counted. `first_release.npz` holds its results."""

from pathlib import Path

import numpy as np
import pytest

from hpcstoch.exact.solver import Exact
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import MAGNETIZATION
from hpcstoch.montecarlo.plain.solver import Kmc
from hpcstoch.observables import kinds as o
from hpcstoch.planning.protocol import drive, solve
from tests.builders import chain, quench

STORED = Path(__file__).with_name("first_release.npz")
PATHS, UP, WORK = 16_000, o.Pin(1, 1), o.Work()
KINDS = [o.Correlation(), o.Correlation(2), o.FreeEnergyChange(), o.DissipatedWork(), o.ReversibleRatio(UP)]
for given in (None, UP):
    squarable = [o.Mean(MAGNETIZATION, given), o.Probability(o.Pin(2, 0), given), o.Exponential(WORK, 0.2, given)]
    squarable += [o.Exponential(MAGNETIZATION, 0.1, given)]
    KINDS += [*squarable, *map(o.RelativeVariance, squarable), o.Probability(UP, given), o.Profile(None, given)]
    KINDS += [o.Mean(WORK, given), o.Cumulant(WORK, 2, 0.0, given), o.Exponential(WORK, 0.0, given)]


def problem(periodic):
    process = quench(chain(4, periodic), 0.4, (0.3, 0.8), tau=1.0)
    return Problem(process, (1.0,), {str(index): kind for index, kind in enumerate(KINDS)})


@pytest.mark.parametrize("periodic", [False, True])
def test_stored_blocks_are_counted_beside_new_ones(periodic):
    known = {}
    with np.load(STORED) as stored:
        arrays = np.split(stored["numbers"], stored["ends"][:-1])
        for key, name, shape, numbers in zip(stored["keys"], stored["names"], stored["shapes"], arrays, strict=True):
            known.setdefault(str(key), {})[str(name)] = numbers.reshape(shape[shape >= 0])
    asked = {unit.key for unit in next(Kmc(PATHS).plan(problem(periodic)))}
    assert sum(known[key]["0.count"] for key in asked & set(known)) > PATHS / 2
    rows = drive(Kmc(PATHS).plan(problem(periodic)), known).rows
    for row, truth in zip(rows, solve(problem(periodic), Exact()), strict=True):
        assert abs(row.value - truth.value) <= 4 * row.error + 1e-9 < 0.2 * max(1, abs(truth.value)), (row, truth)
