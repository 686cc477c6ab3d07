"""What is known of a batch of paths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.model.quantities import Event, PathQuantity, Persistent, Quantity


@dataclass(frozen=True)
class Followed:
    """What must be followed along a path."""

    quantities: tuple[Quantity, ...] = ()
    events: tuple[Event, ...] = ()
    marked: tuple[Event, ...] = ()  # events of one site whose like is watched for at every site
    times: tuple[float, ...] = ()  # besides the record times
    states: bool = False
    scored: bool = False

    def __or__(self, other: "Followed") -> "Followed":
        return Followed(
            tuple(dict.fromkeys(self.quantities + other.quantities)),
            tuple(dict.fromkeys(self.events + other.events)),
            tuple(dict.fromkeys(self.marked + other.marked)),
            tuple(sorted({*self.times, *other.times})),
            self.states or other.states,
            self.scored or other.scored,
        )


@dataclass(frozen=True)
class Sample:
    """Unless noted, arrays have the leading axes (paths, times). Before and after its leg, a path stands still."""

    times: np.ndarray  # (times,)
    starts: np.ndarray  # (paths, sites)
    ended: np.ndarray  # (paths,): the time at which each leg ended
    states: np.ndarray  # (..., sites); no paths unless asked for
    quantities: dict[Quantity, np.ndarray]  # one that adds up along a path counts from the start of the leg
    passage: dict[Event, np.ndarray]  # (paths,): the time at which the event first happened; infinite if it has not
    marks: dict[Event, np.ndarray]  # (..., sites): where the like of an event of one site has happened
    slopes: dict[Quantity | None, np.ndarray]  # (..., pieces, levels, 2), as in `Scores`; None is for ln P(path)
    jumps: int  # in all paths together

    def at(self, times: Sequence[float], array: np.ndarray) -> np.ndarray:
        """One of its arrays, at some of its times."""
        index = np.searchsorted(self.times, times)
        return array if np.array_equal(index, np.arange(len(self.times))) else array[:, index]

    def values(self, quantity: Quantity, times: Sequence[float]) -> np.ndarray:
        return self.at(times, self.quantities[quantity])

    def followed_by(self, later: "Sample") -> "Sample":
        """Each path with its next leg, which begins when this one ends. Both must hold states.

        The number of persistent sites is then only an upper bound.
        """
        begun = self.times >= self.ended[:, None]
        quantities: dict[Quantity, np.ndarray] = {}
        for quantity, first in self.quantities.items():
            second = later.quantities[quantity]
            if isinstance(quantity, PathQuantity):
                quantities[quantity] = first + second
            else:
                quantities[quantity] = np.where(
                    begun, np.minimum(first, second) if quantity == Persistent() else second, first
                )
        return replace(
            later,
            starts=self.starts,
            states=np.where(begun[..., None], later.states, self.states),
            quantities=quantities,
            passage={event: np.minimum(t, later.passage[event]) for event, t in self.passage.items()},
            marks={event: met | (later.marks[event] & begun[..., None]) for event, met in self.marks.items()},
            slopes={quantity: first + later.slopes[quantity] for quantity, first in self.slopes.items()},
            jumps=self.jumps + later.jumps,
        )
