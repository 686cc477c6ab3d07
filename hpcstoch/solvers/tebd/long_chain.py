"""Long uniform chains from short ones.

Far beyond its correlation length, each further site adds the same to ln⟨·⟩. The slope comes from chains of 3n and
4n sites. Those of n and 2n show how fast it settles, which bounds the error.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.measure.evolution import Probe
from hpcstoch.measure.formula import Formula, Value
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.quantities import Count, Integral
from hpcstoch.solvers.tebd.circuit import work_tilt
from hpcstoch.solvers.tebd.moves import gain_of
from hpcstoch.solvers.tebd.runs import Resolution, Runs

_SHORTEST, _LONGEST = 24, 24 * 2**8
_NEAR_END = 8  # a rule may be confined to places this near an end


@dataclass
class Shortcut:
    """Stands in for `whole`, the runs on the chain itself. The infinite chain gets extensive results per site."""

    whole: Runs
    n: int
    size_error: np.ndarray | float = 0.0

    def __post_init__(self) -> None:
        lattice = self.whole.process.lattice
        odd = 0 if lattice.infinite else lattice.size % 6  # keeps the fit of an alternating order
        self._runs = [self._shortened(k * self.n + odd) for k in (1, 2, 3, 4)]
        self.longest = self._runs[-1].process
        # The result is keep·value(4n) + lever·(value(4n) − value(3n)).
        self._keep = 0.0 if lattice.infinite and self.formula.growth else 1.0
        self._lever = (
            (1.0 if lattice.infinite else lattice.size - 4 * self.n - odd) / self.n * (self.formula.growth or 0)
        )

    @property
    def formula(self) -> Formula:
        return self.whole.formula

    def steps(self, level: int) -> int:
        return self._runs[-1].steps(level)

    def smooth(self) -> bool:
        return self._runs[-1].smooth()

    def value(self, resolution: Resolution) -> Rounds[Value]:
        shorter, longer = yield from together(runs.value(resolution) for runs in self._runs[2:])
        with np.errstate(all="ignore"):
            raw = self._keep * longer.raw + self._lever * (longer.raw - shorter.raw)
            gain = self._keep + 2 * self._lever
            method = longer.method * (self._keep + self._lever / 2)
            return Value(raw, gain * longer.rounding, method, longer.void, longer.condition)

    def settled(self, resolution: Resolution, tolerance: float) -> Rounds[bool]:
        """Measure `size_error`, and say whether n is large enough."""
        values = yield from together(runs.value(resolution) for runs in self._runs)
        whole = yield from self.value(resolution)
        with np.errstate(all="ignore"):
            bends = np.abs(np.diff([value.raw for value in values], 1 + (self.formula.growth or 0), axis=0))
            bends = np.where(values[-1].void, 0.0, bends) * (self._lever + self._keep)
            earlier, last = bends[-2:]
            # If the bends at least halve, the last exceeds the sum of all that follow. If not, they may be rounding.
            self.size_error = np.where(last <= earlier / 2, 2 * last, 30 * last)
            slope = self.formula.result(whole.raw)[1]
            noise = 4 * values[-1].rounding * (self._lever + self._keep)
            self.size_error = np.where(last <= noise, last, self.size_error)
            return bool(((self.size_error * np.nan_to_num(slope, nan=1.0) <= tolerance / 5) | (last <= noise)).all())

    def _shortened(self, size: int) -> Runs:
        whole = self.whole
        lattice = whole.process.lattice
        inner = _inner_sites(whole, self.n)

        def moved(site: int) -> int:
            if site in inner:
                return size // 12 * 6 + site - min(inner) // 6 * 6
            return site if site < self.n // 2 else site - lattice.size + size

        def probe_of(probe: Probe) -> Probe:
            return replace(probe, pins=tuple(replace(pin, site=moved(pin.site)) for pin in probe.pins))

        def fits(probe: Probe) -> bool:
            return not probe.marginals and all(
                pin.site in inner or _near_end(lattice, pin.site, self.n) for pin in probe.pins
            )

        return replace(
            whole,
            process=replace(whole.process, lattice=Lattice("chain", (size,), lattice.periodic)),
            sources=tuple(replace(source, probe=probe_of(source.probe)) for source in whole.sources),
            shared={tilt: tuple(map(probe_of, filter(fits, probes))) for tilt, probes in whole.shared.items()},
        )


def shortcuts(runs: Runs) -> Iterator[Shortcut]:
    """The shortcuts worth trying, shortest first."""
    process, lattice = runs.process, runs.process.lattice
    places = [jump.places for jump in process.model.jumps]
    places += [source.tilt.quantity.places for source in runs.sources if isinstance(source.tilt.quantity, Integral)]
    confined = all(-_NEAR_END <= index < _NEAR_END for place in places for index in place.at or ())
    if lattice.kind != "chain" or not process.uniform or not confined or runs.formula.growth is None:
        return
    n, least = _SHORTEST, max(min(_domain_size(runs), _LONGEST / 2), _front_distance(runs))
    while n < least and n <= _LONGEST:
        n *= 2
    while n <= _LONGEST and (lattice.infinite or 12 * n <= lattice.size):
        inner = _inner_sites(runs, n)
        deep = lattice.infinite or all(2 * n <= site < lattice.size - 2 * n for site in inner)
        if deep and max(inner, default=0) - min(inner, default=0) < n // 2 - 6:
            yield Shortcut(runs, n)
        n *= 2


def _near_end(lattice: Lattice, site: int, n: int) -> bool:
    return not lattice.infinite and (site < n // 2 or site >= lattice.size - n // 2)


def _inner_sites(runs: Runs, n: int) -> set[int]:
    """The pinned sites that move to the middle of a short chain."""
    sites = {pin.site for source in runs.sources for pin in source.probe.pins}
    return {site for site in sites if not _near_end(runs.process.lattice, site, n)}


def _front_distance(runs: Runs) -> float:
    """How far a front can travel from an end. It crosses a shorter chain, which then looks like another bulk.

    Thermal flips alone carry no front beyond `_domain_size`, unless a tilt of their paths takes away detailed balance.
    """
    model, speed = runs.process.model, 0.0
    for source in runs.sources:
        tilt = source.tilt
        leaving: dict[tuple[int, ...], float] = defaultdict(float)
        for jump in model.jumps:
            leaving[jump.before] += jump.rate.bounds()[1].max() * max(gain_of(tilt, jump), 1)
        hops = max((rate * (len(states) - 1) for states, rate in leaving.items()), default=0.0)
        tilted = isinstance(tilt.quantity, Count | Integral) and source.centre is None
        if tilted and isinstance(tilt.quantity, Integral):
            hops += abs(tilt.s) * np.ptp(tilt.quantity.table) * (tilt.quantity.places.width - 1)
        if model.thermal is not None and (tilted or model.jumps):
            hops += model.thermal.rate * (model.d - 1) * max(gain_of(tilt, model.thermal), 1)
        speed = max(speed, hops)
    return speed * runs.times[-1]


def _domain_size(runs: Runs) -> float:
    """The correlation length that the couplings allow. A shorter chain is one domain, and may look linear."""
    model, start = runs.process.model, runs.process.start
    beta = max(model.fixed_beta, getattr(start, "beta", None) or 0.0)
    tilts = [work_tilt(source.tilt).real for source in runs.sources]
    excess = max(max(tilts) - beta, -min(tilts), 0)
    wall = 0.0
    for term in model.energy:
        if term.table.ndim == 2:
            low, high = (bound.item() for bound in term.strength.bounds())
            wall += np.ptp(term.table) * (beta * max(-low, high) + excess * (high - low))
    return float(np.exp(min(wall, 50.0))) / 2
