"""The quick part of `benchmarks.disguises`: the first seeds, on the small systems."""

import pytest

from benchmarks.disguises import outcomes_of
from benchmarks.metastable import FAMILIES, SMALL


@pytest.mark.parametrize(("method", "seeds"), [("kmc", 16), ("dmrg", 16)])
def test_no_row_is_wrong_without_a_flag(method, seeds):
    small = [seed for seed in range(seeds) if FAMILIES[seed % len(FAMILIES)] in SMALL]
    outcomes = [each for seed in small for each in outcomes_of(seed, [method], patience=float("inf"))]
    assert outcomes and all(each.verdict in ("right", "flagged") for each in outcomes), outcomes


def test_starts_against_a_field_count_on_a_renumbered_torus():
    """No annealing reaches them, a graph has no TRG, and their guide rates the usual phase far above its own."""
    outcomes = outcomes_of(6056, ["guided"], patience=float("inf"))
    assert [(each.disguise, each.verdict) for each in outcomes] == [("plain", "right"), ("renumbered", "right")]
