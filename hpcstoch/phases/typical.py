"""A few plain paths, against which a phase is told apart."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.model.pieces import coupled_places, graph_of, pieces_of
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Event
from hpcstoch.montecarlo.pace import update_time
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.phases.candidates import grow_candidates
from hpcstoch.phases.moments import moments
from hpcstoch.phases.stepwise import Steps
from hpcstoch.phases.walks import Walks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_STRETCHES = 8  # of equal length, at whose ends the paths are read
_FEW_CRYSTALS = 4  # besides one for each state
_LONG = 256  # updates that stand for an infinite time
_LEAST_UPDATES = 32  # that a path is given, whatever it costs
_SITES = 1 << 14  # of all paths together, within the next two limits
_FEWEST_PATHS = 8  # half of them choose a phase's sites, and the other half test it
_MOST_PATHS = 32
_JUMPS_PER_MOLECULE = 4  # in an update: a molecule is born and dies, and fast reactions get as much again


@dataclass(frozen=True)
class Typical:
    process: Process
    end: float
    dynamics: Dynamics
    update: float  # a time in which each site, or each molecule, jumps about once
    times: np.ndarray  # evenly spaced, from 0 to the end or to what stands for it
    states: np.ndarray  # (paths, times, sites)
    at_moments: dict[float, np.ndarray]  # for each time at which the model is held, (paths, sites)

    @property
    def starts(self) -> np.ndarray:
        return self.states[:, 0]

    @property
    def driven(self) -> bool:
        """Whether the parameters change before the end, a sudden change at the very end aside."""
        return len(self.at_moments) > 1

    @cached_property
    def crystals(self) -> np.ndarray:
        return grow_candidates(self.process, self.end, most=self.process.model.d + _FEW_CRYSTALS)

    @cached_property
    def graph(self) -> "csr_array":
        return graph_of(self.process.lattice.size, coupled_places(self.process.lattice, self.process.model))

    @cached_property
    def pieces(self) -> np.ndarray:
        return pieces_of(self.graph)


def typical_count(size: int) -> int:
    return int(np.clip(_SITES // size // 2 * 2, _FEWEST_PATHS, _MOST_PATHS))


def follow_typical(
    walks: Walks, process: Process, starts: np.ndarray, end: float, effort: float, until: Event | None = None
) -> Steps[Typical]:
    """A path that would cost more than its share of `effort` stands still from then on.

    One that meets the event stays where it was last read, so that the typical paths show where they wait.
    """
    model = process.model
    dynamics = Dynamics(process.lattice, model)
    held_at = moments(model, end)
    update = update_time(process)
    if model.unbounded:
        update = yield from _turnover_time(walks, process, starts, held_at[0])
    read_at = held_at
    asked = end
    if end == math.inf:
        end = max(held_at[0] + _LONG * update, model.period or 0.0)
        read_at = held_at if model.period else [end]
    grid = np.linspace(0, end, _STRETCHES + 1)
    times = np.unique([*grid, *read_at])
    most_attempts = int(max(effort / len(starts), _LEAST_UPDATES * process.lattice.size))
    watching = dynamics if until is None else Dynamics(process.lattice, model, events=[until])
    paths = yield from walks.run(watching, starts, times, stopping=True, most_attempts=most_attempts)
    last = times.searchsorted(paths.passage.min(axis=1, initial=math.inf)) - 1
    readings = np.minimum(np.arange(len(times)), last.clip(min=0)[:, None])
    states = paths.states[np.arange(len(starts))[:, None], readings]
    at_moments = {moment: states[:, times.searchsorted(time)] for moment, time in zip(held_at, read_at, strict=True)}
    return Typical(process, asked, dynamics, update, grid, states[:, times.searchsorted(grid)], at_moments)


def _turnover_time(walks: Walks, process: Process, starts: np.ndarray, moment: float) -> Steps[float]:
    """The rules put no bound on the rates of reactions, so the time is measured, once the numbers have grown."""
    dynamics = Dynamics(process.lattice, process.model.held(moment))
    update = update_time(process)
    states = starts[:_FEWEST_PATHS]
    for updates in (8, 8, 2):
        jumps = int(_JUMPS_PER_MOLECULE * updates * (states.sum(axis=1).mean() + process.lattice.size))
        paths = yield from walks.run(dynamics, states, [math.inf], most_attempts=min(jumps, 10**6))
        if not np.median(paths.ended) < math.inf:
            break
        update = float(np.median(paths.ended)) / updates
        states = paths.states[:, 0]
    return update
