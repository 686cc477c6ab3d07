"""Making sure that a frame keeps every branch of a sum that matters.

Where phases compete, a sum has branches: paths that stay metastable, say, and paths that relax. Truncation may keep
one and drop the other entirely. The runs in that frame then converge in χ, to a wrong number.

All weights are positive, so a lost branch can only lower a sum. An unweighted sum must be 1, and is its own check.
Any other is also run in frames that share nothing with the first, its witnesses. The highest that has converged
leads. Each of the others climbs in χ until it has joined the leader, or has settled on a lighter branch. The share of
that branch is an error, unless the leader is seen to hold it too.
"""

from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.observables.formula import EVERYTHING, Source
from hpcstoch.operators.path_weight import Excess
from hpcstoch.phases.candidates import candidates
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.tensor.tebd.backward import can_be_reversed
from hpcstoch.tensor.tebd.extrapolation import distance
from hpcstoch.tensor.tebd.frame import PLAIN, REVERSED, SELF_CONSISTENT, Guess, Origin
from hpcstoch.tensor.tebd.grid import horizon
from hpcstoch.tensor.tebd.runs import PILOT, Resolution, Runs
from hpcstoch.tensor.tebd.stiffness import Stiffness
from hpcstoch.tensor.tebd.witness import FAR, SAME_BRANCH, SLACK, Witness

_WITNESS_CHI = 32  # where a witness is given up: at the pilot's step it then costs about as much as a whole tame job
_AMPLE_CHI = 12  # a frame whose total is still far from 1 at this χ magnifies rounding, more likely than not
_CONVINCING = 10.0  # a value overrules another only if they are this many times its last change apart
_RARE = np.log(0.01)  # where the share of an event rarer than this counts, the total is no check of it
_RARE_JUMP = 1e-3  # of the fastest rate; forward frames have been seen to lose paths through jumps from 2e-5 down
_NUDGE = 0.01  # the relative change of a tilt that shows how fast one branch gains on another
_OVERTAKEN = (4.0, 8.0)  # the ln ratios aimed at; two, since the branches' curvature can make them meet once
_FINEST = 24  # the refinement up to which branches are weighed again, while their ratio still moves with the step


@dataclass(frozen=True)
class Branches:
    """What the witnesses found. Arrays have an entry for each time."""

    origins: tuple[Origin, ...]  # of the frame for each source
    rung: int  # runs below this rung of the ladder may lack a branch
    missing: np.ndarray  # a bound on what the logarithm of a sum may still lack
    rival: np.ndarray  # ln of the weight of the heaviest other branch over that of the sum; −inf if none was seen
    witnessed: bool = True  # False if some sum had no witness that converged


def find_branches(runs: Runs, rungs: tuple[int, ...], precision: float) -> Rounds[Branches]:
    """Choose each source's frame, looking for any branch with more than the share `precision` of its sum."""
    sums = [_with_same_frame(source) for source in runs.sources]
    unweighted = [source for source in sums if not runs.dedicated and runs.aim_of(source) == runs.aim_of(EVERYTHING)]
    found: dict[Source, Branches] = {}
    if unweighted:
        whole = next((source for source in unweighted if _is_one(source)), EVERYTHING)
        conserved = yield from _conserving_probability(runs, whole, rungs, precision)
        rare = yield from _rare_among(unweighted, runs, conserved, rungs)
        found = {source: conserved for source in unweighted if source not in rare}
    others = [source for source in dict.fromkeys(sums) if source not in found]
    decided = yield from together(_Comparison(runs, source, rungs, precision).decide() for source in others)
    found.update(zip(others, decided, strict=True))
    return Branches(
        tuple(found[source].origins[0] for source in sums),
        max(some.rung for some in found.values()),
        np.max([some.missing for some in found.values()], axis=0),
        np.max([some.rival for some in found.values()], axis=0),
        all(some.witnessed for some in found.values()),
    )


def _with_same_frame(source: Source) -> Source:
    """The sum without its phases, and without an inserted excess, which changes no weight by orders of magnitude."""
    tilt, probe = source.tilt, source.probe
    inserted = tuple((time, factor) for time, factor in tilt.inserted if not isinstance(factor, Excess))
    if not (tilt.s.imag or probe.a.imag) and inserted == tilt.inserted:
        return source
    tilt = replace(tilt, s=tilt.s.real, quantity=tilt.quantity if tilt.s.real or tilt.order else None)
    return Source(replace(tilt, inserted=inserted), replace(probe, a=probe.a.real))


def _is_one(source: Source) -> bool:
    """For a sum that has no tilt."""
    return not (source.probe.pins or source.probe.factors or source.tilt.inserted)


def _conserving_probability(runs: Runs, source: Source, rungs: tuple[int, ...], precision: float) -> Rounds[Branches]:
    """Raise χ until the total probability is 1. If it sticks, or stays far off, try without a frame too."""

    def leak(witness: Witness) -> np.ndarray:
        return distance(witness.log, np.zeros(1))

    def conserves(witness: Witness) -> np.ndarray:
        return leak(witness) <= precision + witness.noise

    def stuck(witness: Witness) -> np.ndarray:
        return (leak(witness) > SLACK * witness.change) & ~conserves(witness)

    usual = Witness(runs, source, SELF_CONSISTENT, rungs, PILOT, 0)
    tried = [usual]
    while True:
        yield from together(witness.climb() for witness in tried)
        fails = leak(usual).max() > SAME_BRANCH and (usual.at_top or rungs[usual.rung] >= _AMPLE_CHI)
        if len(tried) == 1 and (fails or stuck(usual).any()):
            plain = Witness(runs, source, PLAIN, rungs, PILOT, 0 if fails else usual.rung)
            tried.append(plain)
            yield from plain.climb()
            while plain.rung < usual.rung and not conserves(plain).all():
                yield from plain.climb()
        best = min(tried, key=lambda witness: leak(witness).max())
        if usual.at_top or conserves(best).all():
            missing = np.where(stuck(best) | (leak(best) > SAME_BRANCH), leak(best), 0.0)
            return Branches((best.origin,), max(best.rung - 1, 0), missing, np.full(len(runs.times), -np.inf))


def _rare_among(sums: list[Source], runs: Runs, conserved: Branches, rungs: tuple[int, ...]) -> Rounds[list[Source]]:
    """The probabilities that are small, if the formula needs their relative accuracy."""
    events = [source for source in dict.fromkeys(sums) if not _is_one(source)]
    resolution = Resolution(rungs[conserved.rung], PILOT)
    if events and not runs.formula.logarithmic:
        value = yield from runs.in_frames(conserved.origins * len(runs.sources)).value(resolution)
        events = [] if np.all(value.condition > _RARE) else events
    found = yield from together(runs.logs(source, resolution, conserved.origins[0], source) for source in events)
    return [source for source, logs in zip(events, found, strict=True) if not (logs.log > _RARE).all()]


class _Comparison:
    """One weighted sum in the usual frame, in none, and in one from each phase where the lattice may stay.

    A branch may also climb out of a phase by jumps that every forward cut drops. So where the evolution has such jumps,
    or has shown branches of any kind, the sum is run backwards too, and no witness is excused before it has converged.
    """

    def __init__(
        self, runs: Runs, source: Source, rungs: tuple[int, ...], precision: float, refinement: int = PILOT
    ) -> None:
        self._runs = runs
        self._source = source
        self._rungs = rungs
        self._precision = precision
        self._refinement = refinement
        few = rungs[: max(3, sum(chi <= _WITNESS_CHI for chi in rungs))]
        self._usual = Witness(runs, source, SELF_CONSISTENT, few, refinement, 0)
        self._all = [self._usual]
        self._branching = False

    def decide(self) -> Rounds[Branches]:
        runs, usual = self._runs, self._usual
        weight, probe = runs.aim_of(self._source)
        phases = yield from candidates(runs.process, horizon(weight, runs.times), weight, [probe])
        (stiffness,) = yield [Stiffness(runs.process, weight, probe, runs.times)]
        self._all += [self._witness(PLAIN), *(self._witness(Guess(phase)) for phase in phases)]
        yield from together(witness.climb() for witness in self._all)
        if not usual.at_top:
            yield from usual.climb()
        self._branching = bool(stiffness["rarest"] <= _RARE_JUMP)
        if not self._branching:
            yield from self._settle()
            self._branching = self._have_parted()
        if self._branching:
            self._all.append(self._witness(REVERSED))
            yield from self._all[-1].climb()
            yield from self._settle()
        return (yield from self._verdict())

    def _settle(self) -> Rounds[None]:
        for when in reversed(range(len(self._runs.times))):
            while wanted := (yield from self._undecided(when)):
                yield from together(witness.climb() for witness in wanted)

    def _have_parted(self) -> bool:
        """Whether two frames have converged on different branches."""
        settled = [np.where(witness.converged, witness.log, np.nan) for witness in self._all]
        return bool((np.fmax.reduce(settled) - np.fmin.reduce(settled) > SAME_BRANCH).any())

    def _witness(self, origin: Origin) -> Witness:
        bare = replace(self._source, tilt=replace(self._source.tilt, order=0, knots=()))  # derivatives only cost
        rungs = self._usual.rungs
        return Witness(self._runs, bare, origin, rungs, self._refinement, min(1, len(rungs) - 1))

    def _leader(self, when: int, among: list[Witness]) -> Witness:
        """The usual frame, unless another is surely higher, or has in the end converged far better."""

        def floor(witness: Witness) -> float:
            least = float(witness.log[when]) - _CONVINCING * float(witness.change[when])
            return least if witness.converged[when] else -np.inf

        usual = self._usual
        best = max(among, key=floor)
        ceiling = float(usual.log[when]) + SLACK * float(usual.change[when]) + self._precision + usual.noise[when]
        better = usual.residual[when] > max(self._precision, min(SAME_BRANCH, _CONVINCING * best.residual[when]))
        lower = usual.converged[when] and usual.above(best)[when] > _CONVINCING * usual.residual[when]
        fails = usual.exhausted(when) and better and best.converged[when] and not lower
        return best if floor(best) > ceiling or fails else usual

    def _undecided(self, when: int) -> Rounds[list[Witness]]:
        """The frames that need a larger χ before the leader can be trusted at this time."""
        leader = self._leader(when, self._all)
        wanted = []
        for other in self._all:
            if other is leader or (yield from self._adds_nothing(leader, other, when)):
                continue
            rough, fine = sorted((other, leader), key=lambda witness: -witness.change[when])
            if other.change[when] < np.inf and not leader.converged[when]:
                rough, fine = leader, other
            if not rough.exhausted(when):
                wanted.append(rough)
                wanted += [fine] if fine.change[when] < self._precision and fine.lacks_one_run else []
            elif not fine.exhausted(when) and (fine is other or _CONVINCING * fine.change[when] > rough.change[when]):
                wanted.append(fine)
        return list(dict.fromkeys(wanted))

    def _adds_nothing(self, leader: Witness, other: Witness, when: int) -> Rounds[bool]:
        """Whether `other` has shown that it holds nothing of weight that the leader lacks."""
        gap = float(other.above(leader)[when])
        blur = SLACK * float(other.change[when] + leader.change[when])
        precision = self._precision + leader.noise[when]
        if abs(gap) <= precision:
            return True
        if gap < -SAME_BRANCH:
            if not (leader.converged[when] and SLACK * blur < -gap):
                return False
            return gap + SLACK * blur < np.log(precision) or (yield from self._includes(leader, other, when))
        if gap + blur <= precision:
            return True
        # The two share their main branch. But `other` may hold a lighter one too, until it has come all the way.
        suspected = self._branching or other.was_far_from(leader)[when]
        return not suspected and gap <= min(SAME_BRANCH, SLACK * leader.change[when])

    def _includes(self, leader: Witness, other: Witness, when: int) -> Rounds[bool]:
        """Whether the leader holds the lighter branch that `other` has found, beside its own.

        The tilt is changed, but not the frames, until the lighter branch has become the heavier. The leader's frame
        must then find it too.
        """
        gap = float(other.above(leader)[when])
        tilt, probe = other.source.tilt, other.source.probe
        if not (tilt.s or probe.a):  # there is no tilt to change, but the plain frame's branch is the typical paths
            total = (yield from leader.variant(EVERYTHING, self._refinement))[when]
            return other.origin == PLAIN and abs(total) <= SLACK * SAME_BRANCH

        def gap_at(factor: float) -> Rounds[float]:
            source = Source(replace(tilt, s=factor * tilt.s, order=0, knots=()), replace(probe, a=factor * probe.a))
            own, theirs = yield from together(one.variant(source, self._refinement) for one in (leader, other))
            return float(theirs[when]) - float(own[when])

        slope = ((yield from gap_at(1 + _NUDGE)) - gap) / _NUDGE
        if not abs(slope) >= _OVERTAKEN[-1] - gap:  # the tilt would have to change by more than itself
            return False
        gaps = yield from together(gap_at(round(1 + (ratio - gap) / slope, 3)) for ratio in _OVERTAKEN)
        return all(-FAR <= gap <= SAME_BRANCH for gap in gaps)

    def _verdict(self) -> Rounds[Branches]:
        leader = self._leader(-1, self._all)
        if leader.origin == REVERSED and not can_be_reversed(self._runs.sources, self._runs.times):
            leader = self._leader(-1, self._all[:-1]).at_its_best()
        missing = np.zeros(len(self._runs.times))
        rival = np.full(len(missing), -np.inf)
        witnessed = np.zeros(len(missing), bool)
        for other in (witness.at_its_best() for witness in self._all if witness is not leader):
            gap = other.above(leader)
            blur = SLACK * (other.change + leader.change)
            negligible = gap + blur < np.log(self._precision)
            witnessed |= (np.abs(gap) <= SAME_BRANCH) | (other.change <= SAME_BRANCH) | negligible
            higher = other.converged & (gap > np.maximum(blur, _CONVINCING * other.change) + leader.noise)
            missing = np.fmax(missing, np.where(higher, gap + blur, 0.0))
            lower = np.isfinite(gap) & (gap < -SAME_BRANCH) & (SLACK * blur < -gap)
            lower &= other.converged | (other.origin != REVERSED)  # its first values are often the paths with no jump
            if not lower.any():
                continue
            # The error of the time step differs between branches, and can even decide which of them is the heavier.
            finer = 2 * self._refinement
            theirs, own = yield from together(one.variant(one.source, finer) for one in (other, leader))
            with np.errstate(invalid="ignore"):
                drift = distance(theirs - own, gap)
                gap = np.where(lower, np.fmin(theirs - own + drift + blur, np.fmax(theirs - own, 0)), -np.inf)
            matters = gap > np.log(self._precision)
            if (matters & (drift > FAR)).any() and self._refinement < _FINEST:
                return (yield from _Comparison(self._runs, self._source, self._rungs, self._precision, finer).decide())
            rival = np.fmax(rival, gap)
            for when in np.flatnonzero(lower).tolist():
                if not (matters[when] and (yield from self._includes(leader, other, when))):
                    missing[when] = max(missing[when], np.logaddexp(0, gap[when]))
        return Branches((leader.origin,), max(leader.rung - 1, 0), missing, rival, bool(witnessed.all()))
