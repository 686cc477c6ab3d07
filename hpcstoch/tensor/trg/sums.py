"""The sums that are equilibrium quantities, and any observable's formula as a function of those.

From an equilibrium start, Q(z, t) for e^{−βW} is e^{−βE(z, t)}/Z(0) at all times. The plain distribution P(z, t) is
a Gibbs distribution only until the energy first changes, and after that it has to be sampled.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.pair_sum import PairSum
from hpcstoch.equilibrium.trg.quantities import Combination, Expectation
from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import SITES
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Pin, StateQuantity, Work
from hpcstoch.observables import kinds
from hpcstoch.observables.formula import Formula, Reading, Source
from hpcstoch.observables.kinds.free_energy import WithEquilibrium
from hpcstoch.observables.observable import Kind
from hpcstoch.observables.readouts import AlongEdges, AlongSites, FromSite
from hpcstoch.operators.path_weight import PathWeight

Values = Mapping[Expectation, float]
Reader = tuple[list[Expectation], Callable[[Values], Reading]]  # what a sum needs, and how it follows from that


def still_in_equilibrium(process: Process, t: float) -> bool:
    """Whether P(z, t) is the Gibbs distribution of the start. A jump at t itself has moved nothing yet."""
    if t == 0:
        return True
    for curve in process.model.curves:
        levels = np.append(curve.extremes()[: 2 * np.searchsorted(curve.times, t)], curve(t, before=True))
        if (levels != curve.initial).any():
            return False
    return process.model.balanced


def quantity_at(process: Process, quantity: StateQuantity, t: float) -> LocalSum:
    """With the parameters that the model has at t."""
    summed = process.model.local_sum(quantity)
    assert summed is not None
    return summed.mapped(lambda strength: Parameter.constant(strength(t)))


def is_the_same_on_all_sites(quantity: LocalSum) -> bool:
    """Whether its terms of one site are."""
    return all(term.places == SITES and term.strength.uniform for term in quantity if term.places.width == 1)


def is_jarzynski(tilt: PathWeight, process: Process) -> bool:
    """Whether the tilt is e^{−βW} and no more."""
    if not isinstance(tilt.quantity, Work) or tilt != PathWeight(tilt.quantity, tilt.s) or tilt.s.imag:
        return False
    low, high = (1.0, 1.0) if tilt.quantity.reduced else process.model.beta_range()
    return low == high and math.isclose(tilt.s.real, low, rel_tol=1e-14)


def is_sampled(source: Source, process: Process, t: float) -> bool:
    """Whether the sum has a low variance and is no equilibrium quantity."""
    unweighted = source.tilt.s == 0 and source.probe.a == 0
    return unweighted and not (source.tilt == PathWeight() and still_in_equilibrium(process, t))


def sampled_part(kind: Kind, process: Process, t: float) -> Kind | None:
    """What paths must give for the observable at t: all of it, the ⟨W⟩ that is added, or the P(given) that divides."""
    formula = kind.formula(process)
    sampled = [is_sampled(source, process, t) for source in formula.sources] if formula else []
    if formula is None or not any(sampled):
        return None
    if all(sampled) and not isinstance(kind, WithEquilibrium):
        return kind
    last = formula.sources[-1]
    return kinds.Mean(last.tilt.quantity) if last.tilt.quantity else kinds.Probability(last.probe.pins[0])


class EquilibriumSums:
    """For one time, and observables that `limits` has let through."""

    def __init__(self, process: Process, t: float) -> None:
        self._process = process
        self._time = t
        self._start = Ensemble.of(process, 0.0, before=True)
        self._now = Ensemble.of(process, t)
        self._values = np.array(process.model.values, float)
        self._indicators = np.eye(process.model.d)

    def combinations(self, kind: Kind) -> Iterator[Combination]:
        formula = kind.formula(self._process)
        if isinstance(formula, AlongSites):
            yield from self._along_sites(formula.weights, formula.sources[0].probe.pins)
        elif isinstance(formula, AlongEdges | FromSite):
            yield from self._pairs(formula.sources[0].probe.pins)
        else:
            yield self._one_number(kind, formula)

    def _one_number(self, kind: Kind, formula: Formula | None) -> Combination:
        """A sampled sum counts as 1 here, and a sampled mean as 0: the sampler's row is joined to the result."""
        process = self._process
        sources = formula.sources if formula else ()
        readers = [self._reader(source) for source in sources]
        needs = [quantity for some, _ in readers for quantity in some]
        if isinstance(kind, WithEquilibrium):
            parts = [Expectation(self._start), Expectation(self._now), kind.pin and self._pinned(self._now, [kind.pin])]
            used = {index: part for index, part in enumerate(parts) if part and kind.term(process, *np.eye(3)[index])}
            needs += used.values()
        needs = list(dict.fromkeys(needs))

        def evaluate(*numbers: float) -> float:
            values = dict(zip(needs, numbers, strict=True))
            total = 0.0
            with np.errstate(all="ignore"):
                if formula is not None:
                    value = formula([read(values) for _, read in readers])
                    total = math.nan if np.any(value.void) else float(formula.result(value.raw)[0].item())
                if isinstance(kind, WithEquilibrium):
                    start, now, chance = (values[used[index]] if index in used else 1.0 for index in range(3))
                    total += kind.term(process, start, now, math.log(chance) if chance > 0 else math.nan)
            return total

        return Combination(
            tuple(needs), evaluate, sampled=any(is_sampled(each, process, self._time) for each in sources)
        )

    def _reader(self, source: Source) -> Reader:
        probe = source.probe
        pins = probe.pins
        if is_sampled(source, self._process, self._time):
            return [], lambda values: Reading.exactly(0.0)
        if probe.contradictory:
            return [], lambda values: Reading.exactly(-math.inf)
        ensemble = self._start if source.tilt == PathWeight() else self._now
        quantity = quantity_at(self._process, probe.of, self._time)
        ensemble = ensemble.tilted(quantity, probe.a.real) if probe.a else ensemble
        ratio = [] if ensemble == self._start else [Expectation(ensemble), Expectation(self._start)]
        share = [self._pinned(ensemble, pins)] if pins else []
        terms = self._terms_of_mean(ensemble, pins, quantity) if probe.moments else []

        def read(values: Values) -> Reading:
            chance = values[share[0]] if share else 1.0
            log_sum = (values[ratio[0]] - values[ratio[1]] if ratio else 0.0) + np.log(complex(chance))
            total = sum(values[term] for term in terms)
            return Reading.exactly(log_sum, total / chance if chance > 0 else math.nan)

        return [*ratio, *share, *terms], read

    def _pinned(
        self, ensemble: Ensemble, pins: Sequence[Pin], site: int | None = None, operator: np.ndarray | None = None
    ) -> Expectation:
        """The probability of the pins, or its product with the mean of an operator at a site or on all (None)."""
        factors = [(pin.site, self._indicators[pin.state]) for pin in pins]
        sites, tables = zip(*factors, *([] if operator is None else [(site, operator)]), strict=True)
        return Expectation(ensemble, sites, tables[0] if len(tables) == 1 else np.outer(*tables))

    def _terms_of_mean(self, ensemble: Ensemble, pins: Sequence[Pin], quantity: LocalSum) -> list[Expectation]:
        """Means of sites and of pairs that add up to that of a quantity, times the probability of the pins."""
        tables = PairSum.tabulated(ensemble.lattice, ensemble.d, quantity)
        sites = np.broadcast_to(tables.sites, (tables.cells, *tables.sites.shape[1:]))
        pairs = np.broadcast_to(tables.pairs, (tables.cells, *tables.pairs.shape[1:]))
        if ensemble.translation_invariant and not pins:  # the first cell stands for all
            copies = tables.cells // len(tables.sites)
            sites = copies * tables.sites.sum(axis=0, keepdims=True)
            pairs = copies * tables.pairs.sum(axis=0, keepdims=True)
        if is_the_same_on_all_sites(quantity):
            terms = [self._pinned(ensemble, pins, None, tables.sites[0, 0])]
        else:
            by_site = enumerate(sites.reshape(-1, tables.d))
            terms = [self._pinned(ensemble, pins, site, table) for site, table in by_site if table.any()]
        for number, bond in enumerate(tables.bonds):
            for cell, table in enumerate(pairs[:, number]):
                ends = tables.ends(bond, divmod(cell, ensemble.lattice.shape[1]))
                if ends and table.any():
                    terms.append(Expectation(ensemble, ends, table))
        return terms

    def _along_sites(self, operator: np.ndarray, pins: tuple[Pin, ...]) -> Iterator[Combination]:
        ensemble = self._start
        size = ensemble.lattice.size
        period = ensemble.cell_sites if ensemble.translation_invariant and not pins else size
        given = [self._pinned(ensemble, pins)] if pins else []
        for site in range(period):
            needs = (self._pinned(ensemble, pins, site, operator), *given)
            yield Combination(needs, lambda joint, p=1.0: joint / p if p > 0 else math.nan, range(site, size, period))

    def _pairs(self, pins: tuple[Pin, ...]) -> Iterator[Combination]:
        """⟨z z′⟩ between the pinned site and each site, or else across each edge."""
        lattice = self._start.lattice

        def between(first: int, second: int, at: Sequence[int]) -> Combination:
            return Combination(
                (Expectation(self._start, (first, second), np.outer(self._values, self._values)),), float, at
            )

        if pins:
            yield from (between(pins[0].site, site, (site,)) for site in range(lattice.size))
        elif self._start.translation_invariant and lattice.cell is not None:
            bonds = lattice.cell.bonds
            for number, bond in enumerate(bonds):
                first, second = (self._site_at(*site) for site in bond)
                yield between(first, second, range(number, lattice.count(2), len(bonds)))
        else:
            yield from (between(first, second, (edge,)) for edge, (first, second) in enumerate(lattice.edges.tolist()))

    def _site_at(self, x: int, y: int, place: int) -> int:
        return (self._start.number((x, y)) or 0) * self._start.cell_sites + place
