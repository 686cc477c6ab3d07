"""The weights of a configuration: those of single sites as a band, and those of all sites as matrix products."""

import math
from collections.abc import Iterable

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import AllIn, Pin, Quantity, Seen, Threshold
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.ranges import even_spacing
from hpcstoch.operators.path_weight import Excess, Factor, site_weights
from hpcstoch.tensor.tebd.line import WindowedLine
from hpcstoch.tensor.tebd.mps import Mps

EXCLUDED = -1e5  # the logarithm of no weight: its exponential is 0, and unlike −inf it can be multiplied by zero


def quantity_band(process: Process, line: WindowedLine, quantity: Quantity, t: float) -> np.ndarray:
    summed = process.model.local_sum(quantity)
    assert summed is not None
    return line.band_of_sum(summed, t)


def site_factors(line: WindowedLine, factors: Iterable[Factor], excluded: float = EXCLUDED) -> np.ndarray:
    """The logarithm of those of the factors that are products over sites, as a band; `excluded` stands for ln 0."""
    logs = np.zeros((len(line.positions), line.d))
    for factor in factors:
        if isinstance(factor, AllIn):
            logs[:, np.arange(line.d) != factor.state] += excluded
        elif isinstance(factor, Pin | Seen):
            weights = site_weights(factor, line.d)
            logs[factor.site] += np.log(weights, out=np.full(line.d, excluded), where=weights > 0)
    return line.band_of_sites(logs)


def probe_band(process: Process, line: WindowedLine, probe: Probe, t: float, excluded: float = EXCLUDED) -> np.ndarray:
    """The logarithm of a probe's weight, but for its `whole_factors`."""
    band = site_factors(line, probe.pins + probe.factors, excluded)
    return band + probe.a * quantity_band(process, line, probe.of, t) if probe.a else band


def rules_out_all(probe: Probe) -> bool:
    """Whether a probe asks for two states of one site."""
    everywhere = {factor.state for factor in probe.factors if isinstance(factor, AllIn)}
    return probe.contradictory or (bool(everywhere) and len(everywhere | {pin.state for pin in probe.pins}) > 1)


def whole_factors(process: Process, line: WindowedLine, factors: Iterable[Factor], t: float) -> list[Mps]:
    """Those of the factors that are no products over sites."""
    found = []
    for factor in factors:
        if isinstance(factor, Excess | Threshold):
            terms = line.along(quantity_band(process, line, factor.of, t))
            found.append(
                Mps.linear(terms, -factor.floor) if isinstance(factor, Excess) else _met(process, factor, terms)
            )
    return found


def with_number(line: WindowedLine, state: int, number: int) -> Mps:
    """1 where so many sites are in this state."""
    return Mps.counter(_marks(line, np.arange(line.d) == state), number, exactly=True)


def not_all_in(line: WindowedLine, state: int) -> Mps:
    return Mps.counter(_marks(line, np.arange(line.d) != state), 1, exactly=False)


def _marks(line: WindowedLine, marked: np.ndarray) -> np.ndarray:
    return line.along(line.band_of_sites(marked[None])).astype(np.int64)


def _met(process: Process, threshold: Threshold, terms: np.ndarray) -> Mps:
    """Counts in the largest fraction of the quantity's spacing of which every term's changes are multiples."""
    spacing = even_spacing(process, threshold.of)
    assert spacing is not None
    sign = 1 if threshold.at_least else -1
    origin = terms[:, :1, :1]
    changes = sign * (terms - origin) / spacing[1]
    parts = next(n for n in range(1, 10**6) if np.abs(n * changes - np.rint(n * changes)).max() < 1e-6)
    target = (sign * (threshold.level - origin.sum()) - threshold.slack) * parts / spacing[1]
    return Mps.counter(np.rint(parts * changes).astype(np.int64), math.ceil(target), exactly=False)
