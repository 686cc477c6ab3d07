"""A few weighted paths that stand for all the rare ones which are in a phase, up to a finite time."""

import math
from typing import NamedTuple

import numpy as np

from hpcstoch.phases.ascent import Entrances, Outcome
from hpcstoch.phases.chances import ways_in, with_lifetime
from hpcstoch.phases.phase import Phase
from hpcstoch.phases.stepwise import Steps
from hpcstoch.phases.typical import Typical
from hpcstoch.phases.walks import Walks

_STRATA = np.append(0, 0.5 ** np.arange(5, -1, -1))  # of the time at which paths set out; early ones matter most
_MARGIN = 2.0  # a climb's chance is a product of noisy factors, and so is more often too low than too high


class Arrived(NamedTuple):
    states: np.ndarray  # (n, sites)
    times: np.ndarray
    log_probability: np.ndarray  # that each stands for


def arrivals(
    walks: Walks, typical: Typical, phase: Phase, effort: float, floor: float, unknown: float, seen: float
) -> Steps[list[Arrived]]:
    """Paths that get there, and paths that are still there when the typical ones have left.

    The last three arguments are logarithms of chances. A climb ends at `floor`. One that ends before the top of the
    barrier is taken to lead all the way, at its chance so far but at most `unknown`. What is likelier than `seen` is
    left out.
    """
    found = []
    for climb in (yield from ways_in(walks, typical, phase, effort, floor)):
        top = climb.top
        if climb.outcome is Outcome.UPHILL:
            inside = phase.examples[np.arange(len(top)) % len(phase.examples)]
            top = Entrances(inside, top.times, top.began, min(top.log_probability, unknown))
        for entrances in (top, climb.summit):
            if climb.levels and entrances is not None and entrances.log_probability < seen:
                found.append(_spread(typical, entrances, climb.route.period))
    inside = (phase.overlaps(typical.states) >= phase.border).mean(axis=0) > 0.5
    if inside.any() and not inside[-1] and not typical.driven:
        phase = yield from with_lifetime(walks, typical, phase, effort)
        last = np.flatnonzero(inside)[-1]
        times = np.minimum(typical.times[last + 1 :], phase.time)
        logs = (typical.times[last] - times) * math.exp(-phase.log_lifetime)
        if (rare := logs < seen).any():
            found.append(Arrived(phase.examples[: rare.sum()], times[rare], logs[rare]))
    return found


def _spread(typical: Typical, entrances: Entrances, period: tuple[float, float] | None) -> Arrived:
    """A few of them, with the early and quick ones overrepresented, since a weight may grow with the time inside.

    They descend from few ancestors, so without a drive they are moved to cover the `period` that they stand for. The
    earliest then get the quickest way over, which errs on the safe side.
    """
    shares = np.diff(_STRATA)
    middles = _STRATA[:-1] + shares / 2
    moved = period is not None and not typical.driven
    order = np.argsort(entrances.times - entrances.began * moved, kind="stable")
    chosen = entrances[order[(middles * len(order)).astype(int)]]
    times = chosen.times
    if period is not None and moved:
        first, last = period
        durations = chosen.times - chosen.began
        latest = np.maximum(min(last, *typical.at_moments) - durations, first)
        times = np.minimum(first + (latest - first) * middles + durations, last)
    return Arrived(chosen.states, times, entrances.log_probability + np.log(_MARGIN * shares))
