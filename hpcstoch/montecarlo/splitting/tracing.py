"""Whole reactive paths, and critical configurations."""

import math
from dataclasses import replace

import numpy as np

from hpcstoch.montecarlo.splitting.climb import Climb, climb_ladder
from hpcstoch.montecarlo.splitting.kernels.tables import TRIALS
from hpcstoch.montecarlo.splitting.ladder import Ladder
from hpcstoch.montecarlo.splitting.sampler import Sampler
from hpcstoch.montecarlo.splitting.stages import Script, run
from hpcstoch.montecarlo.streams import numpy_generator
from hpcstoch.planning.protocol import BULK, Arrays

FRAMES = 101
_MOST_CLIMBS = 100


def lineage(climb: Climb, stream: np.ndarray) -> list[int]:
    """The members of pools 0, 1, … that lead to one arrival, drawn by weight. Empty if no trial has arrived in time."""
    horizon = climb.sampler.route.times[-1]
    arrivals = [
        (number, member, pool.log_scale + math.log(pool.weights[member]))
        for number, pool in enumerate(climb.generations)
        for member in np.flatnonzero(~pool.climbing & (pool.weights > 0) & (pool.turnout.times <= horizon))
    ]
    if not arrivals:
        return []
    logs = np.array([log for _, _, log in arrivals])
    last, member, _ = arrivals[np.argmax(logs + numpy_generator(stream).gumbel(size=len(logs)))]
    members = [int(member)]
    for pool in climb.generations[last:0:-1]:
        members.insert(0, int(pool.turnout.found["parent"][members[0]]))
    return members


def trace(sampler: Sampler, ladder: Ladder, stream: np.ndarray) -> Script[Arrays]:
    """One path from its last rise to its arrival, at evenly spaced times. For a common event, from the source."""
    for _ in range(_MOST_CLIMBS):
        if len(ladder.levels):
            climb = yield from climb_ladder(sampler, ladder, stream, traced=True)
            if members := lineage(climb, stream):
                first, *later = (pool.turnout for pool in climb.generations)
                legs = list(zip(later, members[1:], strict=False))
                start, since = first.states[members[0]], first.times[members[0]]
                break
        else:
            climb = Climb(sampler, ladder.direction, -math.inf)
            stage = replace(climb.trunk(TRIALS, 1, 64, stream), burn_in=0.0, duration=math.inf, traced=True)
            turnout = yield from run(stage)
            if len(turnout.found) and stage.sources is not None:
                legs = [(turnout, 0)]
                parent = turnout.found["parent"][0]
                start, since = stage.sources.states[parent], stage.sources.times[parent]
                break
    else:
        return {}
    spans = (slice(turnout.found["journal_start"][k], turnout.found["journal_stop"][k]) for turnout, k in legs)
    journal = np.concatenate([turnout.journal[span] for (turnout, _), span in zip(legs, spans, strict=True)])
    times = np.linspace(since, legs[-1][0].times[legs[-1][1]], FRAMES)
    frames = np.empty((FRAMES, len(start)), sampler.dynamics.dtype)
    states = start.copy()
    for frame, changes in enumerate(np.split(journal, np.searchsorted(journal["time"], times, side="right"))[:-1]):
        sites, latest = np.unique(changes["site"][::-1], return_index=True)
        states[sites] = changes["state"][::-1][latest]
        frames[frame] = states
    return {BULK + "states": frames[None], BULK + "times": times[None], "found": np.array(True)}
