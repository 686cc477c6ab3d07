"""What the search tells the methods."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.planning.protocol import Arrays


def overlap_with(configuration: np.ndarray, d: int, sites: np.ndarray | None = None) -> LocalSum:
    """The number of sites, among those given, that agree with a configuration."""
    tables = (np.asarray(configuration)[:, None] == np.arange(d)).astype(float)
    if sites is not None:
        tables *= np.isin(np.arange(len(tables)), sites)[:, None]
    return LocalSum.of_sites(tables)


@dataclass(frozen=True, eq=False)
class Phase(Content):
    """Where a part of the lattice stays while typical paths, or some of them, are elsewhere: at `home`.

    For occupation numbers, configurations are rounded means, marginals are mean numbers, and the overlap adds the
    numbers that are higher than at home and subtracts those that are lower.
    """

    sites: np.ndarray  # whose lasting marginals differ from those at home
    scores: np.ndarray  # (all sites, d): what each state of each site adds to the overlap
    marginals: np.ndarray  # (len(sites), d)
    reference: np.ndarray  # on its sites, the states that are most enriched; elsewhere as `home`
    home: np.ndarray
    examples: np.ndarray  # (n, all sites): configurations in it that the rules can reach
    usual: float  # the mean overlap at home
    usual_spread: float  # and its standard deviation
    level: float  # the same two inside the phase
    spread: float
    time: float  # it lasts under the parameters of this time
    share: float  # of the typical paths that are in it then
    log_lifetime: float = math.nan  # roughly, until a path is home or has met the event; inf if it never is
    lifetime_is_bound: bool = False  # the lifetime is at least that
    log_effect: float = 0.0  # roughly, ln of the factor by which being in it raises a path's weight

    @cached_property
    def overlap(self) -> LocalSum:
        return LocalSum.of_sites(self.scores)

    @property
    def border(self) -> float:
        """The overlap that parts it from home."""
        return (self.usual + self.level) / 2

    @property
    def goal(self) -> float:
        """The overlap at which a path has entered it."""
        return max(math.floor(self.level - self.spread), self.border)

    def overlaps(self, configurations: np.ndarray) -> np.ndarray:
        """From (…, sites) to (…)."""
        states = configurations[..., self.sites].astype(np.int64)
        scores = self.scores[self.sites]
        if self.marginals.shape[1] == 1:
            return states @ scores[:, 1]
        return scores[np.arange(len(scores)), states].sum(axis=-1)


def to_arrays(phases: Sequence[Phase]) -> Arrays:
    arrays = {"count": np.array(len(phases))}
    for index, phase in enumerate(phases):
        for field in dataclasses.fields(phase):
            arrays[f"{index}.{field.name}"] = np.asarray(getattr(phase, field.name))
    return arrays


def from_arrays(arrays: Arrays) -> list[Phase]:
    phases = []
    for index in range(int(arrays["count"])):
        stored = (arrays[f"{index}.{field.name}"] for field in dataclasses.fields(Phase))
        phases.append(Phase(*(array if array.ndim else array.item() for array in stored)))  # type: ignore[arg-type]
    return phases
