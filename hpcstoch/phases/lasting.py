"""Which of the proposed configurations lead somewhere that lasts, and which sites that concerns.

Under parameters held still, a trial path runs from each. Its first readings, set against half of the typical paths,
give each site its most enriched state. Its later ones, against the other half, test whether the overlap with those
states is apart from the typical one and has stopped drifting back. Noise so cannot confirm itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.model.pieces import pieces_of
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.phases.phase import Phase
from hpcstoch.phases.proposals import marginals_of, propose
from hpcstoch.phases.stepwise import Steps
from hpcstoch.phases.typical import Typical
from hpcstoch.phases.walks import Walks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_PHASES = 8
_TRIAL_READINGS = np.linspace(4, 34, 16)  # in updates; the first half choose, the second test
_HOME_READINGS = np.linspace(0, 3, 4)
_TRIAL_SITES = 1 << 10  # a small lattice gets several trials from each proposal, since one may leave by chance
_MOST_COPIES = 8
_EXAMINED = 2  # of those
_MOST_ATTEMPTS = 10**6  # of a trial with occupation numbers, which may explode
_SHARP = 0.35  # a site is enriched by more than this in a strong phase, even if half the typical paths are there
_SPREADS = 2.0  # of both distributions, that must fit between them
_MOST_DRIFT = 0.05  # of the distance, in eight updates; what decays faster has no barrier
_WEAK_SITES = 0.3  # a whole piece is a phase if its other sites are enriched by this share of the mean
_BEYOND_CHANCE = 32.0  # spreads; no part of any lattice stays so far from home by luck
_CONFIRMING = 4  # times as long as the typical paths are read
_FOLLOWERS = 6  # typical paths, all of which must go where a trial has for that to be no phase
_SINGLY = 2  # parts of one trial that are listed by themselves; where there are more, so is their union


def lasting_phases(walks: Walks, typical: Typical, searched: np.ndarray | bool = True) -> Steps[list[Phase]]:
    """Among the `searched` sites. Those that no typical path is in come first, and then the larger ones."""
    lattice = typical.process.lattice
    model = typical.process.model
    pieces = typical.pieces
    proposals = yield from propose(walks, typical)
    copies = int(np.clip(_TRIAL_SITES // lattice.size, 1, _MOST_COPIES))
    limit = {"most_attempts": _MOST_ATTEMPTS * model.unbounded}
    found: list[Phase] = []
    for moment, states in typical.at_moments.items():
        dynamics = Dynamics(lattice, model.held(moment)) if model.curves else typical.dynamics
        readings = (yield from walks.run(dynamics, states, typical.update * _HOME_READINGS, **limit)).states
        home = _Home(readings, None if model.unbounded else model.d, typical.graph, pieces, moment, searched)
        times = typical.update * _TRIAL_READINGS
        for proposal in proposals:
            trials = yield from walks.run(dynamics, np.tile(proposal, (copies, 1)), times, **limit)
            finished = trials.states[trials.ended == times[-1]]
            for phase in home.first_phases(finished, proposal):
                twin = next((other for other in found if _are_one(phase, other)), None)
                if twin is None and (yield from _is_confirmed(walks, typical, dynamics, phase)):
                    found.append(phase)
                elif twin is not None and twin.time == moment and _agreement(phase) > _agreement(twin):
                    found = [phase if other is twin else other for other in found]
    found = [phase for phase in found if not any(_is_patch_of(phase, other) for other in found)]
    return sorted(found, key=lambda phase: (phase.share > 0, phase.usual - phase.level))[:MOST_PHASES]


def _is_confirmed(walks: Walks, typical: Typical, dynamics: Dynamics, phase: Phase) -> Steps[bool]:
    """Among many sites, a few stay put by chance. Most fresh paths must therefore stay too.

    A part of a piece must stay for longer, since any patch of a cold lattice lasts until its border has moved in. And
    typical paths must not follow it there, as they do on any set of sites when they only lag behind a drive.
    """
    pieces = typical.pieces
    whole = np.isin(pieces, pieces[phase.sites]).sum() == len(phase.sites)
    times = typical.update * _HOME_READINGS[1:] * (_CONFIRMING if whole else 4 * _CONFIRMING)
    most_attempts = _MOST_ATTEMPTS * dynamics.model.unbounded

    def inside(starts: np.ndarray) -> Steps[np.ndarray]:
        paths = yield from walks.run(dynamics, starts, times, most_attempts=most_attempts)
        return phase.overlaps(paths.states) > (phase.border + phase.level) / 2 - phase.spread

    if not whole and (yield from inside(typical.at_moments[phase.time][:_FOLLOWERS]))[:, 0].all():
        return False
    if phase.level - phase.usual > _BEYOND_CHANCE * max(phase.usual_spread, 1.0):
        return True
    return bool((yield from inside(phase.examples)).all(axis=1).mean() > 0.5)


def _holds(phase: Phase, other: Phase) -> bool:
    return bool(phase.overlaps(other.examples).mean() > phase.border)


def _are_one(phase: Phase, other: Phase) -> bool:
    common = len(np.intersect1d(phase.sites, other.sites, assume_unique=True))
    return 3 * common > 2 * max(len(phase.sites), len(other.sites)) and _holds(phase, other) and _holds(other, phase)


def _is_patch_of(phase: Phase, other: Phase) -> bool:
    """Whether it is only a part of a larger phase, such as typical paths show here and there."""
    inside = len(phase.sites) < len(other.sites) and np.isin(phase.sites, other.sites).all()
    return bool(phase.share and inside and _holds(phase, other))


def _agreement(phase: Phase) -> float:
    """How well its overlap describes it."""
    return phase.level - phase.usual


@dataclass(frozen=True)
class _Comparison:
    """Of the overlaps on each of some groups of sites, between a trial and the typical paths that are not with it."""

    usual: np.ndarray
    usual_spread: np.ndarray
    level: np.ndarray
    spread: np.ndarray
    away: np.ndarray  # (paths, groups)
    share: np.ndarray  # of the paths that are with the trial; a few may be neither
    lasts: np.ndarray

    @classmethod
    def of(cls, home: np.ndarray, trial: np.ndarray, groups: np.ndarray) -> "_Comparison":
        """From each site's scores, (paths, readings, sites) and (readings, sites), and its group, or −1 for none."""
        order = np.argsort(groups, kind="stable")
        first = np.searchsorted(groups[order], np.arange(groups.max() + 1))
        home = np.add.reduceat(home[..., order], first, axis=-1, dtype=float)
        trial = np.add.reduceat(trial[..., order], first, axis=-1, dtype=float)
        level = trial.mean(axis=0)
        means = home.mean(axis=1)
        low = np.sort(means, axis=0)[len(means) // 4]
        away = means <= np.maximum((low + level) / 2, low)
        usual = np.average(means, axis=0, weights=away)
        usual_spread = np.sqrt(np.average(((home - usual) ** 2).mean(axis=1), axis=0, weights=away))
        spread = trial.std(axis=0)
        early, late = np.split(trial, 2)
        noise = np.diff(trial, axis=0).std(axis=0)
        distance = level - usual
        apart = distance > np.maximum(_SPREADS * (usual_spread + spread), 0.5)
        steady = early.mean(axis=0) - late.mean(axis=0) <= _MOST_DRIFT * distance + noise
        share = (~away & (means > level - distance / 4 - spread)).mean(axis=0)
        return cls(usual, usual_spread, level, spread, away, share, apart & steady)


class _Home:
    """The readings of the typical paths, (paths, readings, sites). `d` is None for occupation numbers."""

    def __init__(
        self,
        readings: np.ndarray,
        d: int | None,
        graph: "csr_array",
        pieces: np.ndarray,
        time: float,
        searched: np.ndarray | bool,
    ) -> None:
        self._d = d
        self._graph = graph
        self._pieces = pieces
        self._time = time
        self._searched = searched
        choosing, self._testing = np.split(readings, 2)
        self._marginals = self._mean(choosing)

    def first_phases(self, trials: np.ndarray, proposal: np.ndarray) -> list[Phase]:
        """Of the first trial that shows any, in the order of how well they remember the proposal."""
        distances = np.abs(trials - proposal.astype(np.int64)) if self._d is None else trials != proposal
        for trial in trials[np.argsort(distances.sum(axis=(1, 2)), kind="stable")[:_EXAMINED]]:
            if found := list(self._phases(trial, proposal)):
                return found
        return []

    def _phases(self, trial: np.ndarray, proposal: np.ndarray) -> Iterator[Phase]:
        choosing, testing = np.split(trial, 2)
        scores, enrichment = self._scores(self._mean(choosing), proposal)
        home = self._scored(scores, self._testing)
        there = self._scored(scores, testing)
        groups = np.where(self._searched, self._lasting_groups(home, there, enrichment > _SHARP), -1)
        if groups.max() < 0:
            return
        sizes = np.bincount(groups[groups >= 0])
        parts = [groups == group for group in np.argsort(-sizes, kind="stable")[: _SINGLY + 1] if sizes[group]]
        if len(parts) > _SINGLY:
            parts[-1] = groups >= 0
        for part in parts:
            found = _Comparison.of(home, there, part - 1)
            if found.level[0] > found.usual[0]:
                yield self._described(np.flatnonzero(part), scores * part[:, None], testing, found)

    def _lasting_groups(self, home: np.ndarray, there: np.ndarray, sharp: np.ndarray) -> np.ndarray:
        """Each site's group, or −1: whole pieces of the lattice, or else connected sets of sharply different sites."""
        pieces = self._pieces
        confirmed = there.mean(axis=0) - home.mean(axis=(0, 1))
        weak = np.bincount(pieces, confirmed * ~sharp) * np.bincount(pieces)
        throughout = weak >= _WEAK_SITES * np.bincount(pieces, confirmed) * np.bincount(pieces, ~sharp)
        whole = (_Comparison.of(home, there, pieces).lasts & throughout)[pieces]
        groups = np.where(whole, pieces, -1)
        sites = np.flatnonzero(sharp & ~whole)
        if (confirmed[sites] > _SHARP).any():
            clusters = pieces_of(self._graph[sites][:, sites])
            lasts = _Comparison.of(home[..., sites], there[..., sites], clusters).lasts[clusters]
            groups[sites[lasts]] = len(pieces) + clusters[lasts]
        return groups

    def _described(self, sites: np.ndarray, scores: np.ndarray, trial: np.ndarray, found: _Comparison) -> Phase:
        away = self._testing[found.away[:, 0]]
        marginals = self._mean(trial)
        if self._d is None:
            home = self._mean(away)[:, 0].round().astype(np.int64)
            enriched = marginals[:, 0].round().astype(np.int64)
        else:
            home = self._mean(away).argmax(axis=1)
            enriched = scores.argmax(axis=1)
        reference = home.copy()
        reference[sites] = enriched[sites]
        others = away[np.arange(len(trial)) % len(away), -1]
        return Phase(
            sites=sites,
            scores=scores,
            marginals=marginals[sites],
            reference=reference,
            home=home,
            examples=np.where(np.isin(self._pieces, self._pieces[sites]), trial, others),
            usual=float(found.usual[0]),
            usual_spread=float(found.usual_spread[0]),
            level=float(found.level[0]),
            spread=float(found.spread[0]),
            time=self._time,
            share=float(found.share[0]),
        )

    def _mean(self, states: np.ndarray) -> np.ndarray:
        if self._d is None:
            return states.reshape(-1, states.shape[-1]).mean(axis=0)[:, None]
        return marginals_of(states, self._d)

    def _scores(self, marginals: np.ndarray, proposal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each state of each site adds to the overlap, and by how much each site is enriched, up to 1.

        A site keeps the proposed state unless another is sharply enriched, so that noise leaves a crystal whole.
        """
        excess = marginals - self._marginals
        if self._d is None:
            return np.sign(excess) * [0.0, 1.0], np.abs(excess / (marginals + self._marginals + 1))[:, 0]
        sites = np.arange(len(excess))
        enriched = np.where(
            excess.max(axis=1) > np.maximum(_SHARP, excess[sites, proposal]), excess.argmax(axis=1), proposal
        )
        return np.eye(self._d)[enriched], excess[sites, enriched]

    def _scored(self, scores: np.ndarray, states: np.ndarray) -> np.ndarray:
        return states * scores[:, 1] if self._d is None else states == scores.argmax(axis=1)
