"""The interfaces of a route, and how much work goes into each stage."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.planning.protocol import Arrays


@dataclass(frozen=True, eq=False)
class Ladder(Content):
    """Trunks fill pool 0 at the first level. Trials from pool s fill the next, and those from the last can only arrive.

    With no levels the event is common, and the trunks are plain paths. The estimate is unbiased for any ladder.
    """

    direction: np.ndarray  # the coordinate, as a linear form in the readings
    floor: float
    levels: np.ndarray
    roulettes: np.ndarray  # (levels,): where most of the trials from each pool are given up
    cold: bool  # whether it takes rare jumps to rise, which paths then favour in their first steps
    twists: np.ndarray  # (levels, 3, features): the slopes of ln committor in each pool, and the range they hold in
    trunks: int
    rooms: np.ndarray  # (levels + 1,): of each pool, and lastly for the arrivals
    most_trials: np.ndarray  # (levels,)

    def arrays(self) -> Arrays:
        return {field.name: np.asarray(getattr(self, field.name)) for field in dataclasses.fields(self)}

    @classmethod
    def of(cls, arrays: Arrays) -> "Ladder":
        stored = (np.array(arrays[field.name]) for field in dataclasses.fields(cls))
        return cls(*(array if array.ndim else array.item() for array in stored))  # type: ignore[arg-type]
