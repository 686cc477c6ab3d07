"""The derivatives of θ and of the rate x by any number of the model's constants, from one set of vectors.

∂θ = ⟨l|∂L|r⟩/⟨l|r⟩, which is a sum of local means: the flow through each coefficient of L. Since x = −θ′(s), its
derivatives need the same means with the vectors' own derivatives by s, which a search for x has anyway. At s = 0 that
is the left one alone, and it is the backward solution.
"""

import numpy as np

from hpcstoch.model.drive import Knots
from hpcstoch.model.placed import PlacedSum
from hpcstoch.model.quantities import Count, Integral
from hpcstoch.operators.terms import Generator
from hpcstoch.tensor.dmrg.flows import Flows
from hpcstoch.tensor.dmrg.network import Network
from hpcstoch.tensor.dmrg.search import Varied


class Derivatives:
    def __init__(self, varied: Varied, quantity: Count | Integral, s: float, gauge: PlacedSum) -> None:
        generator = Generator(varied.process.lattice, varied.process.model, quantity)
        jacobian, by_s = _jacobians(generator, varied.knots, s)
        # What multiplies the flows, and their derivatives by s.
        self._of_flows = varied.of_theta * jacobian - varied.of_rate * by_s
        self._of_slopes = -varied.of_rate * jacobian
        matters = self._of_flows.any(axis=0) | self._of_slopes.any(axis=0)
        self._flows = Flows(generator, gauge, matters)

    def __call__(self, network: Network) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives, and the size of the terms that each is a sum of. A sweep must just have ended."""
        left, right = network.vector(-1), network.vector(0)
        flows, overlap = self._flows.totals(left, right)
        flows /= overlap
        derivatives = self._of_flows @ flows
        sizes = np.abs(self._of_flows) @ np.abs(flows)
        if self._of_slopes.any():
            for side, pair in ((-1, (network.vector(-1, 1), right)), (0, (left, network.vector(0, 1)))):
                if length := np.linalg.norm(network.vectors[side, 1]):
                    changed, of_overlap = self._flows.totals(*pair)
                    derivatives += self._of_slopes @ (changed - of_overlap * flows) / overlap
                    sizes += np.abs(self._of_slopes) @ np.abs(flows) * length
        return derivatives, sizes


def _jacobians(generator: Generator, knots: tuple[Knots, ...], s: float) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of the final coefficients by the knots' values, (values, coefficients), and theirs by s."""
    basis = generator.basis
    end = generator.model.breaks()[-1]
    levels = basis.levels(end)
    varied = np.array([basis.level_of[some.curve] for some in knots for _ in some.directions])
    directions = np.array([[direction(end)] for some in knots for direction in some.directions])
    rates, increments = generator.rates(levels)
    of_rates, of_increments = np.transpose([generator.rate_derivatives(levels, level) for level in varied], (1, 0, 2))
    tilts = np.where((of_rates == 0) & (rates == 0), 0.0, np.exp(-s * increments))
    of_arrivals = tilts * (of_rates - s * rates * of_increments)
    of_integrand = np.eye(1 + basis.size)[1 + varied] * isinstance(generator.quantity, Integral)
    jacobian = np.hstack([of_rates, of_arrivals, -s * of_integrand])
    by_s = np.hstack([0 * of_rates, -increments * of_arrivals - tilts * rates * of_increments, -of_integrand])
    return directions * jacobian, directions * by_s
