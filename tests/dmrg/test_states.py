"""The eigenvectors as arrays, against the enumerated generator."""

import numpy as np
import pytest

import hpcstoch
from hpcstoch.jobfile import load
from tests.enumeration import Enumeration

RING = {"kind": "chain", "size": 5, "boundary": "periodic"}
ISING = {"kind": "ising", "coupling": 0.6, "bias": [0.3, 0.0, -0.2, 0.1, 0.0]}
ASEP = {"kind": "asep", "right": 1.0, "left": 0.3, "enter_left": 0.4, "exit_right": 0.7}
CASES = {
    "heat": (RING, ISING, {"count": "heat", "s": 0.2}),
    "entropy": (RING, ISING, {"count": "entropy", "s": 0.2}),
    "activity on a strip": (
        {"kind": "square", "size": [3, 3], "boundary": "periodic"},
        {"kind": "ising", "coupling": 0.2},
        {"count": "activity", "s": -0.4},
    ),
    "current": ({"kind": "chain", "size": 6}, ASEP, {"count": "exits", "s": -0.5}),
    "steady state": ({"kind": "chain", "size": 6}, ASEP, {}),
}


def written_out(tensors, order):
    """With site 0 varying slowest."""
    vector = np.eye(1, tensors.shape[1])[0]
    for tensor in tensors:
        vector = np.tensordot(vector, tensor, 1)
    return vector[..., 0].transpose(np.argsort(order)).ravel()


@pytest.mark.parametrize("case", CASES)
def test_the_arrays_are_the_eigenvectors(case):
    lattice, model, tilt = CASES[case]
    job = {"lattice": lattice, "model": model, "observables": {"v": {"kind": "eigenvectors", **tilt}}}
    job["solver"] = {"method": "dmrg", "tolerance": 1e-7}
    results = hpcstoch.solve(job)
    left, right = (written_out(results[f"{side}.v"].values, results["order.v"].values) for side in ("left", "right"))
    (point,) = load(job).points
    kind = point.problem.observables["v"]
    generator = Enumeration(point.problem.process).generator(0.0, kind.quantity, kind.s)
    theta = results["v"].item()
    assert right.sum() == pytest.approx(1) and left @ right == pytest.approx(1) and right.min() > 0
    assert generator @ right == pytest.approx(theta * right, abs=1e-6 * right.max())
    assert left @ generator == pytest.approx(theta * left, abs=1e-6 * left.max())
