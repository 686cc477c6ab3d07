"""Starts that lie in another phase than the typical ones, with their probabilities."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hpcstoch.montecarlo.starts.draws import FixedStarts, Starts, StationaryStarts
from hpcstoch.phases.ascent import Outcome
from hpcstoch.phases.chances import ways_in, with_lifetime
from hpcstoch.phases.lasting import lasting_phases
from hpcstoch.phases.phase import Phase
from hpcstoch.phases.proposals import marginals_of
from hpcstoch.phases.stepwise import Steps
from hpcstoch.phases.typical import Typical
from hpcstoch.phases.walks import Walks

_IMAGES = 16  # in all, but at least two for each exchange
_SINGLY = 3  # of the largest pieces of the lattice, which are also exchanged one at a time
_SETTLED = 2.0  # relaxation times in a burn-in; the test of the burn-in itself sees any mode that is faster


class Steady(NamedTuple):
    phase: Phase
    log_share: float  # of the steady state
    settled: bool  # a burn-in is long enough for paths to get there and back


def exchanged(states: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """With each site's state `one` in the place of its state `other`, and the reverse."""
    return np.where(states == one, other, np.where(states == other, one, states)).astype(states.dtype)


def exchanged_starts(
    starts: Starts, drawn: np.ndarray, typical: Typical | None, phases: Sequence[Phase]
) -> tuple[np.ndarray, np.ndarray]:
    """Drawn starts with two states of each site exchanged, and ln of the probability that each stands for.

    An exchange is one to one, and the ratio of two starts' probabilities is known exactly. So this is importance
    sampling of such starts as the ordered phase that a field disfavours.
    """
    if isinstance(starts, FixedStarts | StationaryStarts):
        return drawn[:0], np.zeros(0)
    ranked = marginals_of(drawn, starts.d).argsort(axis=1, kind="stable")
    usual = ranked[:, -1]
    others = [*ranked[:, :-1].T, *(_other_orders(typical, phases, usual) if typical else ())]
    others = list({other.tobytes(): other for other in others if (other != usual).any()}.values())
    each = max(2, _IMAGES // len(others))
    originals = drawn[np.arange(each * len(others)) % len(drawn)]
    other = np.repeat(others, each, axis=0)
    images = exchanged(originals, usual, other)
    log_probability = starts.log_ratio(images, originals) - math.log(each)
    possible = log_probability > -math.inf
    return images[possible], log_probability[possible]


def _other_orders(typical: Typical, phases: Sequence[Phase], usual: np.ndarray) -> Iterator[np.ndarray]:
    sizes = np.bincount(typical.pieces)
    largest = [piece for piece in np.argsort(-sizes, kind="stable")[:_SINGLY] if 1 < sizes[piece] < len(usual)]
    for crystal in typical.crystals:
        yield np.where(sizes[typical.pieces] > 1, crystal, usual)
        for piece in largest:
            yield np.where(typical.pieces == piece, crystal, usual)
    for phase in phases:
        yield np.where(phase.scores.any(axis=1), phase.reference, usual)


def steady_phases(walks: Walks, typical: Typical, burn_in: float, effort: float, floor: float) -> Steps[list[Steady]]:
    """The other phases of a steady state. The typical paths must have begun after the burn-in.

    The odds of a phase are the rate of entering it times its lifetime. Where no path got over the barrier, the chance
    of that is taken to be below e^floor; and a lifetime that is only known to be long, to be infinite.
    """
    phases = yield from lasting_phases(walks, typical)
    found = []
    for phase in phases:
        phase = yield from with_lifetime(walks, typical, phase, effort / len(phases))
        log_lifetime = math.inf if phase.lifetime_is_bound else phase.log_lifetime
        log_settling = math.log(burn_in / _SETTLED)
        if phase.share and log_lifetime < log_settling:
            continue
        least = floor - phase.log_lifetime if log_lifetime < math.inf else floor
        climbs = yield from ways_in(walks, typical, phase, effort / len(phases), least, throughout=True)
        log_chance = 0.0
        if climbs and not climbs[-1].levels:
            continue  # nothing leads out of home, so the burn-in has shared the paths out rightly
        if climbs:
            barred = climbs[-1].outcome in (Outcome.UPHILL, Outcome.BLOCKED)
            log_chance = min(climbs[-1].top.log_probability, floor if barred else math.inf)
        log_rate = log_chance - math.log(typical.times[-1])
        log_share = -float(np.logaddexp(0.0, -log_rate - log_lifetime))
        settled = bool(np.logaddexp(log_rate, -log_lifetime) > -log_settling)
        found.append(Steady(phase, max(log_share, math.log(phase.share)) if phase.share else log_share, settled))
    return found
