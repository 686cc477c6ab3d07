"""Two of the supplement's recipes, carried out as printed. hpcstoch uses neither."""

import numpy as np

from hpcstoch.model.drive import Curve


def coupling_of_printed_tensors(coupling: float) -> float:
    """The βJ that results from joining two tensors exp(βJ z i / 2) along their index i = ±1."""
    tensor = np.exp(coupling * np.outer([1, -1], [1, -1]) / 2)
    weight = tensor @ tensor.T
    return float(np.log(weight[0, 0] / weight[0, 1]) / 2)


def frozen_rate_jarzynski(tau: float, paths: int = 200_000) -> tuple[float, float]:
    """⟨e^{−βW}⟩ e^{βΔF} and its standard error, for one spin whose rate stays as it was at its last jump.

    The bias follows the paper's ramp, with β = h = 1. Exact dynamics gives 1.
    """
    random, bias = np.random.default_rng(0), Curve.tanh(tau)
    spin, time, work = random.choice([-1.0, 1.0], paths), np.zeros(paths), np.zeros(paths)
    while (time < tau).any():
        before = bias(time)
        time = np.minimum(time + random.exponential(1 + np.exp(2 * spin * before)), tau)
        work -= spin * (bias(time) - before)
        spin = -spin
    weights = np.exp(-work) / np.cosh(1)
    return float(weights.mean()), float(weights.std() / np.sqrt(paths))
