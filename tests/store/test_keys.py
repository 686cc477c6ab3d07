"""A rename must not change a key: finished work would no longer be found, and paths would get other random numbers."""

import json
from pathlib import Path

import numpy as np
import pytest

from hpcstoch.jobfile import load
from hpcstoch.model.process import Product
from tests.store.stored_keys import JOBS, digests

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "digests-1.json").read_text())


@pytest.mark.parametrize("name", JOBS)
def test_problems_have_the_digests_that_the_first_release_gave_them(name):
    assert digests(load(JOBS[name])) == RELEASED[name]


def test_arrays_that_differ_only_in_their_imaginary_parts_have_different_keys():
    real, same, other = (Product(np.array([[1 + part]])).digest for part in (0.0, 0j, 1j))
    assert real == same != other
