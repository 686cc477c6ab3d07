"""The quick part of `benchmarks.disguises`: the first seeds, on the small systems."""

import pytest

from benchmarks.disguises import outcomes_of
from benchmarks.metastable import FAMILIES, SMALL


@pytest.mark.parametrize(("method", "seeds"), [("kmc", 16), ("dmrg", 16)])
def test_no_row_is_wrong_without_a_flag(method, seeds):
    small = [seed for seed in range(seeds) if FAMILIES[seed % len(FAMILIES)] in SMALL]
    outcomes = [each for seed in small for each in outcomes_of(seed, [method], patience=float("inf"))]
    assert outcomes and all(each.verdict in ("right", "flagged") for each in outcomes), outcomes
