"""What is known of a quantity from the rules alone."""

import math
from fractions import Fraction

import numpy as np

from hpcstoch.model.lattice import SITES
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Process, Product
from hpcstoch.model.quantities import Count, Integral, Quantity, Work
from hpcstoch.model.rule import HEAT
from hpcstoch.operators.jumps import fixed_increments

_LARGEST_DENOMINATOR = 1000  # of the ratios between the steps of evenly spaced values


def site_table(process: Process, quantity: Quantity) -> np.ndarray | None:
    """The value of each state, if the quantity is just the sum of that over all sites."""
    model, summed = process.model, process.model.local_sum(quantity)
    if summed is None or model.unbounded or summed.driven or not summed.uniform:
        return None
    return summed.site_tables(process.lattice, model.d)[0] if all(term.places == SITES for term in summed) else None


def is_conserved(process: Process, quantity: Quantity) -> bool:
    """Whether the rules plainly leave it as it is."""
    table = site_table(process, quantity)
    return table is not None and not any(_changes(process, table))


def _changes(process: Process, table: np.ndarray) -> list[float]:
    """What each rule adds to the sum of a table over the sites."""
    return [math.fsum([*table[list(rule.after)], *-table[list(rule.before)]]) for rule in process.model.rules]


def extremes(process: Process, quantity: Quantity, t: float) -> tuple[float, float]:
    """No path has less than the first at time t, or more than the second."""
    lattice, model, start = process.lattice, process.model, process.start
    if isinstance(quantity, Work):
        return (-math.inf, math.inf) if quantity.reduced else process.work_bounds(t)
    if isinstance(quantity, Integral):
        return scaled(t, extremes_ever(process, quantity.of))
    if isinstance(quantity, Count):
        increments = fixed_increments(model, quantity)
        signs = t * (np.array([-1.0, 1.0]) if increments is None else increments)
        return -math.inf if signs.min() < 0 else 0.0, math.inf if signs.max() > 0 else 0.0
    table = site_table(process, quantity)
    if table is not None and (t == 0 or is_conserved(process, quantity)):
        if start.numbers is not None:
            return (float(table @ start.numbers),) * 2
        if isinstance(start, Product):
            possible = start.probabilities > 0
            least = np.where(possible, table, np.inf).min(axis=1)
            most = np.where(possible, table, -np.inf).max(axis=1)
            return lattice.size * float(least.mean()), lattice.size * float(most.mean())
    summed = model.local_sum(quantity)
    return extremes_ever(process, quantity) if summed is None or model.unbounded else summed.bounds(lattice, t)


def extremes_ever(process: Process, quantity: Quantity) -> tuple[float, float]:
    """The same for a quantity of the configuration, whatever that and the time are."""
    summed = process.model.local_sum(quantity)
    if summed is None:  # a number of sites
        return 0.0, float(process.lattice.size)
    low, high = summed.bounds(process.lattice)
    for term in summed if process.model.unbounded else ():
        slopes = np.multiply.outer(term.strength.bounds(), term.table[-1] - term.table[-2])
        low = -math.inf if slopes.min() < 0 or term.table.ndim > 1 else low
        high = math.inf if slopes.max() > 0 or term.table.ndim > 1 else high
    return low, high


def value_range(process: Process) -> tuple[float, float]:
    """That of one site's z."""
    return min(process.model.values), math.inf if process.model.unbounded else max(process.model.values)


def scaled(factor: float, ends: tuple[float, float]) -> tuple[float, float]:
    """The range of factor·X, from that of X."""
    low, high = sorted(factor * end if factor else 0.0 for end in ends)
    return low, high


def known_mean(process: Process, quantity: Quantity, t: float) -> float | None:
    """The mean, where the start alone fixes it."""
    table, start = site_table(process, quantity), process.start
    if table is None or not (t == 0 or is_conserved(process, quantity)):
        return None
    if start.numbers is not None:
        return float(table @ start.numbers)
    return process.lattice.size * float((start.probabilities @ table).mean()) if isinstance(start, Product) else None


def even_spacing(process: Process, quantity: Quantity) -> tuple[float, float] | None:
    """(origin, step) if every value is the origin plus a whole number of steps."""
    if isinstance(quantity, Work | Integral):
        return None
    if isinstance(quantity, Count):
        increments = fixed_increments(process.model, quantity)
        if increments is None or (increments != np.rint(increments)).any():
            return None
        return 0.0, float(math.gcd(*map(int, increments)) or 1)
    summed = process.model.local_sum(quantity)
    if summed is None:  # a number of sites
        return 0.0, 1.0
    step = None if summed.driven else _common_step(summed)
    if step is None:
        return None
    lattice = process.lattice
    origin = sum(term.places.count(lattice) * term.strength.base.mean() * term.table.flat[0] for term in summed)
    table = site_table(process, quantity)
    first, stride = (0, 1) if table is None else _reached(process, np.rint((table - table[0]) / step).astype(int))
    return float(origin) + first * step, stride * step


def _common_step(summed: LocalSum) -> float | None:
    """The largest number of which every change of one place's value is a whole multiple."""
    changes = [np.zeros(1)]
    for term in summed:
        strengths, entries = np.unique(term.strength.base), np.unique(term.table - term.table.flat[0])
        if max(len(strengths), len(entries)) > 2 * _LARGEST_DENOMINATOR + 1:
            return None
        changes.append(np.outer(strengths, entries).ravel())
    sizes = np.unique(np.abs(np.concatenate(changes)))
    largest = float(sizes[-1]) or 1.0
    steps = 1
    for size in sizes:
        steps = math.lcm(steps, Fraction(size / largest).limit_denominator(_LARGEST_DENOMINATOR).denominator)
        if steps > _LARGEST_DENOMINATOR:
            return None
    multiples = sizes * steps / largest
    return largest / steps if np.allclose(multiples, np.rint(multiples), rtol=0, atol=1e-13 * steps) else None


def _reached(process: Process, levels: np.ndarray) -> tuple[int, int]:
    """(r, n) if the sum of the sites' whole-numbered levels stays r modulo n, as under the annihilation of pairs."""
    start = process.start
    changes = list(map(int, _changes(process, levels)))
    if start.numbers is not None:
        stride = math.gcd(*changes) or 1
        return int(levels @ start.numbers) % stride, stride
    if not isinstance(start, Product) or process.lattice.infinite:
        return 0, 1
    possible = start.probabilities > 0
    first = levels[possible.argmax(axis=1)]
    stride = math.gcd(*changes, *np.unique((levels - first[:, None])[possible])) or 1
    return int(first.sum()) * (process.lattice.size // len(first)) % stride, stride


def site_scale(process: Process, quantity: Quantity, t: float) -> float:
    """Roughly how much one site, or for a count one jump, can change the quantity by. 0 if it cannot change."""
    model = process.model
    if isinstance(quantity, Integral):
        terms = model.local_sum(quantity.of) or ()
        return t * float(sum(np.abs(term.table).max() * np.abs(term.strength.bounds()).max() for term in terms))
    if quantity == Work():
        return process.work_range(t)
    if not isinstance(quantity, Work | Count):
        summed = model.local_sum(quantity)
        return 1.0 if summed is None else _site_effect(process, summed)
    if isinstance(quantity, Count) and (increments := fixed_increments(model, quantity)) is not None:
        return float(np.abs(increments).max())
    energy = _site_effect(process, model.energy)
    if isinstance(quantity, Count) and quantity.name == HEAT:
        return energy
    force = max((np.abs(rule.force.bounds()).max() for rule in model.rules if rule.force), default=0.0)
    return float(max((energy + force) * (1 if model.freezes else model.beta_range()[1]), 1.0))


def _site_effect(process: Process, summed: LocalSum) -> float:
    lattice, effect = process.finite().lattice, 0.0
    for term in summed:
        per_site = term.places.count(lattice) * term.places.width / lattice.size
        per_site = per_site if term.places.everywhere else max(per_site, 1.0)
        effect += np.ptp(term.table) * np.abs(term.strength.bounds()).max() * per_site
    return float(effect)
