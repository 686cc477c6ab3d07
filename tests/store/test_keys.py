"""A rename must not change a key: finished work would no longer be found, and paths would get other random numbers."""

import json
from pathlib import Path

import pytest

from hpcstoch.jobfile import load
from tests.store.stored_keys import JOBS, digests

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "digests-1.json").read_text())


@pytest.mark.parametrize("name", JOBS)
def test_problems_have_the_digests_that_the_first_release_gave_them(name):
    assert digests(load(JOBS[name])) == RELEASED[name]
