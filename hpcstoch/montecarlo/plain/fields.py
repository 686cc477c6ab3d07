"""Observables with a row for each site, edge or wave, and products of two sites' values.

Their formulas read N·d marginals or more, whose covariances would cost far more than the paths. But each is the mean of
one number of a path, which is found here for all rows at once.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Condition, Observations, Pin
from hpcstoch.montecarlo.plain.estimator import Estimator, Linearised
from hpcstoch.montecarlo.plain.limits import Variable, one_configuration
from hpcstoch.montecarlo.plain.moments import PLAIN, Moments
from hpcstoch.montecarlo.plain.sample import Followed, Sample
from hpcstoch.montecarlo.plain.sums import PathSums, all_sites_alike
from hpcstoch.montecarlo.walker.quantities import indicator
from hpcstoch.observables.formula import EVERYTHING
from hpcstoch.observables.kinds import Autocorrelation, Correlation, Profile, StructureFactor
from hpcstoch.operators.symmetry import Symmetry


class _OfField(Estimator):
    """The mean of `_numbers`, over the paths that meet a condition. z is the `table`'s value at each site."""

    def __init__(
        self, process: Process, times: tuple[float, ...], given: Condition | None, table: np.ndarray | None = None
    ) -> None:
        self._process = process
        self._times = times
        self._table = np.array(process.model.values) if table is None else table
        self._condition = EVERYTHING.given(given)
        self._sums = PathSums(process, times, [self._condition], averaged=not isinstance(given, Pin))
        self._step = float(np.ptp(np.append(np.outer(self._table, self._table), 0.0)))
        self._certain = one_configuration(process, times)
        self._constant_square = not process.model.unbounded and np.ptp(self._table**2) == 0
        self.conditional = given is not None
        self.observed = isinstance(given, Observations)
        self.carriers = np.full(1 + self.conditional, PLAIN)
        self.wanted = self._sums.wanted | Followed(states=True)

    @abstractmethod
    def _numbers(self, sample: Sample) -> np.ndarray:
        """Shape (paths, times, cells)."""

    def read(self, sample: Sample, centres: np.ndarray) -> list[np.ndarray]:
        if not self.conditional:
            return [self._numbers(sample)]
        share = self._sums.share(self._condition, sample)
        return [share * self._numbers(sample), share]

    def linearised(self, moments: Moments, centres: np.ndarray) -> Linearised:
        share = moments.mean[1] if self.conditional else np.ones_like(moments.mean[0])
        value = moments.mean[0] / share
        gradient = np.array([1 / share, -value / share][: len(self.carriers)])
        return Linearised(value, gradient, self._step * self.share_of_one(moments), self._certain)

    def _z(self, states: np.ndarray) -> np.ndarray:
        if not self._process.model.unbounded:
            return self._table[states]
        known = np.minimum(states, len(self._table) - 1)
        return self._table[known] + (states - known) * (self._table[-1] - self._table[-2])

    def _field(self, sample: Sample) -> np.ndarray:
        return self._z(self._sums.states(sample))

    def _has_rows(self, cell_of: np.ndarray) -> None:
        self.cell_of = cell_of
        self.at = np.arange(len(cell_of))[None]


class _Profile(_OfField):
    def __init__(self, kind: Profile, process: Process, times: tuple[float, ...]) -> None:
        super().__init__(
            process, times, kind.given, None if kind.state is None else indicator(process.model, kind.state)
        )
        self._step = float(np.ptp(np.append(self._table, 0.0)))
        self._pin = kind.given if isinstance(kind.given, Pin) else None
        self._total = LocalSum((Term.of(self._table),))
        self._translated = self._pin is not None and Symmetry.of(process).translations
        self._has_rows(self._sums.symmetry.site_orbits)
        if self._pin is not None:
            self._certain = self._certain | (self.cell_of == self._pin.site)
        if all_sites_alike(self._sums.symmetry):
            self.wanted = self._sums.wanted | Followed((self._total,))

    def read(self, sample: Sample, centres: np.ndarray) -> list[np.ndarray]:
        if self._pin is None or not self._translated:
            return super().read(sample, centres)
        met = (self._sums.states(sample) == self._pin.state).astype(float)
        basis = self._process.lattice.size // int(np.prod(self._process.lattice.shape))
        share = met[..., self._pin.site % basis :: basis].mean(axis=2, keepdims=True)
        return [_translated_products(self._process, met, self._pin.site, self._field(sample)), share]

    def _numbers(self, sample: Sample) -> np.ndarray:
        if all_sites_alike(self._sums.symmetry):
            return self._sums.value(self._total, sample) / self._process.lattice.size
        return _orbit_means(self._field(sample), self.cell_of)


class _Correlation(_OfField):
    def __init__(self, kind: Correlation, process: Process, times: tuple[float, ...]) -> None:
        super().__init__(process, times, kind.given)
        self._site = kind.site
        self._has_rows(self._sums.symmetry.edge_orbits if kind.site is None else np.arange(process.lattice.size))
        if kind.site is not None:
            self._certain = self._certain | ((self.cell_of == kind.site) & self._constant_square)

    def _numbers(self, sample: Sample) -> np.ndarray:
        z = self._field(sample)
        if self._site is None:
            one, other = self._process.lattice.edges.T
            return _orbit_means(z[..., one] * z[..., other], self.cell_of)
        if self._sums.symmetry.translations:
            return _translated_products(self._process, z, self._site, z)
        return z[..., self._site, None] * z


class _Autocorrelation(_OfField):
    def __init__(self, kind: Autocorrelation, process: Process, times: tuple[float, ...]) -> None:
        super().__init__(process, times, kind.given)
        self._since = min(kind.since, times[-1])
        self._sites = self._sums.images(kind.site)
        self._certain = self._certain | ((np.array(times) == kind.since) & self._constant_square)[:, None]
        self.wanted |= Followed(times=(self._since,))

    def _numbers(self, sample: Sample) -> np.ndarray:
        then, now = (
            self._z(sample.at(times, sample.states)[..., self._sites]) for times in ([self._since], self._times)
        )
        return (then * now).mean(axis=2, keepdims=True)


class _StructureFactor(_OfField):
    def __init__(self, kind: StructureFactor, process: Process, times: tuple[float, ...]) -> None:
        super().__init__(process, times, kind.given)
        lattice = process.lattice
        assert lattice.cell is not None
        waves = kind.wave_numbers(process)
        fractions = lattice.cell.basis @ np.linalg.pinv(lattice.cell.vectors)
        self._index = np.ravel_multi_index(tuple((waves % lattice.shape).T), lattice.shape)
        self._phases = np.exp(-2j * np.pi * (waves / lattice.shape) @ fractions.T)  # (waves, basis)
        self._has_rows(np.arange(len(waves)))
        uniform = (self._index == 0) & np.isclose(self._phases, self._phases[:, :1]).all(axis=1)
        self._certain = self._certain | (
            uniform & Variable(process, times, LocalSum((Term.of(self._table),))).certain()
        )

    def _numbers(self, sample: Sample) -> np.ndarray:
        lattice = self._process.lattice
        z = self._field(sample)
        transform = np.fft.fftn(z.reshape(*z.shape[:2], *lattice.shape, -1), axes=range(2, 2 + lattice.axes))
        at_waves = transform.reshape(*z.shape[:2], -1, self._phases.shape[1])[:, :, self._index]
        return np.abs((at_waves * self._phases).sum(axis=3)) ** 2 / lattice.size


OF_FIELDS: dict[type, Callable[[Any, Process, tuple[float, ...]], Estimator]] = {
    Profile: _Profile,
    Correlation: _Correlation,
    Autocorrelation: _Autocorrelation,
    StructureFactor: _StructureFactor,
}


def _translated_products(process: Process, first: np.ndarray, site: int, second: np.ndarray) -> np.ndarray:
    """first[site]·second[j] for every site j on the last axis, averaged over translations."""
    shape = process.lattice.shape
    axes = tuple(range(2, 2 + len(shape)))
    one, other = (field.reshape(*field.shape[:2], *shape, -1) for field in (first, second))
    *cell, basis = np.unravel_index(site, one.shape[2:])
    sums = np.fft.irfftn(
        np.fft.rfftn(one[..., [basis]], axes=axes).conj() * np.fft.rfftn(other, axes=axes), shape, axes
    )
    if (first == np.rint(first)).all() and (second == np.rint(second)).all():
        sums = np.rint(sums)  # so that what never happens is exactly 0
    return np.roll(sums, tuple(map(int, cell)), axes).reshape(second.shape) / np.prod(shape)


def _orbit_means(values: np.ndarray, orbits: np.ndarray) -> np.ndarray:
    """Average the last axis within each orbit."""
    sizes = np.bincount(orbits)
    if np.array_equal(orbits, np.arange(len(orbits))):
        return values
    return np.add.reduceat(values[..., np.argsort(orbits, kind="stable")], np.cumsum(sizes) - sizes, axis=-1) / sizes
