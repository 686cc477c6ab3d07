"""What is known of a batch of paths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.model.quantities import MAGNETIZATION, Event, Quantity


@dataclass(frozen=True)
class Sample:
    """Unless noted, arrays have the leading axes (paths, times). Before and after its leg, a path stands still."""

    times: np.ndarray  # (times,)
    starts: np.ndarray  # (paths, sites)
    ended: np.ndarray  # (paths,): the time at which each leg ended
    occupation: np.ndarray  # (..., d): how many sites are in each state
    magnetization: np.ndarray
    states: np.ndarray  # (..., sites); no paths unless asked for
    quantities: dict[Quantity, np.ndarray]  # what has added up within the leg
    passage: dict[Event, np.ndarray]  # the time at which the event first happened; infinite until it has
    marks: dict[Event, np.ndarray]  # (..., sites): where the like of a local event has happened
    slopes: dict[Quantity | None, np.ndarray]  # (..., pieces, parts, 2), as in `Walker`; None is for ln P(path)
    jumps: int  # in all paths together

    def at(self, times: Sequence[float], array: np.ndarray) -> np.ndarray:
        """One of its arrays, at some of its times."""
        return array if len(times) == len(self.times) else array[:, np.searchsorted(self.times, times)]

    def values(self, quantity: Quantity | None, times: Sequence[float]) -> np.ndarray:
        """X, or M if the quantity is None."""
        return self.at(
            times, self.magnetization if quantity is None or quantity == MAGNETIZATION else self.quantities[quantity]
        )

    def followed_by(self, later: "Sample") -> "Sample":
        """Each path with its next leg, which begins when this one ends. Both must hold states, and neither slopes."""
        begun = self.times >= self.ended[:, None]
        return replace(
            later,
            starts=self.starts,
            occupation=np.where(begun[..., None], later.occupation, self.occupation),
            magnetization=np.where(begun, later.magnetization, self.magnetization),
            states=np.where(begun[..., None], later.states, self.states),
            quantities={quantity: x + later.quantities[quantity] for quantity, x in self.quantities.items()},
            passage={event: np.minimum(t, later.passage[event]) for event, t in self.passage.items()},
            marks={event: met | (later.marks[event] & begun[..., None]) for event, met in self.marks.items()},
            jumps=self.jumps + later.jumps,
        )
