"""What one path gives to the sums that formulas name, averaged over the symmetries of the lattice."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Pin, Quantity, SiteChanges
from hpcstoch.montecarlo.plain.estimator import Followed
from hpcstoch.montecarlo.plain.sample import Sample
from hpcstoch.observables.evolution import EACH_SITE
from hpcstoch.observables.formula import Source
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.symmetry import Symmetry


def named_sites(source: Source) -> set[int]:
    """The sites on which it depends whether a path has any weight in the sum."""
    named = (*source.probe.pins, source.tilt.earlier, source.tilt.until)
    return {event.site for event in named if isinstance(event, Pin | SiteChanges)}


class PathSums:
    """A path's weight is e^`exponent` times its `share`. Unless noted, arrays broadcast to (paths, times, 1)."""

    def __init__(self, process: Process, times: tuple[float, ...], sources: Sequence[Source], averaged: bool) -> None:
        self._process, self._times, self._basis = process, times, Basis(process.model)
        self._levels = self._basis.levels(np.array(times))
        tilts = [source.tilt for source in sources]
        quantities = tuple(dict.fromkeys(t.quantity for t in tilts if t.quantity is not None and (t.s or t.order)))
        symmetry = Symmetry.of(process, *quantities) if averaged else Symmetry(process.lattice)
        # A reflection can carry one site to its like, but not keep its distance to another.
        if any(len(named_sites(source)) + source.probe.marginals > 1 for source in sources):
            symmetry = Symmetry(process.lattice, symmetry.translations)
        self.symmetry, scored = symmetry, any(tilt.knots for tilt in tilts)
        self.wanted = Followed(
            quantities,
            events=tuple(dict.fromkeys(tilt.until for tilt in tilts if tilt.until is not None)),
            times=tuple(tilt.since for tilt in tilts if tilt.earlier is not None and tilt.since < times[-1]),
            states=scored or any(s.probe.energy or (named_sites(s) and not self._by_occupation(s)) for s in sources),
            scored=scored,
        )

    def exponent(self, source: Source, sample: Sample) -> np.ndarray:
        """−sX + aM."""
        s, a = source.tilt.s.real, source.probe.a.real
        return (-s * self.value(source.tilt.quantity, sample) if s else 0) + a * self.value(None, sample)

    def value(self, quantity: Quantity | None, sample: Sample) -> np.ndarray:
        """X, or M if the quantity is None."""
        return sample.values(quantity, self._times)[..., None]

    def states(self, sample: Sample) -> np.ndarray:
        return sample.at(self._times, sample.states)

    def energy(self, sample: Sample) -> np.ndarray:
        return (self.energy_parts(self.states(sample)) * self._levels).sum(axis=2, keepdims=True)

    def share(self, source: Source, sample: Sample) -> np.ndarray:
        """The fraction of the path's images under the symmetries that meet the source's conditions."""
        if self._by_occupation(source):
            state = source.probe.pins[0].state
            return sample.at(self._times, sample.occupation)[..., state, None] / sample.starts.shape[1]
        share, site, met = self._conditions(source, sample)
        if met is None:
            return share
        alike = np.flatnonzero(self.symmetry.site_orbits == self.symmetry.site_orbits[site])
        return share * (met if self.symmetry.translations else met[..., alike]).mean(axis=2, keepdims=True)

    def at_places(self, over: str, source: Source, sample: Sample, table: np.ndarray) -> np.ndarray:
        """The share times table[the states] at each of the "sites" or "edges".

        If the source names no site, that is at each orbit of them. If it does, edges need sums that are not averaged.
        """
        if over == "edges":
            states, (one, other) = self.states(sample), self._process.lattice.edges.T
            pairs = table.ravel()[states[..., one] * np.uint16(len(table)) + states[..., other]]
            return self.share(source, sample) * _orbit_means(pairs, self.symmetry.edge_orbits)
        share, site, met = self._conditions(source, sample)
        if met is not None:
            return share * self.products(met.astype(float), site, table[self.states(sample)])
        if self.symmetry.translations:
            return share * (sample.at(self._times, sample.occupation) @ table)[..., None] / sample.starts.shape[1]
        return share * _orbit_means(table[self.states(sample)], self.symmetry.site_orbits)

    def products(self, first: np.ndarray, site: int, second: np.ndarray) -> np.ndarray:
        """first[site]·second[j] for every site j on the last axis, averaged over translations."""
        if not self.symmetry.translations:
            return first[..., site, None] * second
        shape = self._process.lattice.shape
        axes = tuple(range(2, 2 + len(shape)))
        one, other = (np.fft.rfftn(field.reshape(*field.shape[:2], *shape), axes=axes) for field in (first, second))
        sums = np.fft.irfftn(one.conj() * other, shape, axes)
        if (first == np.rint(first)).all() and (second == np.rint(second)).all():
            sums = np.rint(sums)  # so that what never happens is exactly 0
        return self._moved(sums.reshape(second.shape), 0, site) / first.shape[2]

    def _moved(self, field: np.ndarray, site: int, to: int) -> np.ndarray:
        """A field (paths, times, sites) translated so that what was at `site` is at `to`."""
        if site == to:
            return field
        shape = self._process.lattice.shape
        steps = np.subtract(np.unravel_index(to, shape), np.unravel_index(site, shape))
        return np.roll(field.reshape(*field.shape[:2], *shape), steps, range(2, 2 + len(shape))).reshape(field.shape)

    def _by_occupation(self, source: Source) -> bool:
        """Whether its one condition is a pin that may be averaged over all sites."""
        pins, history = source.probe.pins, source.tilt.until or source.tilt.earlier
        return len(pins) == 1 and not history and (self.symmetry.translations or pins[0].site == EACH_SITE)

    def _conditions(self, source: Source, sample: Sample) -> tuple[np.ndarray, int, np.ndarray | None]:
        """The share that meets those with no fixed site; and a site, and where it could be moved to meet the rest."""
        tilt, share = source.tilt, np.ones((len(sample.starts), len(self._times), 1))
        fields = [(pin.site, self.states(sample) == pin.state) for pin in source.probe.pins]
        if tilt.earlier is not None and tilt.since <= self._times[-1]:
            was = sample.states[:, [np.searchsorted(sample.times, tilt.since)]] == tilt.earlier.state
            fields.append((tilt.earlier.site, was | np.less(self._times, tilt.since)[:, None]))
        if isinstance(tilt.until, Pin | SiteChanges):
            fields.append((tilt.until.site, ~sample.at(self._times, sample.marks[tilt.until])))
        elif tilt.until is not None:
            share = share * np.isinf(sample.at(self._times, sample.passage[tilt.until]))[..., None]
        if anywhere := [field for site, field in fields if site == EACH_SITE]:
            share = share * reduce(np.logical_and, anywhere).mean(axis=2, keepdims=True)
        if not (fixed := [(site, field) for site, field in fields if site != EACH_SITE]):
            return share, 0, None
        first = fixed[0][0]
        return share, first, reduce(np.logical_and, (self._moved(field, site, first) for site, field in fixed))

    @cached_property
    def energy_parts(self) -> Callable[[np.ndarray], Any]:
        """What multiplies each level in E, for configurations (paths, times, sites)."""
        from hpcstoch.montecarlo.plain.layout import energy_layout, totals

        energy = energy_layout(self._process.lattice, *self._basis.energy)
        return lambda states: totals(energy, states.reshape(-1, states.shape[2])).reshape(*states.shape[:2], -1)


def _orbit_means(values: np.ndarray, orbits: np.ndarray) -> np.ndarray:
    """Average the last axis within each orbit."""
    sizes = np.bincount(orbits)
    if np.array_equal(orbits, np.arange(len(orbits))):
        return values
    return np.add.reduceat(values[..., np.argsort(orbits, kind="stable")], np.cumsum(sizes) - sizes, axis=-1) / sizes
