"""Partition functions at the record times, from exact Gibbs sums."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcstoch.equilibrium.transfer import GibbsSums
from hpcstoch.planning.protocol import Rounds
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.problem import Problem
from hpcstoch.problem.quantities import Pin

_NEARLY_INFINITE = 2**50  # on a ring this long, ln Z per site is within ln d/2⁵⁰ of its limit


class LogPartitionFunctions(NamedTuple):
    """On the infinite chain, ln Z is per site."""

    start: float  # just before t = 0
    now: np.ndarray  # (times,)
    log_probability: np.ndarray  # (times,): of the pin in equilibrium, if one was given
    error: float


def log_partition_functions(problem: Problem, pin: Pin | None = None) -> Rounds[LogPartitionFunctions]:
    process, sites = problem.process, 1
    if process.lattice.infinite:
        sites = _NEARLY_INFINITE
        process = replace(process, lattice=Lattice("chain", (sites,), periodic=True))
    (sums,) = yield [GibbsSums(process, problem.times, () if pin is None else (pin,))]
    error = float(sums["log_z_error"]) / sites + 1e-14 * (sites > 1)
    pinned = sums["log_probability"].sum(axis=1)
    return LogPartitionFunctions(float(sums["log_z0"]) / sites, sums["log_z"] / sites, pinned, error)
