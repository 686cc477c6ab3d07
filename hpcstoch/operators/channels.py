"""Channels: the classes of jumps that have the same rate, and add the same to a count, at all times."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.model.model import COLDEST, Bath
from hpcstoch.model.rule import accepted
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.neighbourhoods import ROUNDING

_KINK_SAMPLES = 64  # pieces between two breaks in which a sum of several curves is taken to be monotonic
_MOST_KINK_TESTS = 5 * 10**7  # signs of ΔE that are found at once, which fit in half a gigabyte


@dataclass(frozen=True)
class Channels:
    """Each array has a row for each channel. Those that are driven are multiples of the levels, (channels, levels)."""

    basis: Basis
    glauber: np.ndarray
    metropolis: np.ndarray
    amplitude: np.ndarray  # times the constraint
    bath: np.ndarray
    uphill: np.ndarray  # ΔE − force; 0 without an acceptance
    fixed: np.ndarray  # the constant part of the increment
    heat: np.ndarray  # ΔE, where the heat is counted
    entropy: np.ndarray  # whether that is counted
    forth: np.ndarray
    back: np.ndarray

    def rates(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's rate, and what a jump through it adds to X, for levels (…, size); both (…, channels)."""
        rates = np.maximum(levels @ self.amplitude.T, 0.0)
        increments = self.fixed + self._energies(levels, self.heat)
        if self.uphill.any() or self.glauber.any():
            exponents = self.basis.betas(levels @ self.bath.T) * self.barriers(levels)
            rates = rates * self._acceptances(exponents)
            increments = increments - np.where(self.entropy, exponents, 0.0)
        if self.entropy.any():
            forth, back = levels @ self.forth.T, levels @ self.back.T
            both = (forth > 0) & (back > 0)
            increments = increments + np.log(np.where(both, forth, 1.0) / np.where(both, back, 1.0))
        return rates, increments

    def barriers(self, levels: np.ndarray) -> np.ndarray:
        """Each channel's ΔE − force, (…, channels)."""
        return self._energies(levels, self.uphill)

    def derivatives(self, levels: np.ndarray, level: int) -> tuple[np.ndarray, np.ndarray]:
        """Those of `rates` by one of the levels. A sudden step of a rate at T = 0 is left out."""
        bath = levels @ self.bath.T
        beta = self.basis.betas(bath)
        barriers = self.barriers(levels)
        acceptances = self._acceptances(beta * barriers)
        by_beta = self.basis.beta_derivatives(bath)[0] * self.bath[:, level] * barriers
        of_exponents = beta * self.uphill[:, level] + by_beta
        # −∂ ln(acceptance)/∂(β·barrier)
        falling = np.where(self.glauber, accepted("glauber", -beta * barriers), np.heaviside(barriers, 0.5))
        falling = falling * (beta < COLDEST / 2)
        amplitudes = np.maximum(levels @ self.amplitude.T, 0.0)
        rates = acceptances * (self.amplitude[:, level] - amplitudes * falling * of_exponents)
        increments = self.heat[:, level] - np.where(self.entropy, of_exponents, 0.0)
        if self.entropy.any():
            forth, back = levels @ self.forth.T, levels @ self.back.T
            with np.errstate(divide="ignore", invalid="ignore"):
                increments += np.where(forth * back > 0, self.forth[:, level] / forth - self.back[:, level] / back, 0.0)
        return rates, increments

    def kinks(self, end: float, most: float) -> np.ndarray | None:
        """The times before `end` at which a rate is not smooth, though the drive is; None if there are over `most`.

        That is where a jump turns from uphill to downhill, under Metropolis's rule or at zero temperature.
        """
        model = self.basis.model
        barriers = self.uphill[(self.metropolis | model.freezes) & self.uphill[:, 1:].any(axis=1)]
        if not len(barriers):
            return np.empty(0)
        leading = np.take_along_axis(barriers, 1 + np.abs(barriers[:, 1:]).argmax(axis=1, keepdims=True), axis=1)
        barriers = barriers[np.unique((barriers / leading).round(12) + 0.0, axis=0, return_index=True)[1]]
        breaks = model.breaks()
        breaks = breaks[: np.searchsorted(breaks, end) + 1]
        pieces = 1 if self.basis.size == 2 else _KINK_SAMPLES
        if most < np.inf and len(barriers) * len(breaks) * pieces > _MOST_KINK_TESTS:
            return None
        grid = np.linspace(breaks[:-1], np.nextafter(breaks[1:], 0), pieces + 1, axis=1)
        uphill = self.basis.levels(grid) @ barriers.T > 0
        piece, sample, channel = np.nonzero(uphill[:, 1:] != uphill[:, :-1])
        if len(piece) > most:
            return None
        low, high = grid[piece, sample], grid[piece, sample + 1]
        at_low = uphill[piece, sample, channel]
        for _ in range(52):  # the bits of a double
            middle = (low + high) / 2
            same = ((self.basis.levels(middle) * barriers[channel]).sum(axis=1) > 0) == at_low
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        return np.unique(high[high < end])

    def _acceptances(self, exponents: np.ndarray) -> np.ndarray:
        """Metropolis's factor is 1 where there is no acceptance, since the exponent is then 0."""
        if self.glauber.all() or not self.glauber.any():
            return accepted("glauber" if self.glauber.any() else "metropolis", exponents)
        return np.where(self.glauber, accepted("glauber", exponents), accepted("metropolis", exponents))

    def _energies(self, levels: np.ndarray, parts: np.ndarray) -> np.ndarray:
        energies = levels @ parts.T
        if isinstance(self.basis.model.beta, Bath):  # at T = 0, the rounding of a ΔE of 0 would decide its rate
            energies[np.abs(energies) <= ROUNDING * (np.abs(levels) @ np.abs(parts.T))] = 0.0
        return energies
