"""What is known of M and of a path's quantities from the rules alone. A quantity of None stands for M."""

import math
from fractions import Fraction

import numpy as np

from hpcstoch.model.process import Process, Product
from hpcstoch.model.quantities import Count, Integral, Quantity, Work
from hpcstoch.operators.moves import fixed_increments

_LARGEST_DENOMINATOR = 1000  # of the ratios between the steps of evenly spaced values


def conserves_magnetization(process: Process) -> bool:
    model, values = process.model, np.array(process.model.values)
    return not model.thermal and all(values[[*j.before]].sum() == values[[*j.after]].sum() for j in model.jumps)


def extremes(process: Process, quantity: Quantity | None, t: float) -> tuple[float, float]:
    """No path has less than the first at time t, or more than the second."""
    lattice, values = process.lattice, np.array(process.model.values)
    if isinstance(quantity, Work):
        return (-math.inf, math.inf) if quantity.reduced else process.work_bounds(t)
    if isinstance(quantity, Integral):
        extent = t * quantity.places.count(lattice)
        return extent * quantity.table.min(), extent * quantity.table.max()
    if isinstance(quantity, Count):
        increments = fixed_increments(process.model, quantity)
        signs = t * (np.array([-1.0, 1.0]) if increments is None else increments)
        return -math.inf if signs.min() < 0 else 0.0, math.inf if signs.max() > 0 else 0.0
    possible = np.ones((1, len(values)), bool)
    if isinstance(process.start, Product) and (t == 0 or conserves_magnetization(process)):
        possible = process.start.probabilities > 0
    least, most = np.where(possible, values, np.inf).min(axis=1), np.where(possible, values, -np.inf).max(axis=1)
    return lattice.size * float(least.mean()), lattice.size * float(most.mean())


def scaled(factor: float, ends: tuple[float, float]) -> tuple[float, float]:
    """The range of factor·X, from that of X."""
    low, high = sorted(factor * end if factor else 0.0 for end in ends)
    return low, high


def known_mean(process: Process, quantity: Quantity | None, t: float) -> float | None:
    """The mean, where the start alone fixes it."""
    if quantity is None and isinstance(process.start, Product) and (t == 0 or conserves_magnetization(process)):
        return process.lattice.size * float((process.start.probabilities @ process.model.values).mean())
    return None


def even_spacing(process: Process, quantity: Quantity | None) -> tuple[float, float] | None:
    """(origin, step) if every value is the origin plus a whole number of steps."""
    if isinstance(quantity, Count):
        increments = fixed_increments(process.model, quantity)
        if increments is None or (increments != np.rint(increments)).any():
            return None
        return 0.0, float(math.gcd(*map(int, increments)) or 1)
    if quantity is not None:
        return None
    values = np.array(process.model.values)
    span = float(np.ptp(values)) or 1.0
    shares = [Fraction(share).limit_denominator(_LARGEST_DENOMINATOR) for share in (values - values.min()) / span]
    steps = math.lcm(*(share.denominator for share in shares))
    exact = np.allclose(np.array(shares, float) * span + values.min(), values, rtol=0, atol=1e-13 * span)
    if not exact or steps > _LARGEST_DENOMINATOR:
        return None
    first, stride = _reached(process, np.array([int(share * steps) for share in shares]))
    return process.lattice.size * float(values.min()) + first * span / steps, stride * span / steps


def _reached(process: Process, levels: np.ndarray) -> tuple[int, int]:
    """(r, n) if the sum of the sites' whole-numbered levels stays r modulo n, as under the annihilation of pairs."""
    model, start = process.model, process.start
    if model.thermal or not isinstance(start, Product) or process.lattice.infinite:
        return 0, 1
    possible = start.probabilities > 0
    first = levels[possible.argmax(axis=1)]
    changes = [levels[[*jump.after]].sum() - levels[[*jump.before]].sum() for jump in model.jumps]
    stride = math.gcd(*changes, *np.unique((levels - first[:, None])[possible])) or 1
    return int(first.sum()) * (process.lattice.size // len(first)) % stride, stride


def site_scale(process: Process, quantity: Quantity | None, t: float) -> float:
    """Roughly how much one site, or for a count one jump, can change the quantity by. 0 if it cannot change."""
    model = process.model
    if isinstance(quantity, Integral):
        return float(np.abs(quantity.table).max() * t)
    if quantity is None:
        return float(np.ptp(model.values))
    if quantity == Work():
        return process.work_range(t)
    if isinstance(quantity, Count) and (increments := fixed_increments(model, quantity)) is not None:
        return float(np.abs(increments).max())
    edges = 2 if process.lattice.infinite else 2 * process.lattice.count(2) / process.lattice.size
    strengths = ((term, np.abs(term.strength.bounds()).max()) for term in model.energy)
    energy = sum(np.ptp(term.table) * strength * (edges if term.table.ndim == 2 else 1) for term, strength in strengths)
    is_heat = isinstance(quantity, Count) and quantity.name == "heat"
    return float(energy if is_heat else max(energy * (1 if model.freezes else model.beta_range()[1]), 1.0))
