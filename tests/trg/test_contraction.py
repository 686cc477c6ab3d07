"""Single contractions against closed forms and transfer matrices."""

import math
import tracemalloc

import numpy as np
import pytest

from hpcstoch.equilibrium.transfer import GibbsSums
from hpcstoch.equilibrium.trg import program, unit
from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.unit import Contraction, Insertion
from hpcstoch.model.quantities import Pin
from hpcstoch.planning.protocol import complete
from tests.builders import quench, square
from tests.equilibrium.truth import kaufman, random_process

CRITICAL = math.log(1 + math.sqrt(2)) / 2
UP = (0.0, 1.0)


def ising(lx, ly, coupling, bias=0.0, periodic=True):
    return Ensemble.of(quench(square(lx, ly, periodic), coupling, bias), 0.0)


@pytest.mark.parametrize("shape", [(3, 3), (3, 4), (5, 4), (7, 5), (8, 8), (3, 1001), (70, 7)])
@pytest.mark.parametrize("coupling", [1e-3, CRITICAL, -0.5, 40.0])
def test_a_side_of_at_most_eight_is_exact_at_chi_16(shape, coupling):
    result = complete(Contraction(ising(*shape, coupling), 16))
    assert result["log_z"] == pytest.approx(kaufman(*shape, coupling), rel=1e-13)


@pytest.mark.parametrize(
    "shape, coupling, scheme, chi, within",
    [
        ((64, 64), CRITICAL, "bond-weighted", 24, 1e-4),
        ((64, 64), CRITICAL, "hotrg", 16, 1.4e-3),
        ((64, 64), CRITICAL, "levin-nave", 16, 1.5e-2),
        ((64, 64), 1.0, "levin-nave", 3, 1e-3),
        ((64, 64), -1.0, "bond-weighted", 8, 1e-7),
        ((12, 20), 0.3, "levin-nave", 16, 1e-5),
        ((12, 20), 0.3, "hotrg", 16, 1e-8),
        ((37, 21), 0.6, "hotrg", 12, 1e-5),
        ((37, 21), -0.3, "hotrg", 12, 1e-5),
        ((15, 15), -0.6, "hotrg", 16, 1e-3),
        ((4096, 4095), 1.0, "hotrg", 12, 1e-5),
    ],
)
def test_kaufmans_formula(shape, coupling, scheme, chi, within):
    result = complete(Contraction(ising(*shape, coupling), chi, scheme=scheme))
    assert abs(result["log_z"] - kaufman(*shape, coupling)) < min(within, result["dropped"])


@pytest.mark.parametrize(
    "shape, periodic", [((4, 3), True), ((3, 7), True), ((1, 1), False), ((6, 1), False), ((9, 4), False)]
)
@pytest.mark.parametrize("d, uniform", [(2, True), (2, False), (3, True)])
def test_energies_without_symmetry(shape, periodic, d, uniform):
    process, site = random_process(square(*shape, periodic), d, uniform), math.prod(shape) // 2
    truth = complete(GibbsSums(process, (0.0,), (Pin(site, 0),)))
    result = complete(Contraction(Ensemble.of(process, 0.0), 9, (Insertion(((site, tuple(np.eye(d)[0])),)),)))
    assert result["log_z"] == pytest.approx(truth["log_z0"], abs=1e-11)
    assert result["means"][0] == pytest.approx(np.exp(truth["log_probability"][0, 0]), abs=1e-11)


@pytest.mark.parametrize("scheme", ["hotrg", "levin-nave", "bond-weighted"])
def test_every_scheme_keeps_the_directions_apart(scheme):
    process = random_process(square(4, 24), 2, strength=2.0, seed=3)
    truth = complete(GibbsSums(process, (0.0,), (Pin(0, 1),)))
    result = complete(Contraction(Ensemble.of(process, 0.0), 16, (Insertion(summed=(UP,)),), scheme))
    assert result["log_z"] == pytest.approx(truth["log_z0"], abs=1e-10)
    assert result["means"][0] / 96 == pytest.approx(np.exp(truth["log_probability"][0, 0]), abs=1e-7)


@pytest.mark.parametrize("scheme", ["hotrg", "bond-weighted"])
def test_stopping_after_every_task_changes_no_bit(scheme, monkeypatch):
    monkeypatch.setattr(program, "_OPERATIONS_PER_TASK", 10**5)
    settings = ising(10, 12, 0.4, 0.01), 6, (Insertion(summed=(UP,)),), scheme
    whole = complete(Contraction(*settings))
    monkeypatch.setattr(unit, "_SECONDS_PER_SLICE", -1.0)
    done, slices = Contraction(*settings).advance(None), 1
    while not done.finished:
        saved = {name: array.copy() for name, array in sorted(done.arrays.items())}
        done, slices = Contraction(*settings).advance(saved), slices + 1
    assert slices > 30
    assert all(np.array_equal(whole[name], done.arrays[name]) for name in whole)
    monkeypatch.undo()
    assert complete(Contraction(*settings))["log_z"] == pytest.approx(whole["log_z"], rel=1e-13)


@pytest.mark.parametrize("scheme, side", [("hotrg", 19), ("bond-weighted", 16)])
def test_the_memory_estimate_holds(scheme, side):
    contraction = Contraction(ising(side, side, CRITICAL, 0.01), 16, (Insertion(summed=(UP,)),), scheme)
    complete(Contraction(contraction.ensemble, 2))
    tracemalloc.start()
    complete(contraction)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert contraction.memory / 4 < peak < contraction.memory


def test_chi_48_fits_in_two_gigabytes():
    assert Contraction(ising(4095, 4095, CRITICAL, 0.01), 48, (Insertion(((0, UP),)),)).memory < 2e9
