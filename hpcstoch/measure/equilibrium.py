"""The equilibrium terms of observables, from exact Gibbs sums."""

from dataclasses import replace

import numpy as np

from hpcstoch.equilibrium.transfer import GibbsSums
from hpcstoch.measure import kinds
from hpcstoch.planning.protocol import Rounds
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.problem import Problem

_NEARLY_INFINITE = 2**50  # on a ring this long, ln Z per site is within ln d/2⁵⁰ of its limit


def equilibrium_term(problem: Problem, observable: kinds.Observable) -> Rounds[tuple[np.ndarray, float]]:
    """ln Z, ΔF, the −ΔF of the dissipated work, or the ln P_eq of a reversible ratio, at each time; and its error."""
    process, sites = problem.process, 1
    if process.lattice.infinite:
        sites = _NEARLY_INFINITE
        process = replace(process, lattice=Lattice("chain", (sites,), periodic=True))
    pins = (observable.given,) if isinstance(observable, kinds.ReversibleRatio) else ()
    (sums,) = yield [GibbsSums(process, problem.times, pins)]
    error = float(sums["log_z_error"]) / sites + 1e-14 * (sites > 1)
    if pins:
        return sums["log_probability"][:, 0], 2 * error
    if isinstance(observable, kinds.PartitionFunction):
        return sums["log_z"] / sites, error
    change = (sums["log_z0"] - sums["log_z"]) / (sites * process.model.fixed_beta)
    return (change if isinstance(observable, kinds.FreeEnergyChange) else -change), 2 * error / process.model.fixed_beta
