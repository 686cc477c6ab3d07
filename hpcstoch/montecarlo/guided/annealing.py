"""Bringing starts from one distribution to another, by a Markov chain and weights."""

import numpy as np

from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.montecarlo.guided.guide import Guide
from hpcstoch.montecarlo.guided.kernels import sweeps
from hpcstoch.montecarlo.guided.kernels.memory import fill_keys
from hpcstoch.montecarlo.guided.kernels.tables import Sweeps
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.montecarlo.guided.resampling import resample


def start_weights(layout: Layout, process: Process) -> tuple[np.ndarray, np.ndarray]:
    """A start's log weights as a vector, and a factor for each site and state, which may be zero."""
    if isinstance(process.start, Product):
        return np.zeros(layout.features.size), np.array(process.start.probabilities, float, order="C")
    assert isinstance(process.start, Gibbs)
    return -layout.features.vector(process.start_energy()), np.ones((1, layout.model.d))


class Chains:
    """One for each row of `states`, which they change in place."""

    def __init__(self, layout: Layout, states: np.ndarray, odds: np.ndarray, stream: np.ndarray) -> None:
        self._layout = layout
        self._odds = odds
        self._stream = stream
        self.states = states
        self._keys = np.empty(states.shape, np.uint64)
        fill_keys(layout.site_keys, states, self._keys)

    def sweep(
        self, times: int, weight: np.ndarray, phi: np.ndarray, summed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Under e^{weight + φ}. Returns the vector `summed` in each configuration, and its n."""
        layout = self._layout
        terms = layout.features.terms
        low = float(layout.coordinate.low) if layout.coordinate else 0.0
        phi = layout.on_all_values(phi)
        chain = Sweeps(
            keys=layout.site_keys,
            memory=layout.site_memory,
            weight=terms._replace(tables=np.array(weight, float)),
            summed=terms._replace(tables=np.array(summed, float)),
            coordinate=terms._replace(tables=layout.coordinate_vector),
            low=low,
            phi=phi,
            odds=self._odds,
            swaps=layout.process.start.numbers is not None,
            field=np.zeros((1, layout.model.d)),
        )
        readings = np.empty((len(self.states), 2))
        sweeps.sweep(chain, self.states, self._keys, times, self._stream, readings)
        return readings[:, 0], np.floor(readings[:, 1] - low + 0.5).astype(int).clip(0, len(phi) - 1)

    def read(self, vector: np.ndarray, phi: np.ndarray) -> np.ndarray:
        """A vector plus φ, in each configuration."""
        summed, n = self.sweep(0, vector, phi, vector)
        return summed + self._layout.on_all_values(phi)[n]

    def sweep_at(self, share: float, base: np.ndarray, guide: Guide, known: np.ndarray) -> np.ndarray:
        """Once, under e^base times this power of ψ/e^known. Returns ln of that whole factor in each configuration."""
        theta, phi = guide.of_start
        rest = theta - known
        summed, n = self.sweep(1, base + share * rest, share * phi, rest)
        return summed + self._layout.on_all_values(phi)[n]

    def anneal(
        self,
        shares: np.ndarray,
        base: np.ndarray,
        guide: Guide,
        known: np.ndarray,
        ledger: np.ndarray,
        variance: np.ndarray,
    ) -> None:
        """One step from e^base to that times ψ/e^known: from the first of two powers of that factor to the second.

        `ledger` has ln of each chain's weight, and ln of the whole factor in its configuration.
        """
        before, after = shares
        if before == 0:
            theta, phi = guide.of_start
            ledger[:, 1] = self.read(theta - known, phi)
        logs = ledger[:, 0]
        logs += ledger[:, 1] * (after - before)
        resample(logs, np.zeros(len(logs)), variance, [ledger, self.states, self._keys], self._stream)
        ledger[:, 1] = self.sweep_at(after, base, guide, known)
