"""What one path gives to the sums that formulas name, averaged over the symmetries of the lattice."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_

import numpy as np

from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import AllIn, Pin, Quantity, Seen, SiteChanges, Threshold
from hpcstoch.montecarlo.plain.sample import Followed, Sample
from hpcstoch.montecarlo.walker.quantities import as_threshold, indicator
from hpcstoch.observables.evolution import EACH_SITE
from hpcstoch.observables.formula import Source
from hpcstoch.operators.path_weight import Excess, Factor
from hpcstoch.operators.symmetry import Symmetry


def factors_of(source: Source) -> list[Factor]:
    return [*source.probe.pins, *source.probe.factors, *(factor for _, factor in source.tilt.inserted)]


def named_sites(source: Source) -> set[int]:
    """The sites on which a path's weight in the sum depends."""
    named = (*factors_of(source), source.tilt.until)
    return {each.site for each in named if isinstance(each, Pin | SiteChanges | Seen)}


def is_observed(source: Source) -> bool:
    return any(isinstance(factor, Seen) for factor in factors_of(source))


def foreseen(sources: Sequence[Source]) -> float:
    """The time of the last factor that counts before it has happened; 0 if there is none."""
    return max((time for source in sources if source.tilt.foresight for time, _ in source.tilt.inserted), default=0.0)


class PathSums:
    """A path's weight is e^`exponent` times its `share`. Unless noted, arrays broadcast to (paths, times, 1).

    Symmetries are used only if `averaged`, and if they also keep the quantities that the caller will read `besides`.
    """

    def __init__(
        self,
        process: Process,
        times: tuple[float, ...],
        sources: Sequence[Source],
        averaged: bool = True,
        besides: Sequence[Quantity] = (),
    ) -> None:
        self._process = process
        self._times = times
        quantities = [*besides, *(quantity for source in sources for quantity in _quantities(source))]
        symmetry = Symmetry.of(process, *quantities)
        if not averaged or any(map(is_observed, sources)):
            symmetry = Symmetry(process.lattice)
        # A reflection can carry one site to its like, but not keep its distance to another.
        if any(len(named_sites(source)) > 1 for source in sources):
            symmetry = Symmetry(process.lattice, symmetry.translations)
        self.symmetry = symmetry
        self.wanted = reduce(or_, map(self._followed, sources), Followed(tuple(besides)))

    def exponent(self, source: Source, sample: Sample) -> np.ndarray:
        """−sX + aY, and the logarithm of the greatest likelihood of what has been observed."""
        exponent = self.log_peak(source)[None]
        for s, quantity in exponents(source):
            exponent = exponent - s * self.value(quantity, sample)
        return exponent

    def log_peak(self, source: Source) -> np.ndarray:
        """That logarithm, (times, 1). It is left out of the share, which so is at most 1."""
        total = np.zeros((len(self._times), 1))
        for time, factor in self._timed(source):
            if isinstance(factor, Seen):
                total += self._counts(source, time) * math.log(max(factor.likelihood) or 1.0)
        return total

    def value(self, quantity: Quantity, sample: Sample) -> np.ndarray:
        return sample.values(quantity, self._times)[..., None]

    def states(self, sample: Sample) -> np.ndarray:
        return sample.at(self._times, sample.states)

    def share(self, source: Source, sample: Sample) -> np.ndarray:
        """The mean, over the path's images under the symmetries, of the source's factors."""
        if (number := self._number_in_state(source)) is not None:
            return self.value(number, sample) / self._process.lattice.size
        whole = np.ones((len(sample.starts), len(self._times), 1))
        of_sites: dict[bool, np.ndarray] = {}  # for each image: of the fixed sites, and of `EACH_SITE`
        for site, weight in self._weights(source, sample):
            if site is None:
                whole = whole * weight
            else:
                of_sites[site == EACH_SITE] = of_sites.get(site == EACH_SITE, True) * weight
        for weight in of_sites.values():
            whole = whole * weight.mean(axis=2, keepdims=True)
        return whole

    def images(self, site: int) -> np.ndarray | slice:
        """The sites to which the symmetries take this one. Translations come in the same order for every site."""
        lattice = self._process.lattice
        if site == EACH_SITE:
            return slice(None)
        if not self.symmetry.translations:
            orbits = self.symmetry.site_orbits
            return np.flatnonzero(orbits == orbits[site]) if self.symmetry.reflections else np.array([site])
        sites = np.arange(lattice.size).reshape(*lattice.shape, -1)
        *cell, basis = np.unravel_index(site, sites.shape)
        return np.roll(sites[..., basis], np.negative(cell), range(len(cell))).ravel()

    def _weights(self, source: Source, sample: Sample) -> Iterator[tuple[int | None, np.ndarray]]:
        """Each factor, with its site if it has one; it is then given for each of that site's images."""
        for time, factor in self._timed(source):
            times = self._times if time is None else (time,)
            if isinstance(factor, Pin | Seen):
                states = sample.at(times, sample.states)[..., self.images(factor.site)]
                if isinstance(factor, Pin):
                    weight = states == factor.state
                else:
                    likelihood = np.array(factor.likelihood) / (max(factor.likelihood) or 1.0)
                    weight = likelihood.take(states, mode="clip")
            elif isinstance(factor, Excess):
                weight = sample.values(factor.of, times)[..., None] - factor.floor
            else:
                threshold = self._threshold(factor)
                weight = threshold.met(sample.values(threshold.of, times))[..., None]
            site = factor.site if isinstance(factor, Pin | Seen) else None
            yield site, weight if time is None else np.where(self._counts(source, time), weight, True)
        until = source.tilt.until
        if isinstance(until, Pin | SiteChanges):
            yield until.site, ~sample.at(self._times, sample.marks[until])[..., self.images(until.site)]
        elif until is not None:
            yield None, (sample.passage[until][:, None] > self._times)[..., None]

    def _timed(self, source: Source) -> list[tuple[float | None, Factor]]:
        """The factors that count at some record time. Those of the record time itself have none."""
        tilt = source.tilt
        inserted = [(time, factor) for time, factor in tilt.inserted if tilt.foresight or time <= self._times[-1]]
        return [*((None, factor) for factor in (*source.probe.pins, *source.probe.factors)), *inserted]

    def _counts(self, source: Source, time: float | None) -> np.ndarray:
        """At which record times a factor does, (times, 1)."""
        return (np.array(self._times) >= (0.0 if time is None or source.tilt.foresight else time))[:, None]

    def _threshold(self, event: AllIn | Threshold) -> Threshold:
        return as_threshold(event, self._process.lattice, self._process.model)

    def _followed(self, source: Source) -> Followed:
        tilt = source.tilt
        timed = self._timed(source)
        quantities = _quantities(source, with_until=False)
        quantities += [self._threshold(factor).of for _, factor in timed if isinstance(factor, AllIn)]
        number = self._number_in_state(source)
        of_a_site = isinstance(tilt.until, Pin | SiteChanges)
        until = () if tilt.until is None else (tilt.until,)
        return Followed(
            quantities=tuple(quantities if number is None else [*quantities, number]),
            events=() if of_a_site else until,
            marked=until if of_a_site else (),
            times=tuple(time for time, _ in timed if time is not None),
            states=bool(tilt.knots) or (number is None and any(isinstance(factor, Pin | Seen) for _, factor in timed)),
            scored=bool(tilt.knots),
        )

    def _number_in_state(self, source: Source) -> LocalSum | None:
        """If the source's one condition is a pin that may be averaged over all sites, the sum that counts them."""
        pins = source.probe.pins
        if len(pins) != 1 or len(factors_of(source)) != 1 or source.tilt.until is not None:
            return None
        if pins[0].site != EACH_SITE and not all_sites_alike(self.symmetry):
            return None
        return LocalSum((Term.of(indicator(self._process.model, pins[0].state)),))


def all_sites_alike(symmetry: Symmetry) -> bool:
    return symmetry.translations and symmetry.lattice.size == math.prod(symmetry.lattice.shape)


def exponents(source: Source) -> list[tuple[float, Quantity]]:
    """Each s and X of a weight Π e^{−sX}."""
    pairs = (source.tilt.s.real, source.tilt.quantity), (-source.probe.a.real, source.probe.of)
    return [(s, quantity) for s, quantity in pairs if s and quantity is not None]


def _quantities(source: Source, with_until: bool = True) -> list[Quantity]:
    tilt = source.tilt
    probe = source.probe
    found: list[Quantity] = [tilt.quantity] if tilt.quantity is not None and (tilt.s or tilt.order) else []
    found += [probe.of] if probe.a or probe.moments else []
    others = [*factors_of(source), tilt.until if with_until else None]
    return found + [each.of for each in others if isinstance(each, Threshold | Excess)]
