"""What one path gives to the sums that formulas name, averaged over the symmetries of the lattice."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from hpcstoch.generator.basis import Basis
from hpcstoch.measure.evolution import EACH_SITE
from hpcstoch.measure.formula import Source
from hpcstoch.problem.drive import Knots
from hpcstoch.problem.model import Bath
from hpcstoch.problem.process import Gibbs, Process
from hpcstoch.problem.quantities import Pin, Quantity, SiteChanges, Work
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
        return self._recorded(sample.magnetization if quantity is None else sample.quantities[quantity], sample)[
            ..., None
        ]

    def states(self, sample: Sample) -> np.ndarray:
        return self._recorded(sample.states, sample)

    def energy(self, sample: Sample) -> np.ndarray:
        parts = self._energy_parts(self.states(sample))
        return (parts * self._basis.levels(self._times)).sum(axis=2, keepdims=True)

    def share(self, source: Source, sample: Sample) -> np.ndarray:
        """The fraction of the path's images under the symmetries that meet the source's conditions."""
        if self._by_occupation(source):
            return (
                self._recorded(sample.occupation, sample)[..., source.probe.pins[0].state, None]
                / sample.starts.shape[1]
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
            return share * (self._recorded(sample.occupation, sample) @ table)[..., None] / sample.starts.shape[1]
        return share * orbit_means(table[self.states(sample)], self.symmetry.site_orbits)

    def at_edges(self, source: Source, sample: Sample, table: np.ndarray) -> np.ndarray:
        """The share times table[z, z′] at each orbit of edges. If the source names a site, nothing may be averaged."""
        states, (one, other) = self.states(sample), self._process.lattice.edges.T
        pairs = table.ravel()[states[..., one] * np.uint16(len(table)) + states[..., other]]
        return self.share(source, sample) * orbit_means(pairs, self.symmetry.edge_orbits)

    def score(self, knots: tuple[Knots, ...], sample: Sample) -> np.ndarray:
        """∂ ln P(path) by each value of the knots, up to a constant; shape (paths, times, values)."""
        score, start = self._along(knots, sample, None), self._process.start
        if isinstance(start, Gibbs):
            change = self._energy_slope(knots, sample.starts[:, None], np.zeros(1), True, start.beta is None)
            return score - change * (1.0 if start.beta is None else start.beta)
        return score

    def slope(self, knots: tuple[Knots, ...], sample: Sample, quantity: Quantity) -> np.ndarray:
        """∂X of a fixed path by each value. A work is the change in energy less the heat."""
        tallied = self._along(knots, sample, quantity) if quantity in sample.slopes else np.zeros(1)
        if not isinstance(quantity, Work):
            return tallied
        now = self._energy_slope(knots, self.states(sample), self._times, False, quantity.reduced)
        return now - self._energy_slope(knots, sample.starts[:, None], np.zeros(1), True, quantity.reduced) - tallied

    def _recorded(self, array: np.ndarray, sample: Sample) -> np.ndarray:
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
            fields.append((tilt.until.site, ~self._recorded(sample.marks[tilt.until], sample)))
        elif tilt.until is not None:
            share = share * np.isinf(self._recorded(sample.passage[tilt.until], sample))[..., None]
        if anywhere := [field for site, field in fields if site == EACH_SITE]:
            share = share * reduce(np.logical_and, anywhere).mean(axis=2, keepdims=True)
        if not (fixed := [(site, field) for site, field in fields if site != EACH_SITE]):
            return share, 0, None
        first = fixed[0][0]
        return share, first, reduce(np.logical_and, (self.symmetry.moved(field, site, first) for site, field in fixed))

    def _along(self, knots: tuple[Knots, ...], sample: Sample, quantity: Quantity | None) -> np.ndarray:
        """The slopes that the kernel has summed, in the direction of each value, which is straight in each piece."""
        breaks, slopes, columns = self._process.model.breaks(), self._recorded(sample.slopes[quantity], sample), []
        for some in knots:
            tilts = np.array([direction.slope(breaks) for direction in some.directions])
            lines = np.stack([[direction(breaks) for direction in some.directions] - tilts * breaks, tilts], axis=2)
            columns.append(np.tensordot(slopes[..., self._part(some), :], lines, axes=([2, 3], [1, 2])))
        return np.concatenate(columns, axis=2)

    def _energy_slope(
        self, knots: tuple[Knots, ...], states: np.ndarray, t: np.ndarray, before: bool, reduced: bool
    ) -> np.ndarray:
        """∂E, or ∂(βE), of configurations (paths, times, sites) by each value."""
        parts, levels, bath = self._energy_parts(states), self._basis.levels(t, before), self._process.model.beta
        if reduced:
            beta = self._basis.betas(levels @ self._basis.bath[0])[:, None]
            by_bath = self._basis.bath[0] * (-(beta**2) if isinstance(bath, Bath) and bath.is_temperature else 1.0)
            parts = beta * parts + (parts * levels).sum(axis=2, keepdims=True) * by_bath
        each = (parts[..., self._part(some)] * direction(t, before) for some in knots for direction in some.directions)
        return np.stack(list(each), axis=2)

    def _part(self, knots: Knots) -> int:
        return 1 + self._basis.curves.index(knots.curve)

    @cached_property
    def _energy_parts(self) -> Callable[[np.ndarray], Any]:
        """What multiplies each level in E, for configurations (paths, times, sites)."""
        from hpcstoch.sampling.layout import energy_layout, totals

        energy = energy_layout(self._process.lattice, *self._basis.energy)
        return lambda states: totals(energy, states.reshape(-1, states.shape[2])).reshape(*states.shape[:2], -1)
