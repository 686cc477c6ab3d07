"""A unit's work is written as a *script*: a generator that yields stages of paths, and is sent how each turned out.

A script sees small summaries, and never the pools of configurations. So a unit that is resumed replays it from the log
of those summaries, and needs only the latest pools.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from hpcstoch.montecarlo.splitting.kernels.tables import TIME
from hpcstoch.montecarlo.splitting.routes import Sample

T = TypeVar("T")
ENDLESS = 1 << 62


def _nothing() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True)
class Stage:
    """The fields that are not explained here are those of RULES."""

    mode: int
    room: int  # for the configurations that it finds; TRIALS end when it is full. With none, the pool stays as it was
    sources: Sample | None = None  # by default, the pool
    direction: np.ndarray | None = None
    chances: np.ndarray = field(default_factory=_nothing)  # of each source
    weights: np.ndarray | None = None
    strata: np.ndarray = field(default_factory=_nothing)
    shown: int = 0  # how many of the configurations the script is to see
    sized: int = 0  # and of how many it wants the largest droplet
    traced: bool = False
    trials: int = ENDLESS
    attempts: int = ENDLESS
    patience: int = ENDLESS
    stride: int = 0
    forced: int = 0
    floor: float = -math.inf
    level: float = math.inf
    roulette: float = -math.inf
    horizon: float = math.inf
    burn_in: float = 0.0
    duration: float = math.inf
    haste: float = 0.0


@dataclass(frozen=True)
class Turnout:
    """The fields that are not explained here are those of `Work`. What it found is the next stage's pool."""

    progress: np.ndarray  # one record
    found: np.ndarray
    readings: np.ndarray  # (found, readings)
    features: np.ndarray  # (found, …): the readings but the time, ln of the total rate, and the number in each state
    stands_for: np.ndarray  # (found,): how many were offered for each that is kept
    states: np.ndarray  # (shown, sites): the first of those found; if a path is stuck, that one
    sizes: np.ndarray  # (sized,); empty if the route has no droplets
    stuck: np.ndarray  # (0 or 1, readings)
    tries: np.ndarray
    highest: np.ndarray
    outcomes: np.ndarray
    arrived: np.ndarray
    lost: np.ndarray
    journal: np.ndarray

    @property
    def trials(self) -> int:
        return int(self.progress["trials"][0])

    @property
    def attempts(self) -> int:
        return int(self.progress["attempts"][0])

    @property
    def times(self) -> np.ndarray:
        return self.readings[:, TIME]


Script = Generator[Stage, Turnout, T]


class StuckError(Exception):
    """A path waits where no place is known. The unit ends, and says where."""

    def __init__(self, turnout: Turnout) -> None:
        self.turnout = turnout


def run(stage: Stage) -> Script[Turnout]:
    turnout = yield stage
    if len(turnout.stuck):
        raise StuckError(turnout)
    return turnout
