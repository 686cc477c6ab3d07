"""What one path gives to the sums that formulas name, averaged over the symmetries of the lattice."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from hpcstoch.generator.basis import Basis
from hpcstoch.measure.evolution import EACH_SITE
from hpcstoch.measure.formula import Source
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Pin, Quantity, SiteChanges
from hpcstoch.sampling.estimator import Wanted
from hpcstoch.sampling.sample import Sample
from hpcstoch.sampling.symmetry import Symmetry, orbit_means


def named_sites(source: Source) -> set[int]:
    """The sites on which it depends whether a path has any weight in the sum."""
    named = (*source.probe.pins, source.tilt.earlier, source.tilt.until)
    return {event.site for event in named if isinstance(event, Pin | SiteChanges)}


class PathSums:
    """A path's weight is e^`exponent` times its `share`. Unless noted, arrays broadcast to (paths, times, 1)."""

    def __init__(self, process: Process, times: tuple[float, ...], sources: Sequence[Source], averaged: bool) -> None:
        self._process, self._times, self._basis = process, np.array(times), Basis(process.model)
        self._levels = self._basis.levels(self._times)
        tilts = [source.tilt for source in sources]
        quantities = tuple(dict.fromkeys(t.quantity for t in tilts if t.quantity is not None and (t.s or t.order)))
        symmetry = Symmetry.of(process, *quantities) if averaged else Symmetry(process.lattice)
        # A reflection can carry one site to its like, but not keep its distance to another.
        if any(len(named_sites(source)) + source.probe.marginals > 1 for source in sources):
            symmetry = Symmetry(process.lattice, symmetry.translations)
        self.symmetry, scored = symmetry, any(tilt.knots for tilt in tilts)
        self.wanted = Wanted(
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
        return self.recorded(sample.magnetization if quantity is None else sample.quantities[quantity], sample)[
            ..., None
        ]

    def states(self, sample: Sample) -> np.ndarray:
        return self.recorded(sample.states, sample)

    def energy(self, sample: Sample) -> np.ndarray:
        return (self.energy_parts(self.states(sample)) * self._levels).sum(axis=2, keepdims=True)

    def share(self, source: Source, sample: Sample) -> np.ndarray:
        """The fraction of the path's images under the symmetries that meet the source's conditions."""
        if self._by_occupation(source):
            return (
                self.recorded(sample.occupation, sample)[..., source.probe.pins[0].state, None] / sample.starts.shape[1]
            )
        share, site, met = self._conditions(source, sample)
        if met is None:
            return share
        alike = np.flatnonzero(self.symmetry.site_orbits == self.symmetry.site_orbits[site])
        return share * (met if self.symmetry.translations else met[..., alike]).mean(axis=2, keepdims=True)

    def at_sites(self, source: Source, sample: Sample, table: np.ndarray) -> np.ndarray:
        """The share times table[z] at each site; or at each orbit of sites, if the source names none."""
        share, site, met = self._conditions(source, sample)
        if met is not None:
            return share * self.symmetry.products(met.astype(float), site, table[self.states(sample)])
        if self.symmetry.translations:
            return share * (self.recorded(sample.occupation, sample) @ table)[..., None] / sample.starts.shape[1]
        return share * orbit_means(table[self.states(sample)], self.symmetry.site_orbits)

    def at_edges(self, source: Source, sample: Sample, table: np.ndarray) -> np.ndarray:
        """The share times table[z, z′] at each orbit of edges. If the source names a site, nothing may be averaged."""
        states, (one, other) = self.states(sample), self._process.lattice.edges.T
        pairs = table.ravel()[states[..., one] * np.uint16(len(table)) + states[..., other]]
        return self.share(source, sample) * orbit_means(pairs, self.symmetry.edge_orbits)

    def recorded(self, array: np.ndarray, sample: Sample) -> np.ndarray:
        """At the record times, without the further times at which the sample was read."""
        return array if len(sample.times) == len(self._times) else array[:, np.searchsorted(sample.times, self._times)]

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
            fields.append((tilt.earlier.site, was | (self._times < tilt.since)[:, None]))
        if isinstance(tilt.until, Pin | SiteChanges):
            fields.append((tilt.until.site, ~self.recorded(sample.marks[tilt.until], sample)))
        elif tilt.until is not None:
            share = share * np.isinf(self.recorded(sample.passage[tilt.until], sample))[..., None]
        if anywhere := [field for site, field in fields if site == EACH_SITE]:
            share = share * reduce(np.logical_and, anywhere).mean(axis=2, keepdims=True)
        if not (fixed := [(site, field) for site, field in fields if site != EACH_SITE]):
            return share, 0, None
        first = fixed[0][0]
        return share, first, reduce(np.logical_and, (self.symmetry.moved(field, site, first) for site, field in fixed))

    @cached_property
    def energy_parts(self) -> Callable[[np.ndarray], Any]:
        """What multiplies each level in E, for configurations (paths, times, sites)."""
        from hpcstoch.sampling.layout import energy_layout, totals

        energy = energy_layout(self._process.lattice, *self._basis.energy)
        return lambda states: totals(energy, states.reshape(-1, states.shape[2])).reshape(*states.shape[:2], -1)
