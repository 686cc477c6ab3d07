"""The frame in which a distribution is truncated.

The result is Σ L·Q, where L(z, t) is the weight that the rest of the evolution and the observable give to z. Plain
truncation keeps what is large in Q, which need not be what L asks for. So the state that is evolved is F·Q, with
F = √(L/Q): then both it and its partner L/F are √(L·Q), and what truncation drops is nearly orthogonal to the
partner. Any F gives the same result at large χ. This one needs only rough L and Q, from the pair approximation.

Where phases compete, that approximation can misjudge one of them by e^N, and no practical χ then keeps it. So the
estimate has several origins to choose from, and `branches` compares them.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Final, Literal, NamedTuple

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.observables.evolution import Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays


@dataclass(frozen=True, eq=False)
class Guess(Content):
    """The origin of one pass each way in time, from the guess that the lattice stays in this configuration."""

    configuration: np.ndarray  # (sites,)

    def on(self, sites: int) -> np.ndarray:
        """A shorter chain takes the two ends."""
        return np.delete(self.configuration, slice(sites // 2, len(self.configuration) - sites + sites // 2))


SELF_CONSISTENT: Final = "self-consistent"  # the pair approximation, iterated from the start
PLAIN: Final = "plain"  # no estimate, which is plain truncation
REVERSED: Final = "reversed"  # Q is the steady state and L its inverse; the evolution then runs backwards
Origin = Literal["self-consistent", "plain", "reversed"] | Guess


@dataclass(frozen=True, eq=False)
class Frame(Content):
    """The frame F = L^exponent / Q^(1 − exponent) for this probe of this real tilt; ½ is the balance."""

    tilt: PathWeight
    probe: Probe
    exponent: float = 0.5
    origin: Origin = SELF_CONSISTENT


def is_untilted(frame: Frame | None) -> bool:
    """Whether the frame aims at typical paths, so that L = 1."""
    return frame is not None and frame.origin != PLAIN and (frame.tilt, frame.probe) == (PathWeight(), Probe())


@dataclass(frozen=True, eq=False)
class RoughWeights:
    """ln L and ln Q as bands, in the middle of each of some coarse steps. Segment i has those from first[i] on."""

    edges: np.ndarray
    first: np.ndarray
    log_l: np.ndarray
    log_q: np.ndarray

    @cached_property
    def fingerprint(self) -> int:
        """Tells estimates apart within one process."""
        return hash(tuple(getattr(self, field.name).tobytes() for field in fields(self)))

    def moments(self, times: np.ndarray) -> np.ndarray:
        """The coarse step of each time, in quarters. The frame changes when this does, and never across a break."""
        segment = np.searchsorted(self.edges, times, side="right").clip(1, len(self.edges) - 1) - 1
        moment = np.interp(times, self.edges, self.first) - 0.5
        moment = moment.clip(self.first[segment], self.first[segment + 1] - 1)
        return np.round(4 * moment + 1e-6) / 4  # many lie half way, where rounding must not decide


class FrameBands(NamedTuple):
    """A frame written out. It gives a stored state its meaning, and its last bits depend on the processor, so it is
    stored with that state."""

    estimate: RoughWeights
    exponent: float

    def bands(self, moments: np.ndarray) -> np.ndarray:
        """ln F at each moment."""
        steps, index = np.unique([np.floor(moments).astype(int), np.ceil(moments).astype(int)], return_inverse=True)
        logs = self.exponent * self.estimate.log_l[steps].astype(float)
        logs -= (1 - self.exponent) * self.estimate.log_q[steps]
        at_floor, at_ceiling = logs[index.reshape(2, -1)]
        part = (moments % 1)[:, None, None, None]
        return (1 - part) * at_floor + part * at_ceiling

    def saved(self) -> Arrays:
        own = {f"frame.{field.name}": getattr(self.estimate, field.name) for field in fields(RoughWeights)}
        return own | {"frame.exponent": np.array(self.exponent)}

    @classmethod
    def restored(cls, arrays: Arrays) -> "FrameBands | None":
        if "frame.exponent" not in arrays:
            return None
        estimate = RoughWeights(*(arrays[f"frame.{field.name}"] for field in fields(RoughWeights)))
        return cls(estimate, float(arrays["frame.exponent"]))
