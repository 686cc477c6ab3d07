"""Starts that lie in another phase than the typical ones, with their probabilities."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.phases.ascent import Outcome
from hpcstoch.phases.chances import ways_in, with_lifetime
from hpcstoch.phases.lasting import lasting_phases
from hpcstoch.phases.phase import Phase
from hpcstoch.phases.proposals import marginals_of
from hpcstoch.phases.stepwise import Steps
from hpcstoch.phases.typical import Typical, follow_typical
from hpcstoch.phases.walks import Walks

_IMAGES = 16  # in all, but at least two for each exchange
_SINGLY = 3  # of the largest pieces of the lattice, which are also exchanged one at a time
_SETTLED = 2.0  # relaxation times in a burn-in; the test of the burn-in itself sees any mode that is faster


def exchanged_starts(typical: Typical, crystals: np.ndarray, phases: Sequence[Phase]) -> tuple[np.ndarray, np.ndarray]:
    """Typical starts with two states of each site exchanged, and ln of the probability that each stands for.

    An exchange is one to one, and the ratio of two starts' probabilities is known exactly. So this is importance
    sampling of such starts as the ordered phase that a field disfavours.
    """
    process = typical.process
    starts = typical.starts
    none = starts[:0], np.zeros(0)
    if not isinstance(process.start, Gibbs | Product) or _is_fixed(process):
        return none
    exchanges = {np.sort(pair, axis=0).tobytes(): pair for pair in _exchanges(typical, crystals, phases)}
    pairs = [(one, other) for one, other in exchanges.values() if (one != other).any()]
    if not pairs:
        return none
    each = max(2, _IMAGES // len(pairs))
    originals = starts[np.arange(each * len(pairs)) % len(starts)]
    one, other = np.repeat(pairs, each, axis=0).swapaxes(0, 1)
    images = np.where(originals == one, other, np.where(originals == other, one, originals)).astype(starts.dtype)
    log_probability = _log_weights(process, images) - _log_weights(process, originals) - math.log(each)
    return images[log_probability > -math.inf], log_probability[log_probability > -math.inf]


def _is_fixed(process: Process) -> bool:
    return isinstance(process.start, Product) and bool((process.start.probabilities.max(axis=1) == 1).all())


def _exchanges(typical: Typical, crystals: np.ndarray, phases: Sequence[Phase]) -> Iterator[np.ndarray]:
    """Pairs of configurations, (2, sites), whose states change places."""
    ranked = marginals_of(typical.starts, typical.process.model.d).argsort(axis=1, kind="stable")
    usual = ranked[:, -1]
    sizes = np.bincount(typical.pieces)
    largest = [piece for piece in np.argsort(-sizes, kind="stable")[:_SINGLY] if 1 < sizes[piece] < len(usual)]
    for other in (ranked[:, 0], *crystals):
        yield np.array([usual, other])
        for piece in largest:
            yield np.array([usual, np.where(typical.pieces == piece, other, usual)])
    for phase in phases:
        yield np.array([usual, np.where(phase.scores.any(axis=1), phase.reference, usual)])


def _log_weights(process: Process, configurations: np.ndarray) -> np.ndarray:
    """ln of the start's probability, up to a constant."""
    start = process.start
    d = process.model.d
    if isinstance(start, Product):
        probabilities = np.broadcast_to(start.probabilities, (process.lattice.size, d))
        with np.errstate(divide="ignore"):
            logs = np.log(probabilities[np.arange(len(probabilities)), configurations]).sum(axis=1)
    else:
        logs = -process.start_energy().values(process.lattice, configurations)
    if start.numbers is None:
        return logs
    numbers = np.array([np.bincount(states, minlength=d) for states in configurations])
    return np.where((numbers == start.numbers).all(axis=1), logs, -math.inf)


def steady_phases(
    walks: Walks, prelude: Process, starts: np.ndarray, burn_in: float, effort: float, floor: float
) -> Steps[list[tuple[Phase, float, bool]]]:
    """For a stationary start: each other phase, ln of its share of the steady state, and whether a burn-in shows that.

    `starts` have had the burn-in. The share is the rate of entering times the lifetime, over 1 plus that. Where no path
    got into a phase of finite lifetime, the chance of entering is taken to be below e^floor.
    """
    typical = yield from follow_typical(walks, prelude, starts, math.inf, effort / 4)
    phases = yield from lasting_phases(walks, typical, math.inf)
    found = []
    for phase in phases:
        phase = yield from with_lifetime(walks, typical, phase, effort / len(phases) / 2)
        if phase.share and phase.log_lifetime < math.log(burn_in / _SETTLED) and not phase.lifetime_is_bound:
            continue
        log_lifetime = math.inf if phase.lifetime_is_bound else phase.log_lifetime
        climbs = yield from ways_in(
            walks, typical, phase, effort / len(phases) / 2, floor - log_lifetime, throughout=True
        )
        climb = climbs[-1] if climbs else None
        if climb is not None and not climb.levels:
            continue  # home is absorbing too, so the burn-in has shared the paths out rightly
        log_chance = 0.0 if climb is None else climb.top.log_probability
        if climb is not None and climb.outcome in (Outcome.UPHILL, Outcome.BLOCKED):
            log_chance = min(log_chance, floor)
        log_rate = log_chance - math.log(typical.times[-1])
        log_share = -float(np.logaddexp(0.0, -log_rate - log_lifetime))
        settled = np.logaddexp(log_rate, -log_lifetime) + math.log(burn_in) > math.log(_SETTLED)
        found.append((phase, log_share if settled else max(log_share, math.log(phase.share or 1e-300)), bool(settled)))
    return found
