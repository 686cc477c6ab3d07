"""The distribution over the configurations at the start."""

import weakref

import numpy as np

from hpcstoch.exact.enumeration.weights import log_totals
from hpcstoch.exact.spaces.counted import CountedSpace
from hpcstoch.exact.spaces.listed import ListedSpace
from hpcstoch.exact.spaces.reach import reach_of
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.model import COLDEST
from hpcstoch.model.process import Product, Stationary
from hpcstoch.operators.basis import Basis

_DEGENERATE = 1e-13  # energies that differ by less than this share of their size are equal but for rounding

_steady_starts: weakref.WeakKeyDictionary[Space, tuple[np.ndarray, float]] = weakref.WeakKeyDictionary()


def start_logs(space: Space) -> tuple[np.ndarray, float]:
    """ln P(z, 0) up to a constant, −inf where P is 0, and a bound on the error of each entry."""
    if isinstance(space, CountedSpace):  # counts begin at t = 0, even after a stationary start
        logs, error = start_logs(space.base)
        return np.pad(logs, (0, space.size - len(logs)), constant_values=-np.inf), error
    if not isinstance(space.process.start, Stationary):
        return _origin_logs(space), 0.0
    if space not in _steady_starts:
        _steady_starts[space] = steady_logs(space, Basis(space.process.model).levels(0.0, before=True))
    return _steady_starts[space]


def steady_logs(space: Space, levels: np.ndarray) -> tuple[np.ndarray, float]:
    """Where the origin ends up at these levels of the drives: in each closed class, in its steady state."""
    from hpcstoch.exact.enumeration.classes import CommunicatingClasses
    from hpcstoch.exact.enumeration.jumps import Jumps

    jumps = Jumps(space)
    origin = _origin_logs(space)
    classes = CommunicatingClasses(jumps.rates_from(jumps.generator.rates(levels)[0])[0], np.isfinite(origin))
    weights, error = classes.steady(np.exp(origin - origin.max()))
    if not np.isfinite(weights).all():
        return origin, np.inf
    with np.errstate(divide="ignore"):
        return np.log(weights), 2 * error


def _origin_logs(space: Space) -> np.ndarray:
    if isinstance(space, ListedSpace) and space.origin is not None and space.origin_numbers is not None:
        return log_totals(_origin_logs(space.origin), space.origin_numbers, space.size)
    process = space.process
    origin = reach_of(process).origin
    if isinstance(origin, Product):
        with np.errstate(divide="ignore"):
            tables = np.broadcast_to(np.log(origin.probabilities), (process.lattice.size, process.model.d))
        logs = space.summed(((site,), table) for site, table in enumerate(tables))
    else:
        logs = space.summed(space.tables(process.start_energy(), lambda term: -term.strength(0.0)))
    for state, number in enumerate(origin.numbers or ()):
        logs[space.sites_in(state) != number] = -np.inf
    if (size := np.abs(logs[np.isfinite(logs)]).max()) > np.sqrt(COLDEST):  # at T = 0, the ground states alone
        logs = np.where(logs >= logs.max() - _DEGENERATE * size, 0.0, -np.inf)
    return logs
