from dataclasses import replace

import numpy as np
import pytest

from hpcstoch.model.drive import Parameter
from hpcstoch.model.model import Bath
from hpcstoch.model.quantities import Count
from hpcstoch.operators.gauge import balanced_terms, equilibrium_log_weights, final_terms, is_symmetric
from hpcstoch.operators.terms import Generator
from tests.builders import chain, quench


def matrices(terms, size):
    """L and its derivatives on two states a site."""
    states = np.indices((2,) * size).reshape(size, -1)
    total = np.zeros((len(terms[0].table), 2**size, 2**size))
    for term in terms:
        before = states.copy()
        before[list(term.sites)] -= np.array(term.change)[:, None]
        columns = np.ravel_multi_index(before, (2,) * size, mode="wrap")
        total[:, np.arange(2**size), columns] += term.table[:, *states[list(term.sites)]]
    return total


@pytest.mark.parametrize(
    ("temperatures", "count", "symmetric"),
    [
        ([1.0], Count("heat"), True),
        ([1.0], Count("activity", (1,)), True),
        ([1.0], Count("heat", (0, 1)), False),
        ([0.5, 0.5, 1.0, 2.0, 2.0], Count("entropy"), False),
        ([0.0, 0.0, 1.0, 1.0, 1.0], Count("activity"), False),
    ],
)
def test_the_gauge_changes_no_eigenvalue_near_s(temperatures, count, symmetric):
    model = replace(quench(chain(5), 0.7, 0.2).model, beta=Bath(Parameter.constant(temperatures), True))
    generator = Generator(chain(5), model, count)
    terms = balanced_terms(generator, 0.3, order=2)
    assert is_symmetric(terms) == symmetric
    plain, balanced = (np.tensordot([1, 0.1, 0.02], matrices(t, 5), 1) for t in (final_terms(generator, 0.3, 2), terms))
    assert np.linalg.eigvals(balanced).real.max() == pytest.approx(np.linalg.eigvals(plain).real.max(), abs=1e-11)
    assert (equilibrium_log_weights(generator) is None) == (len(temperatures) > 1)
