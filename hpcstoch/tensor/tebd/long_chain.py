"""Long uniform chains from short ones.

Far beyond its correlation length, each further site adds the same to ln⟨·⟩. The slope comes from chains of 3n and
4n sites. Those of n and 2n show how fast it settles, which bounds the error. A chain shorter than its correlation
length is one domain, and can look settled too, so n starts above what the start and the rates allow.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.equilibrium.chain import FROZEN, UniformChain, correlation_length
from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.process import Gibbs, Process, Stationary
from hpcstoch.model.quantities import Count, Integral, Pin, SiteChanges, Work
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Value
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.tensor.tebd.grid import MOST_EXPONENT, speed_up
from hpcstoch.tensor.tebd.runs import Resolution, Runs

_PERIOD = 6  # lengths and sites move by multiples of this, which keeps the fit of an order of period 2 or 3
_SHORTEST, _LONGEST = 4 * _PERIOD, 1024 * _PERIOD  # of n
_SAVING = 12  # a chain of this many times n sites costs as much as its stand-ins and their checks
LONG = _SAVING * _SHORTEST
_NEAR_END = 8  # a rule may be confined to places this near an end
_SIZE_SHARE = 0.2  # of the tolerance; the runs and lost branches have the rest
_NOISE = 4.0  # a second difference adds up this many roundings


@dataclass
class Shortcut:
    """Stands in for `whole`, the runs on the chain itself. The infinite chain gets extensive results per site.

    If `embedded`, fields on the end sites start each short chain exactly as a piece of the long one. That serves
    local means of untilted paths, which feel nothing beyond the reach of the dynamics, however cold the start.
    If `cold`, n is below the correlation length that the couplings allow.
    """

    whole: Runs
    n: int
    embedded: bool = False
    cold: bool = False

    def __post_init__(self) -> None:
        lattice, self.formula = self.whole.process.lattice, self.whole.formula
        odd = 0 if lattice.infinite else lattice.size % _PERIOD
        self.chains = [self._shortened(k * self.n + odd) for k in (1, 2, 3, 4)]
        # The result is keep·value(4n) + lever·(value(4n) − value(3n)).
        self._keep = 0.0 if lattice.infinite and self.formula.growth else 1.0
        further = 1.0 if lattice.infinite else lattice.size - 4 * self.n - odd
        self._lever = further / self.n * (self.formula.growth or 0)
        self.gain = self._keep + 2 * self._lever  # from an error of both values to that of the result

    @property
    def longest(self) -> Runs:
        return self.chains[-1]

    def in_frames(self, origins: tuple[int, ...]) -> "Shortcut":
        return replace(self, whole=self.whole.in_frames(origins))

    def value(self, resolution: Resolution) -> Rounds[Value]:
        shorter, longer = yield from together(runs.value(resolution) for runs in self.chains[2:])
        with np.errstate(all="ignore"):
            raw = self._keep * longer.raw + self._lever * (longer.raw - shorter.raw)
            method = longer.method * (self._keep + self._lever / 2)
            return Value(raw, self.gain * longer.rounding, method, longer.void, longer.condition)

    def size_error(
        self, resolution: Resolution, truncation: np.ndarray, tolerance: float
    ) -> Rounds[tuple[np.ndarray, bool]]:
        """The error of the stand-ins, infinite unless their differences shrink, and whether a larger n is no use."""
        values = yield from together(runs.value(resolution) for runs in self.chains)
        whole = yield from self.value(resolution)
        with np.errstate(all="ignore"):
            bends = np.abs(np.diff([value.raw for value in values], 1 + (self.formula.growth or 0), axis=0))
            earlier, last = np.where(values[-1].void, 0.0, bends)[-2:]
            lever, rounding = self._lever + self._keep, _NOISE * values[-1].rounding
            in_noise = lever * last <= lever * rounding + truncation
            # If the bends at least halve, the last exceeds the sum of all that follow.
            error = np.where((last <= earlier / 2) | in_noise, 2 * lever * last, np.inf)
            if self.cold:  # two phases whose slopes differ by 2x/n give ln cosh, which hides x behind a bend of x²
                error = np.maximum(error, 2 * lever * np.sqrt(last + rounding))
            slope = np.nan_to_num(self.formula.result(whole.raw)[1], nan=1.0)
            return error, bool(((error * slope <= _SIZE_SHARE * tolerance) | in_noise).all())

    def _shortened(self, size: int) -> Runs:
        whole = self.whole
        lattice, inner = whole.process.lattice, _inner_sites(whole, self.n)
        process = replace(whole.process, lattice=Lattice.chain(size, lattice.periodic))
        shift = size // (2 * _PERIOD) * _PERIOD - min(inner, default=0) // _PERIOD * _PERIOD
        if self.embedded:
            if not inner and not lattice.infinite:
                shift = 0 if min(whole.formula.sites) < self.n else size - lattice.size
            process = _embedded(process, lattice, -shift)

        def moved(site: int) -> int:
            return site + shift if site in inner else site if site < self.n // 2 else site - lattice.size + size

        def fits(probe: Probe) -> bool:
            held = (pin.site in inner or _near_end(lattice, pin.site, self.n) for pin in probe.pins)
            return not probe.marginals and all(held)

        shared = {
            tilt.moved(moved): tuple(probe.moved(moved) for probe in whole.shared.get(tilt, ()) if fits(probe))
            for tilt in {source.tilt for source in whole.sources}
        }
        sources = tuple(source.moved(moved) for source in whole.sources)
        return replace(whole, process=process, sources=sources, shared=shared)


def shortcuts(runs: Runs) -> Iterator[Shortcut]:
    """The shortcuts worth trying, shortest first."""
    process, lattice = runs.process, runs.process.lattice
    tilts = [source.tilt for source in runs.sources]
    places = [jump.places for jump in process.model.jumps]
    places += [tilt.quantity.places for tilt in tilts if isinstance(tilt.quantity, Integral)]
    confined = all(-_NEAR_END <= index < _NEAR_END for place in places for index in place.at or ())
    local = all(isinstance(tilt.until, Pin | SiteChanges | None) for tilt in tilts)
    if lattice.kind != "chain" or not process.uniform or not confined or not local or runs.formula.growth is None:
        return
    if isinstance(process.start, Stationary):  # nothing bounds the reach of its correlations
        return
    weighted = any(source.probe.a or (source.tilt.s and source.centre is None) for source in runs.sources)
    reach, start = _reach(runs, thermal=True), _start_length(runs, weighted)
    embedded = start > _SHORTEST and not weighted and _can_embed(runs)
    length = min(_domain_size(runs), reach + start * (not embedded))
    cold = length > _LONGEST and runs.formula.logarithmic and runs.formula.growth == 1
    n, least = _SHORTEST, max(min(length, max(reach, _LONGEST / 2)) if cold else length, _reach(runs, thermal=False))
    while n < least and n <= _LONGEST:
        n *= 2
    while n <= _LONGEST and (lattice.infinite or _SAVING * n <= lattice.size):
        inner = _inner_sites(runs, n)
        deep = lattice.infinite or all(2 * n <= site < lattice.size - 2 * n for site in inner)
        if deep and max(inner, default=0) - min(inner, default=0) < n // 2 - _PERIOD:
            yield Shortcut(runs, n, embedded, cold)
        n *= 2


def _near_end(lattice: Lattice, site: int, n: int) -> bool:
    return not lattice.infinite and (site < n // 2 or site >= lattice.size - n // 2)


def _inner_sites(runs: Runs, n: int) -> set[int]:
    """The named sites that move to the middle of a short chain."""
    return {site for site in runs.formula.sites if not _near_end(runs.process.lattice, site, n)}


def _can_embed(runs: Runs) -> bool:
    """Whether an untilted formula is a mean at one place, or of the infinite chain a mean per site."""
    lattice, sites = runs.process.lattice, runs.formula.sites
    if any(source.tilt.order > 1 or source.tilt.s or source.tilt.knots for source in runs.sources):
        return False
    if np.ptp(runs.process.start_log_weights()[1]) > FROZEN:  # no field on an end could make up for such couplings
        return False
    if runs.formula.growth:
        return lattice.infinite and not sites and not runs.formula.logarithmic
    return bool(sites) and max(sites) - min(sites) <= _SHORTEST and not lattice.periodic


def _embedded(process: Process, whole: Lattice, first: int) -> Process:
    """The short `process`, with the fields on its ends that make its start that of `whole` from the site `first` on."""
    model, size, (sites, edges) = process.model, process.lattice.size, process.start_log_weights()
    assert isinstance(process.start, Gibbs)
    chain = UniformChain(whole, [(sites[0], edges[0])])
    outside = (chain.size, chain.size) if whole.infinite else (first, whole.size - size - first)
    fields = np.zeros((size, model.d))
    fields[0], fields[-1] = chain.beyond(outside[0], left=True), chain.beyond(outside[1], left=False)
    fields /= -(process.start.beta or model.betas(0.0, before=True)[0])
    terms = [Term.of(one, Parameter.constant(field)) for one, field in zip(np.eye(model.d), fields.T, strict=True)]
    return replace(process, model=replace(model, energy=model.energy + LocalSum(tuple(terms))))


def _reach(runs: Runs, thermal: bool) -> float:
    """How far a front can travel in the whole time. It crosses a shorter chain, which then looks like another bulk.

    Thermal flips count only if `thermal`, or if rules or a tilt of their paths take away detailed balance.
    Otherwise they carry no front beyond `_domain_size`.
    """
    model, speed = runs.process.model, 0.0
    for source in runs.sources:
        tilt = source.tilt
        leaving: dict[tuple[int, ...], float] = defaultdict(float)
        for jump in model.jumps:
            leaving[jump.before] += jump.rate.bounds()[1].max() * speed_up(tilt, jump)
        hops = max((rate * (len(states) - 1) for states, rate in leaving.items()), default=0.0)
        tilted = isinstance(tilt.quantity, Count | Integral) and tilt.s != 0 and source.centre is None
        if tilted and isinstance(tilt.quantity, Integral):
            hops += abs(tilt.s) * np.ptp(tilt.quantity.table) * (tilt.quantity.places.width - 1)
        if model.thermal is not None and (thermal or tilted or model.jumps):
            hops += model.thermal.rate * (model.d - 1) * speed_up(tilt, model.thermal)
        speed = max(speed, hops)
    return speed * runs.times[-1]


def _start_length(runs: Runs, weighted: bool) -> float:
    """The correlation length of the start. A weight can cancel a field, and so make it all that the couplings allow."""
    if not isinstance(runs.process.start, Gibbs):
        return 0.0
    sites, edges = runs.process.start_log_weights()
    return _domain_size(runs) if weighted else correlation_length(sites[0], edges[0])


def _domain_size(runs: Runs) -> float:
    """The correlation length that the couplings allow: half of e^(β × the energy of a wall), at the coldest."""
    model, start = runs.process.model, runs.process.start
    beta = max(model.beta_range()[1], getattr(start, "beta", None) or 0.0)
    works = [(source.tilt.s.real, source.tilt.quantity) for source in runs.sources]
    tilts = [s * (beta if work.reduced else 1.0) for s, work in works if isinstance(work, Work)]
    excess = max([0.0, *(max(s - beta, -s) for s in tilts)])  # a tilt beyond Jarzynski's, or against it, cools further
    wall = 0.0
    for term in model.energy:
        if term.table.ndim == 2:
            low, high = (bound.item() for bound in term.strength.bounds())
            wall += np.ptp(term.table) * (beta * max(-low, high) + excess * (high - low))
    return float(np.exp(min(wall, MOST_EXPONENT))) / 2
