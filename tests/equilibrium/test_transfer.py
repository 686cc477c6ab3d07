"""Transfer-matrix sums against enumeration and closed forms."""

import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from hpcstoch.equilibrium import transfer
from hpcstoch.equilibrium.transfer import GibbsSums, refusal
from hpcstoch.model.cell import LINE, SQUARE
from hpcstoch.model.drive import Curve
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.library.lattices import CELLS
from hpcstoch.model.quantities import Pin
from hpcstoch.planning.protocol import complete
from tests.builders import chain, quench, square
from tests.equilibrium.truth import enumerated, random_process

COMPLETE = Lattice.graph(6, np.array(list(itertools.combinations(range(6), 2)))[:, ::-1])
SCATTERED = Lattice.graph(7, np.array([[5, 0], [0, 3], [3, 5], [6, 1]]))
LATTICES = [chain(1), chain(2), chain(7), chain(3, True), chain(8, True), square(3, 3), COMPLETE, SCATTERED]
LATTICES += [square(2, 4, False), square(4, 2, False), square(1, 5, False)]
LATTICES += [
    Lattice.of(CELLS["triangular"], (3, 3), (False, True)),
    Lattice.of(CELLS["honeycomb"], (2, 2), (True, False)),
]
PLAQUETTE = Places(4, clusters=(((0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)),))
GAPPED = Places(3, clusters=(((3, 0), (0, 0), (1, 0)),))
CASES = [(lattice, ()) for lattice in LATTICES]
CASES += [(Lattice.of(SQUARE, (2, 4), (False, True)), (PLAQUETTE,)), (chain(8), (Places(3, (0, -1)), Places(1, (2,))))]
CASES += [
    (Lattice.of(LINE, (size,), wraps), (GAPPED,)) for size, wraps in ((2, False), (3, False), (8, False), (7, True))
]


@pytest.mark.parametrize("lattice, further", CASES)
@pytest.mark.parametrize("d, uniform, strength", [(2, True, 1), (3, True, 1), (3, False, 1), (2, False, 900)])
def test_sums_match_enumeration(lattice, further, d, uniform, strength):
    process = random_process(lattice, d, uniform, strength, further=further)
    times, pins = (0.0, 0.4, 1.0, 3.0), (Pin(0, 1), Pin(lattice.size - 1, 0), Pin(lattice.size // 2, d - 1))
    result = complete(GibbsSums(process, times, pins))
    bound = result["log_z_error"]
    assert bound < 1e-12 * strength
    assert abs(result["log_z0"] - logsumexp(enumerated(process, 0.0)[1])) <= bound
    for index, t in enumerate(times):
        states, log_weights = enumerated(process, t)
        log_z = logsumexp(log_weights)
        assert abs(result["log_z"][index] - log_z) <= bound
        truth = [logsumexp(log_weights[states[:, pin.site] == pin.state]) - log_z for pin in pins]
        assert np.abs(result["log_probability"][index] - truth).max() <= 2 * bound


def test_the_start_comes_before_a_jump_at_time_zero():
    process = quench(chain(1), bias=(0.5, 2.0), curve=Curve.linear(0.0))
    result = complete(GibbsSums(process, (0.0,)))
    assert result["log_z0"] == pytest.approx(np.log(2 * np.cosh(0.5)))
    assert result["log_z"][0] == pytest.approx(np.log(2 * np.cosh(2.0)))


def test_a_billion_sites_match_the_closed_form():
    size, coupling, bias = 10**9, 1.0, 0.3
    root = np.sqrt(np.sinh(bias) ** 2 + np.exp(-4 * coupling))
    result = complete(GibbsSums(quench(chain(size, True), coupling, bias), (0.0,), (Pin(size - 1, 1),)))
    assert abs(result["log_z"][0] - size * (coupling + np.log(np.cosh(bias) + root))) <= result["log_z_error"] < 1e-5
    assert np.exp(result["log_probability"][0, 0]) == pytest.approx((1 + np.sinh(bias) / root) / 2, abs=1e-13)


def test_a_long_disordered_chain_in_many_slices(monkeypatch):
    couplings = np.random.default_rng(0).normal(size=49_999)
    monkeypatch.setattr(transfer, "_ENTRIES_PER_SECOND", 10**5)
    unit = GibbsSums(quench(chain(50_000), couplings, 0.0), (0.0,), (Pin(777, 0),))
    assert not unit.advance(None).finished
    result = complete(unit)
    assert abs(result["log_z"][0] - np.log(2) - np.log(2 * np.cosh(couplings)).sum()) <= result["log_z_error"] < 1e-9
    assert result["log_probability"][0, 0] == pytest.approx(np.log(0.5), abs=1e-9)


def test_refusals_are_immediate_and_say_why():
    assert refusal(chain(10**9), 2) is None
    assert refusal(square(3, 10**6), 2) is None
    assert refusal(COMPLETE, 3) is None
    assert "too long" in refusal(chain(10**9), 2, uniform=False)
    assert "too wide" in refusal(square(64, 64), 2)
    assert "infinite" in refusal(Lattice.infinite_chain(), 2)
    plaquettes = random_process(square(3000, 3000), 2, further=(PLAQUETTE,))
    assert "too wide" in GibbsSums(plaquettes, (0.0,)).refusal


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("length", [40, 41])
def test_the_frontier_of_a_long_strip_is_that_of_a_short_one(length, wraps):
    lattice = Lattice.of(SQUARE, (3, length), wraps)
    listed = Places(4, listed=PLAQUETTE.on(lattice))
    assert transfer.frontier_width(lattice, [PLAQUETTE]) == transfer.frontier_width(lattice, [listed])
