"""How fast the weighted paths of a chain forget along it, from their transfer matrix.

At each time the paths that make up a sum have the distribution L·Q. In the pair approximation that is a product of
positive matrices along the chain, in which a phase has its own eigenvalue, however rare it is on this chain.
Over n sites the product has rank one, up to (λ₂/λ₁)ⁿ, only once n is past every length at which phases cross.
"""

from dataclasses import dataclass

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.observables.evolution import Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays, Slice, Unit
from hpcstoch.tensor.tebd.layout import layout_for
from hpcstoch.tensor.tebd.line import line_for
from hpcstoch.tensor.tebd.pair_approximation import weights_between_steps
from hpcstoch.tensor.tebd.size import FRAME_NUMBERS

_SECONDS_PER_SITE = 1e-4


@dataclass(frozen=True, eq=False)
class TransferSpectrum(Unit):
    """Of an open chain of at least 4n sites, for the aim of a frame. Each result is the greatest of any time.

    coupling   ln of the largest cross ratio of the product over n sites: 0 for rank one, and about 4(λ₂/λ₁)ⁿ near it
    wall       the same over one site, which is about what an end of the chain can cost a phase
    gain       ln of the factor by which any state still gains on another over n sites, on the way in from an end
    drift      how much a local probability differs between the sites n, 2n and 3n, as it does when a front passes
    """

    process: Process
    tilt: PathWeight
    probe: Probe
    times: tuple[float, ...]
    n: int

    @property
    def label(self) -> str:
        return f"transfer spectrum of {self.n} sites"

    @property
    def cost(self) -> float:
        return _SECONDS_PER_SITE * self.process.lattice.size

    @property
    def memory(self) -> int:
        return 64 * FRAME_NUMBERS

    def advance(self, state: Arrays | None) -> Slice:
        layout = layout_for(self.process, self.tilt, [self.probe], self.probe)
        with np.errstate(all="ignore"):
            bands = weights_between_steps(self.process, layout, self.tilt, self.probe, self.times)
        terms = line_for(layout).along(bands)[:, : 4 * self.n]
        products = _products(terms.reshape(len(terms), 4, self.n, *terms.shape[2:]))

        from_left = [products[:, 0, 0]]
        from_right = [np.logaddexp.reduce(products[:, 3], axis=2)]
        for quarter in (1, 2):
            from_left.append(np.logaddexp.reduce(from_left[-1][:, :, None] + products[:, quarter], axis=1))
            from_right.insert(0, np.logaddexp.reduce(products[:, 3 - quarter] + from_right[0][:, None], axis=2))
        logs = np.add(from_left, from_right)
        probabilities = np.exp(logs - np.logaddexp.reduce(logs, axis=2, keepdims=True))
        found = {
            "coupling": _cross_ratio(products[:, 1:3]),
            "wall": _cross_ratio(terms[:, self.n : 3 * self.n]),
            "gain": np.ptp(from_left[2] - from_left[1], axis=1).max(),
            "drift": np.ptp(probabilities, axis=0).max(),
        }
        return Slice({name: np.array(value) for name, value in found.items()}, finished=True)


def _cross_ratio(logs: np.ndarray) -> float:
    return np.ptp(logs - logs[..., :1] - logs[..., :1, :], axis=(-2, -1)).max()


def _products(terms: np.ndarray) -> np.ndarray:
    """ln of the product of the transfer matrices, (…, states before, states after), from (…, sites, before, own)."""
    *outer, sites, memory, d = terms.shape
    with np.errstate(divide="ignore"):
        product = np.log(np.broadcast_to(np.eye(memory), (*outer, memory, memory)))
    for site in range(sites):
        extended = product[..., None] + terms[..., site, None, :, :]
        product = np.logaddexp.reduce(extended.reshape(*outer, memory, d, memory), axis=-2)  # the farthest site leaves
    return product
