"""Long uniform chains from short ones.

Far beyond its correlation length, each further site adds the same to ln⟨·⟩. The slope comes from chains of 3n and
4n sites. Those of n and 2n show how fast it settles, which bounds the error. A chain that is too short for some phase
looks settled too, so n must also pass the test of `spectrum`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcstoch.equilibrium.chain import FROZEN, UniformChain, correlation_length
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Gibbs, Process, Stationary
from hpcstoch.model.quantities import Count, Integral, Pin, Seen, SiteChanges
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Formula, Source, Value
from hpcstoch.observables.readouts import StateCumulant
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.tensor.tebd.frame import Origin
from hpcstoch.tensor.tebd.grid import escape_rates, horizon
from hpcstoch.tensor.tebd.layout import layout_for
from hpcstoch.tensor.tebd.runs import Resolution, Runs
from hpcstoch.tensor.tebd.spectrum import TransferSpectrum

_PERIOD = 6  # lengths and sites move by multiples of this, which keeps the fit of an order of period 2 or 3
_SHORTEST = 4 * _PERIOD  # of n
_LONGEST = 1024 * _PERIOD
_SAVING = 12  # a chain of this many times n sites costs as much as its stand-ins and their checks
LONG = _SAVING * _SHORTEST
_NEAR_END = 8  # a rule may be confined to places this near an end
_SIZE_SHARE = 0.2  # of the tolerance; the runs and lost branches have the rest
_NOISE = 4.0  # a second difference adds up this many roundings
_MIXED = 1.0  # the coupling below which (λ₂/λ₁)ⁿ is under ¼, so that differences between lengths show all that is left
_HIDING_WALL = 7.0  # a phase that an end costs less than this shows in the differences between lengths
_ALONE = 0.45  # between ln(1 + ¼), for a chain that has just mixed, and ln 2, for a phase that is as good as the leader
_NO_FRONT = 0.1  # a front that passes changes some local probability by far more than this

# The logarithm of one sum at each time, from the whole lattice and to within a tenth of `_ALONE`; NaN where that fails.
LooseLog = Callable[[Process, Source, tuple[float, ...]], Rounds[np.ndarray]]
LOOSE_TOLERANCE = _ALONE / 10


@dataclass
class Shortcut:
    """Stands in for `whole`, the runs on the chain itself. The infinite chain gets extensive results per site.

    If `embedded`, fields on the end sites start each short chain exactly as a piece of the long one. That serves
    local means of untilted paths, which feel nothing beyond the reach of the dynamics, however cold the start.
    """

    whole: Runs
    n: int
    embedded: bool = False

    def __post_init__(self) -> None:
        lattice = self.whole.process.lattice
        self.formula = self.whole.formula
        self._odd = 0 if lattice.infinite else lattice.size % _PERIOD
        # The result is keep·value(4n) + lever·(value(4n) − value(3n)).
        self._keep = 0.0 if lattice.infinite and self.formula.growth else 1.0
        further = 1.0 if lattice.infinite else lattice.size - 4 * self.n - self._odd
        self._lever = further / self.n * (self.formula.growth or 0)
        self.gain = self._keep + 2 * self._lever  # from an error of both values to that of the result

    @cached_property
    def chains(self) -> list[Runs]:
        return [self._shortened(k * self.n + self._odd) for k in (1, 2, 3, 4)]

    @property
    def longest(self) -> Runs:
        return self.chains[-1]

    def in_frames(self, origins: tuple[Origin, ...]) -> "Shortcut":
        return replace(self, whole=self.whole.in_frames(origins))

    def value(self, resolution: Resolution) -> Rounds[Value]:
        shorter, longer = yield from together(runs.value(resolution) for runs in self.chains[2:])
        with np.errstate(all="ignore"):
            raw = self._keep * longer.raw + self._lever * (longer.raw - shorter.raw)
            method = longer.method * (self._keep + self._lever / 2)
            return Value(raw, self.gain * longer.rounding, method, longer.void, longer.condition)

    def error_of_slow_mixing(self, loosely: LooseLog) -> Rounds[float]:
        """0 if n sites are past every crossing of phases and every front, and else infinite.

        On the longest stand-ins a logarithm has a bound all the same, since no phase's slope exceeds another's by more
        than the gain and the density of walls.
        """
        if self.embedded:
            return 0.0
        runs = self.longest
        opened = replace(runs.process, lattice=replace(runs.process.lattice, wraps=(False,)))
        aims = list(dict.fromkeys(map(runs.aim_of, runs.sources)))
        results = yield [TransferSpectrum(opened, *aim, runs.times, self.n) for aim in aims]
        coupling, gain, drift = (np.max([one[name] for one in results]) for name in ("coupling", "gain", "drift"))
        if not (drift <= _NO_FRONT or self.n >= _reach(self.whole)):
            return np.inf
        if coupling <= _MIXED:
            walled = [aim for aim, one in zip(aims, results, strict=True) if one["wall"] > _HIDING_WALL]
            alone = yield from together(self._leads_alone(loosely, *aim) for aim in walled)
            return 0.0 if all(alone) else np.inf
        if 2 * self.n >= _LONGEST and self.formula.logarithmic and self.formula.growth and coupling < np.inf:
            walls = max(np.exp(-one["coupling"] / 2) for one in results if one["coupling"] > _MIXED)
            return float(2 * self._lever * (gain + walls) + self._keep * (coupling + gain))
        return np.inf

    def _leads_alone(self, loosely: LooseLog, tilt: PathWeight, probe: Probe) -> Rounds[bool]:
        """Whether the open chains have found the greatest eigenvalue λ₁ of the true evolution's transfer matrix.

        A ring has no ends to hide a phase behind: its sum is Σ λₖⁿ, which must be little more than λ₁ⁿ.
        """
        process = self.longest.process
        tilt = PathWeight() if tilt.sites else PathWeight(tilt.quantity, tilt.s)  # single sites change no bulk
        source = Source(tilt, Probe(probe.a, of=probe.of))
        if process.lattice.periodic or not (tilt.s or probe.a):
            return True
        model = replace(process.model, rules=tuple(rule for rule in process.model.rules if rule.places.everywhere))
        sizes = ((self.n, True), (3 * self.n, False), (4 * self.n, False))
        lattices = [replace(process.lattice, shape=(size,), wraps=(wraps,)) for size, wraps in sizes]
        processes = [Process(lattice, model, process.start) for lattice in lattices]
        if not layout_for(processes[0], tilt, [source.probe], source.probe).fits:
            return False
        ring, shorter, longer = yield from together(loosely(one, source, self.whole.times) for one in processes)
        return bool((ring - (longer - shorter) <= _ALONE).all())

    def size_error(
        self, resolution: Resolution, truncation: np.ndarray, tolerance: float, unmixed: float = 0.0
    ) -> Rounds[tuple[np.ndarray, bool]]:
        """The error of the stand-ins, infinite unless their differences shrink, and whether a larger n is no use."""
        values = yield from together(runs.value(resolution) for runs in self.chains)
        whole = yield from self.value(resolution)
        lever = self._lever + self._keep
        rounding = _NOISE * values[-1].rounding
        with np.errstate(all="ignore"):
            bends = np.abs(np.diff([value.raw for value in values], 1 + (self.formula.growth or 0), axis=0))
            earlier, last = np.where(values[-1].void, 0.0, bends)[-2:]
            in_noise = lever * last <= lever * rounding + truncation
            # If the bends at least halve, the last exceeds the sum of all that follow.
            error = np.where((last <= earlier / 2) | in_noise, 2 * lever * last, np.inf) + unmixed
            slope = np.nan_to_num(self.formula.result(whole.raw)[1], nan=1.0)
            return error, bool(((error * slope <= _SIZE_SHARE * tolerance) | (in_noise & (unmixed == 0))).all())

    def _shortened(self, size: int) -> Runs:
        whole = self.whole
        lattice = whole.process.lattice
        inner = _inner_sites(whole, self.n)
        process = replace(whole.process, lattice=lattice.resized([size]))
        shift = size // (2 * _PERIOD) * _PERIOD - min(inner, default=0) // _PERIOD * _PERIOD
        if self.embedded:
            if not inner and not lattice.infinite:
                shift = 0 if min(whole.formula.sites) < self.n else size - lattice.size
            process = _embedded(process, lattice, -shift)

        def moved(site: int) -> int:
            return site + shift if site in inner else site if site < self.n // 2 else site - lattice.size + size

        def fits(tilt: PathWeight, probe: Probe) -> bool:
            held = (pin.site in inner or _near_end(lattice, pin.site, self.n) for pin in probe.pins)
            return not probe.marginals and all(held) and _fits_any_length(whole.process, Source(tilt, probe))

        shared = {
            tilt.moved(moved): tuple(probe.moved(moved) for probe in whole.shared.get(tilt, ()) if fits(tilt, probe))
            for tilt in {source.tilt for source in whole.sources}
        }
        sources = tuple(source.moved(moved) for source in whole.sources)
        return replace(whole, process=process, sources=sources, shared=shared)


def shortcuts(runs: Runs) -> Iterator[Shortcut]:
    """The shortcuts worth trying, shortest first."""
    process, lattice = runs.process, runs.process.lattice
    if not (is_single_row(lattice) and process.uniform and runs.formula.growth is not None):
        return
    if isinstance(process.start, Stationary):  # nothing bounds the reach of its correlations
        return
    if not (lattice.infinite or lattice.size >= LONG) or not all(_near_ends(r.places) for r in process.model.rules):
        return
    if not all(_fits_any_length(process, source) for source in runs.sources):
        return
    reach = _reach(runs)
    # Under detailed balance a front is a wall between phases, which the spectrum sees pass. Others can outrun it.
    tilted = any(isinstance(one.tilt.quantity, Count | Integral) and one.tilt.s for one in runs.sources)
    least = 0.0 if process.model.balanced and not tilted else reach
    embeds = _can_embed(runs)
    n = _SHORTEST
    while n <= _LONGEST and (lattice.infinite or _SAVING * n <= lattice.size):
        inner = _inner_sites(runs, n)
        deep = lattice.infinite or all(2 * n <= site < lattice.size - 2 * n for site in inner)
        if n >= least and deep and max(inner, default=0) - min(inner, default=0) < n // 2 - _PERIOD:
            yield Shortcut(runs, n, embeds and n >= reach)
        n *= 2


def is_single_row(lattice: Lattice) -> bool:
    """Whether the sites lie in a row, with an edge from each to the next and no others."""
    cell = lattice.cell
    return cell is not None and cell.sites == 1 and cell.bonds == (((0, 0), (1, 0)),)


def _near_ends(places: Places) -> bool:
    """Whether the places are all there are, or are near the ends."""
    return places.listed is None and all(-_NEAR_END <= index < _NEAR_END for index in places.at or ())


def _fits_any_length(process: Process, source: Source) -> bool:
    tilt, probe = source.tilt, source.probe
    quantities = [tilt.quantity.of if isinstance(tilt.quantity, Integral) else None, probe.of]
    terms = [term for quantity in quantities for term in process.model.local_sum(quantity) or ()]
    alike = all(term.strength.uniform and _near_ends(term.places) for term in terms)
    events = [tilt.until, *(factor for _, factor in tilt.inserted)]
    return alike and not probe.factors and all(isinstance(event, Pin | Seen | SiteChanges | None) for event in events)


def _near_end(lattice: Lattice, site: int, n: int) -> bool:
    return not lattice.infinite and (site < n // 2 or site >= lattice.size - n // 2)


def _inner_sites(runs: Runs, n: int) -> set[int]:
    """The named sites that move to the middle of a short chain."""
    return {site for site in runs.formula.sites if not _near_end(runs.process.lattice, site, n)}


def _can_embed(runs: Runs) -> bool:
    """Whether an untilted formula is a mean at one place, or of the infinite chain a mean per site, from a Gibbs start
    that is correlated beyond the shortest stand-ins."""
    process, lattice, sites = runs.process, runs.process.lattice, runs.formula.sites
    if not (isinstance(process.start, Gibbs) and process.model.energy.on_sites_and_edges):
        return False
    if any(one.tilt.order > 1 or one.tilt.s or one.tilt.knots or one.probe.a for one in runs.sources):
        return False
    of_sites, of_edges = process.start_log_weights()
    if np.ptp(of_edges) > FROZEN:  # no field on an end could make up for such couplings
        return False
    if correlation_length(of_sites[0], of_edges[0]) <= _SHORTEST:
        return False
    if runs.formula.growth:
        return lattice.infinite and not sites and not runs.formula.logarithmic and is_a_mean(runs.formula)
    return bool(sites) and max(sites) - min(sites) <= _SHORTEST and not lattice.periodic


def is_a_mean(formula: Formula) -> bool:
    """False for a higher cumulant of the configuration, which adds up correlations at all distances."""
    return not isinstance(formula, StateCumulant) or formula.order == 1


def _embedded(process: Process, whole: Lattice, first: int) -> Process:
    """The short `process`, with the fields on its ends that make its start that of `whole` from the site `first` on."""
    model, size = process.model, process.lattice.size
    sites, edges = process.start_log_weights()
    assert isinstance(process.start, Gibbs)
    chain = UniformChain(whole, [(sites[0], edges[0])])
    outside = (chain.size, chain.size) if whole.infinite else (first, whole.size - size - first)
    fields = np.zeros((size, model.d))
    fields[0] = chain.beyond(outside[0], left=True)
    fields[-1] = chain.beyond(outside[1], left=False)
    fields /= -(process.start.beta or model.betas(0.0, before=True)[0])
    return replace(process, model=replace(model, energy=model.energy + LocalSum.of_sites(fields)))


def _reach(runs: Runs) -> float:
    """How far a front can travel in the whole time. It crosses a shorter chain, which then looks like another bulk."""
    model = runs.process.model
    coupled = tuple(rule for rule in model.rules if rule.looks_around or rule.acceptance)
    opened = replace(runs.process.lattice, shape=(LONG,), wraps=(False,))
    layout = replace(runs, process=replace(runs.process, lattice=opened)).layout
    stride = max(layout.width - 1 - layout.span, layout.span)  # of one jump
    reach = 0.0
    for tilt in {source.tilt for source in runs.sources}:
        leaving: dict[tuple[int, ...], float] = defaultdict(float)
        for (_, states), rate in escape_rates(replace(model, rules=coupled), tilt).items():
            leaving[states] += rate
        rate = max(leaving.values(), default=0.0)
        if isinstance(tilt.quantity, Integral):
            for term in model.local_sum(tilt.quantity.of) or ():
                largest = np.ptp(term.tabulated(model.d)) * np.abs(term.strength.bounds()).max()
                rate += abs(tilt.s) * largest * (term.places.width > 1)
        reach = max(reach, rate * stride * horizon(tilt, runs.times))
    return reach
