"""The distribution over all configurations at the start."""

from functools import lru_cache

import numpy as np

from hpcstoch.exact.enumeration.configurations import local_sum
from hpcstoch.model.model import COLDEST
from hpcstoch.model.process import Process, Stationary

_DEGENERATE = 1e-13  # energies that differ by less than this share of their size are equal but for rounding


def start_logs(process: Process) -> tuple[np.ndarray, float]:
    """ln P(z, 0) up to a constant, −inf where P is 0, and a bound on the error of each entry."""
    if isinstance(process.start, Stationary):
        return _steady_logs(process.prelude())
    logs = local_sum(process.lattice, *process.start_log_weights())
    if (size := np.abs(logs[np.isfinite(logs)]).max()) > np.sqrt(COLDEST):  # at T = 0, the ground states alone
        logs = np.where(logs >= logs.max() - _DEGENERATE * size, 0.0, -np.inf)
    return logs, 0.0


@lru_cache(maxsize=1)
def _steady_logs(prelude: Process) -> tuple[np.ndarray, float]:
    """Each closed class has its own steady state, and the probability that the prelude ends in it."""
    from hpcstoch.exact.enumeration.classes import CommunicatingClasses, Steady, within
    from hpcstoch.exact.enumeration.jumps import Jumps

    rates, origin = Jumps(prelude).rates(0.0)[0], start_logs(prelude)[0]
    classes = CommunicatingClasses(rates, np.isfinite(origin))
    masses, mass_error = classes.masses(np.exp(origin - origin.max()))
    weights, error = np.zeros(len(origin)), 0.0
    weights[classes.first] = masses
    for number in np.flatnonzero(classes.closed & (classes.sizes > 1)):
        members = classes.members(number)
        steady = Steady(within(rates, members)[0])
        weights[members] = np.maximum(masses[number] * steady.weights, np.finfo(float).tiny)
        error = max(error, steady.error)
    if not np.isfinite(weights).all():
        return origin, np.inf
    with np.errstate(divide="ignore"):
        return np.log(weights), 2 * (error + mass_error)
