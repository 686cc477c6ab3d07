"""The ratio of two partition functions by thermodynamic integration, on any lattice.

Between the weights e^L and e^{L + G}, d ln Z/ds is the mean of G under e^{L + sG}. It is sampled at Clenshaw and
Curtis's nodes. A change of phase on the way makes it steep, so that the rule on every second node disagrees. The way
can then be halved, again and again, since the chains are tested to pass between the phases.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Process
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.planning.protocol import Arrays, Rounds, Slice, Unit, together

_NODES = 9
_FIRST_CHAINS = 3  # at each node; the errors of all nodes are pooled
_MOST_GROWTH = 4.0  # of the chains in one round
_NOISE = 2.0  # the two rules may differ by so many errors of their difference by chance
_ONE_NODE = 0.8  # a node with this share of the variance lies on a change of phase
# These two decide only the time that a chain takes.
_SITES_PER_CHAIN = 10**6
_SECONDS_PER_SITE = 1e-7


@dataclass(frozen=True, eq=False)
class MeanGain(Unit):
    """One chain's `means` and `covariance` of the gain and its two control variates, in the start of the process."""

    process: Process
    gain: LocalSum
    seed: int
    number: int

    label = "partition function of the guided start"

    @property
    def draws(self) -> int:
        return int(np.clip(_SITES_PER_CHAIN // self.process.lattice.size, 32, 1024))

    @property
    def cost(self) -> float:
        return self.draws * self.process.lattice.size * _SECONDS_PER_SITE

    @property
    def memory(self) -> int:
        return 2**26 + (_NODES * 2000 + 4 * self.draws) * self.process.lattice.size

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.montecarlo.guided.kernels.surprises import add_surprises
        from hpcstoch.montecarlo.starts.draws import starts_of
        from hpcstoch.montecarlo.starts.weights import LogWeights
        from hpcstoch.montecarlo.walker.layout import lay_out_terms, place_terms
        from hpcstoch.montecarlo.walker.paths import sums_of
        from hpcstoch.operators.basis import Basis

        process = self.process
        starts = starts_of(process, self.seed)
        if not starts.prepare():
            return Slice({}, finished=False)
        stream = new_stream(self.seed, process, self.digest)
        drawn = starts.draw(self.draws, stream, starts.begin(stream))
        gain = place_terms(process.lattice, Basis(process.model), self.gain, 0, 1)
        terms = lay_out_terms(process.lattice.size, [*LogWeights(process).placed, *gain])
        surprises = np.zeros((self.draws, 2))
        add_surprises(terms, drawn, np.empty((2, process.model.d)), surprises)
        readings = np.column_stack([sums_of(terms, 2, drawn)[:, 1], surprises])
        result = {"means": readings.mean(axis=0), "covariance": np.cov(readings.T)}
        return Slice(result | {"doubtful": np.array(starts.doubtful)}, finished=True)


def integrated(
    on_the_way: Callable[[float], Process],
    gain: LocalSum,
    seed: int,
    aim: float,
    most_seconds: float,
    halvings: int = 0,
) -> Rounds[tuple[float, float] | None]:
    """ln Z(1)/Z(0) and its error. None if it is not smooth, or if reaching the `aim` would take longer than allowed."""
    processes = [on_the_way(float(share)) for share in _nodes(_NODES)]
    weights = _weights(_NODES)
    disagreement = weights.copy()
    disagreement[::2] -= _weights(_NODES // 2 + 1)
    chains = _FIRST_CHAINS
    while True:
        units = [MeanGain(process, gain, seed, number) for process in processes for number in range(chains)]
        results = yield units
        if any(result["doubtful"] for result in results):
            return None
        means = np.array([_controlled(results[node * chains : (node + 1) * chains]) for node in range(_NODES)])
        variances = means.var(axis=1, ddof=1) / chains
        error = math.sqrt(weights**2 @ variances)
        roughness = abs(disagreement @ means.mean(axis=1)) - _NOISE * math.sqrt(disagreement**2 @ variances)
        shortfall = (error / aim) ** 2
        on_a_change = shortfall > 1 and (weights**2 * variances).max() > _ONE_NODE * error**2
        if halvings and (roughness > aim or on_a_change):
            return (yield from _in_halves(on_the_way, gain, seed, aim, most_seconds, halvings - 1))
        if roughness > aim or shortfall * sum(unit.cost for unit in units) > most_seconds:
            return None
        if shortfall <= 1:
            return float(weights @ means.mean(axis=1)), math.hypot(error, max(roughness, 0.0))
        chains = math.ceil(chains * min(1.1 * shortfall, _MOST_GROWTH))


def _in_halves(
    on_the_way: Callable[[float], Process], gain: LocalSum, seed: int, aim: float, most_seconds: float, halvings: int
) -> Rounds[tuple[float, float] | None]:
    half_gain = gain.mapped(lambda strength: strength.scaled(0.5))
    ways = (lambda share: on_the_way(share / 2), lambda share: on_the_way((1 + share) / 2))
    halves = (integrated(way, half_gain, seed, aim / math.sqrt(2), most_seconds, halvings) for way in ways)
    first, second = yield from together(halves)
    if first is None or second is None:
        return None
    return first[0] + second[0], math.hypot(first[1], second[1])


def _controlled(results: Sequence[Arrays]) -> np.ndarray:
    """Each chain's mean gain, less what its control variates explain."""
    covariance = np.mean([result["covariance"] for result in results], axis=0)
    slopes = np.linalg.lstsq(covariance[1:, 1:], covariance[1:, 0], rcond=1e-8)[0]
    means = np.array([result["means"] for result in results])
    return np.asarray(means[:, 0] - means[:, 1:] @ slopes)


def _nodes(count: int) -> np.ndarray:
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


def _weights(count: int) -> np.ndarray:
    """Those with which the nodes integrate every polynomial of a lower degree exactly."""
    legendre = np.polynomial.legendre.legvander(2 * _nodes(count) - 1, count - 1)
    return np.linalg.solve(legendre.T, np.eye(count)[0])
