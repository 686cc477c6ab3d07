"""Derivatives by the knots of a drive, from likelihood ratios.

∂ ln S = ⟨w·(∂ ln P − s·∂X)⟩/⟨w⟩ − ⟨∂ ln P⟩, for paths of probability P and weight w = e^{−sX}…. The last term has the
mean 0. It is the baseline: it removes most of the noise, and with it the unknown normalisation of a Gibbs start.
"""

from functools import cached_property

import numpy as np

from hpcstoch.model.drive import Curve, Knots
from hpcstoch.model.process import Gibbs, Process
from hpcstoch.model.quantities import Quantity, Work
from hpcstoch.montecarlo.kernels.tables import Terms
from hpcstoch.montecarlo.plain.sample import Sample
from hpcstoch.montecarlo.walker.layout import lay_out_terms, place_terms
from hpcstoch.operators.basis import Basis


def _multiples(direction: Curve, breaks: np.ndarray) -> np.ndarray:
    """From each break to the next, what multiplies the kernel's sums for 1 and for the shape; (breaks, 2)."""
    if direction.shape == "linear":
        slopes = direction.slope(breaks)
        return np.stack([direction(breaks) - slopes * breaks, slopes], axis=1)
    pieces = np.vstack([direction.pieces[:, :2], [direction.final, 0.0]])
    return pieces[np.searchsorted(direction.times, breaks, "right") - 1]


class ByValues:
    """Results have the shape (paths, times, values). A weight may depend on the path up to the time `foreseen`."""

    def __init__(
        self, process: Process, times: tuple[float, ...], knots: tuple[Knots, ...], foreseen: float = 0.0
    ) -> None:
        self._process = process
        self._times = times
        self.ends = tuple(max(time, foreseen) for time in times)  # of the part of a path that is scored
        self._basis = basis = Basis(process.model)
        breaks = process.model.breaks()
        directions = [direction for some in knots for direction in some.directions]
        moved = np.eye(basis.size)[[basis.level_of[some.curve] for some in knots for _ in some.directions]]
        lines = np.array([_multiples(direction, breaks) for direction in directions])
        self._lines = lines[:, :, None] * moved[:, None, :, None]  # value, piece, part, 2

        # The derivatives of the levels and of β times them, (times, values, parts), just before t = 0 and at the times.
        self._of_levels = {}
        for before, t in ((True, np.zeros(1)), (False, np.array(times))):
            plain = np.transpose([direction(t, before) for direction in directions])[..., None] * moved
            levels = basis.levels(t, before)[:, None]
            bath = basis.bath[0]
            beta = basis.betas(levels @ bath)
            by_bath = basis.beta_derivatives(levels @ bath)[0]
            self._of_levels[before] = plain, beta[..., None] * plain + (by_bath * (plain @ bath))[..., None] * levels

    def score(self, sample: Sample) -> np.ndarray:
        """∂ ln P(path), up to a constant."""
        return self._of_jumps(sample, None, self.ends) + self.of_start(sample.starts)

    def of_start(self, starts: np.ndarray) -> np.ndarray:
        """That of the first configurations alone, as for one time."""
        start = self._process.start
        if not isinstance(start, Gibbs):
            return np.zeros((len(starts), 1, len(self._lines)))
        return -self._of_energy(starts[:, None], True, start.beta is None) * (1.0 if start.beta is None else start.beta)

    def explicit(self, sample: Sample, quantity: Quantity) -> np.ndarray:
        """∂X of a fixed path. A work is the change in energy less the heat."""
        tallied = self._of_jumps(sample, quantity, self._times)
        if not isinstance(quantity, Work):
            return tallied
        now = self._of_energy(sample.at(self._times, sample.states), False, quantity.reduced)
        then = self._of_energy(sample.starts[:, None], True, quantity.reduced)
        return now - then - tallied

    @cached_property
    def _energy(self) -> Terms:
        """With a column for each level."""
        lattice = self._process.lattice
        model = self._process.model
        placed = (place_terms(lattice, self._basis, model.energy, level, level) for level in range(self._basis.size))
        return lay_out_terms(lattice.size, [term for some in placed for term in some], model.unbounded)

    def _of_jumps(self, sample: Sample, quantity: Quantity | None, ends: tuple[float, ...]) -> np.ndarray:
        return np.tensordot(sample.at(ends, sample.slopes[quantity]), self._lines, ([2, 3, 4], [1, 2, 3]))

    def _of_energy(self, states: np.ndarray, before: bool, reduced: bool) -> np.ndarray:
        """∂E, or ∂(βE), of the start or of the configurations at the record times."""
        from hpcstoch.montecarlo.walker.paths import sums_of

        parts = sums_of(self._energy, self._basis.size, states)
        return np.einsum("ptc,tvc->ptv", parts, self._of_levels[before][reduced])
