import numpy as np
import pytest

from hpcstoch.exact.compression import compress, compression_rows
from hpcstoch.exact.solver import Exact
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import MAGNETIZATION, Pin, Work
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.kinds import CompressionError, Exponential, Mean
from hpcstoch.planning.protocol import drive
from tests.builders import chain, quench
from tests.enumeration import Enumeration


def errors(process, times, of, chis):
    problem = Problem(process, times, {str(chi): CompressionError(of, chi) for chi in chis})
    return np.reshape([row.value for row in drive(compression_rows(problem))], (len(chis), len(times)))


def project(q, chi):
    """The same cuts, each as a projection of the whole vector."""
    for bond in range(1, round(np.log2(len(q)))):
        matrix = q.reshape(2**bond, -1)
        basis = np.linalg.svd(matrix, full_matrices=False)[0][:, :chi]
        q = (basis @ basis.T @ matrix).ravel()
    return q


def test_compress_keeps_a_tensor_of_low_rank():
    rng = np.random.default_rng(0)
    tensor = np.einsum("ia,ajb,bkc,cl->ijkl", *(rng.normal(size=s) for s in [(3, 2), (2, 3, 2), (2, 3, 2), (2, 3)]))
    np.testing.assert_allclose(compress(tensor, 2), tensor, atol=1e-12)
    assert np.abs(compress(tensor, 1) - tensor).max() > 1e-3


def test_errors_match_projections_of_the_enumerated_distribution():
    process, pin = quench(chain(6), tau=2.0), Pin(2, 1)
    reference = Enumeration(process)
    p, q = reference.evolve((1.5,))[0], reference.evolve((1.5,), Work(), 2.0)[0]

    def ratio(vector, weights):
        return project(vector, 2) @ weights / (vector @ weights)

    pinned = reference.weights(pins=(pin,))
    for of, expected in [
        (Exponential(MAGNETIZATION, -1.0), ratio(p, reference.weights(1.0))),
        (Mean(MAGNETIZATION), ratio(p, reference.magnetization)),
        (Exponential(Work(), 2.0, pin), ratio(q, pinned) / ratio(p, pinned)),
    ]:
        assert errors(process, (1.5,), of, [2])[0, 0] == pytest.approx(abs(expected - 1), rel=1e-6)


def test_the_jarzynski_distribution_needs_two_states_on_a_chain_and_four_on_a_ring():
    for periodic, chi in ((False, 2), (True, 4)):
        found = errors(quench(chain(8, periodic)), (2.0, 5.0), Exponential(Work(), 1.0), [chi - 1, chi])
        assert (found[0] > 1e-8).all() and (found[1] < 1e-12).all()


def test_a_mean_of_zero_has_no_fractional_error():
    (row,) = drive(compression_rows(Problem(quench(chain(4)), (0.0,), {"e": CompressionError(Mean(MAGNETIZATION), 1)})))
    assert row.value is None and not row.reliable


def test_a_large_lattice_is_refused():
    with pytest.raises(InputError, match=r"lattice\.size"):
        Exact().check(Problem(quench(chain(40)), (1.0,), {"e": CompressionError(Mean(MAGNETIZATION), 1)}))
