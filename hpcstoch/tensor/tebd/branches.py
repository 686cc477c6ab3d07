"""Making sure that a frame keeps every branch of a sum that matters.

Where phases compete, a sum has branches: paths that stay metastable, say, and paths that relax. Truncation may keep
one and drop the other entirely. The runs in that frame then converge in χ, to a wrong number. So each sum is also
run in frames that share nothing with the first: none at all, which always keeps the typical paths, and one started
from each uniform state. In the cold it is also run `backward`. All weights are positive, so a lost branch can only
lower a sum, and of two frames that have converged the higher is the better. An unweighted sum needs no such
witnesses, since it must be 1.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Source
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.tensor.tebd.backward import can_be_reversed, may_relax_backwards
from hpcstoch.tensor.tebd.extrapolation import distance
from hpcstoch.tensor.tebd.frame import FROM_PHASE, PLAIN, REVERSED, SELF_CONSISTENT
from hpcstoch.tensor.tebd.runs import PILOT, Resolution, Runs

_EVERYTHING = Source(PathWeight(), Probe())
_WITNESS_CHI = 32  # where a witness is given up: at the pilot's step it then costs about as much as a whole tame job
_AMPLE_CHI = 12  # a frame whose total is still far from 1 at this χ magnifies rounding, more likely than not
_SAME = 0.1  # logarithms this close are of one branch; distinct branches differ by an amount that grows with N and t
_SLACK = 3.0  # a value may lie this many times its last change from its limit
_CONVINCING = 10.0  # the same, for a value that is to overrule another
_WILD = 1.0  # changes above this that do not shrink are magnified rounding, which no χ cures
_NOISE = 30.0  # differences within this many times the expected rounding tell nothing
_RARE = np.log(0.01)  # where the share of an event rarer than this counts, the total is no check of it
_NUDGE = 0.01  # the relative change of a tilt that shows how fast one branch gains on another
_OVERTAKEN = (4.0, 8.0)  # the ln ratios aimed at; two, since the branches' curvature can make them meet once
_FINEST = 24  # the refinement up to which branches are weighed again, while their ratio still moves with the step


@dataclass(frozen=True)
class Branches:
    """What the witnesses found. Arrays have an entry for each time."""

    origins: tuple[int, ...]  # of the frame for each source
    rung: int  # runs below this rung of the ladder may lack a branch
    missing: np.ndarray  # a bound on what the logarithm of a sum may still lack
    rival: np.ndarray  # ln of the weight of the heaviest other branch over that of the sum; −inf if none was seen
    witnessed: bool = True  # False if some sum had no witness that converged


def find_branches(runs: Runs, chis: list[int], precision: float) -> Rounds[Branches]:
    """Choose each source's frame, looking for any branch with more than the share `precision` of its sum."""
    sums = [_real(source) for source in runs.sources]
    whole = next((source for source in sums if _is_one(source)), _EVERYTHING)
    unweighted = {s for s in sums if not (s.tilt.s or s.probe.a or s.tilt.until or runs.dedicated)}
    conserved = (yield from _conserved(runs, whole, chis, precision)) if unweighted else None

    def of(source: Source) -> Rounds[Branches]:
        if conserved is not None and source in unweighted:
            if _is_one(source) or not (runs.formula.logarithmic or divides_by_rare):
                return conserved
            logs = (yield from runs.logs(source, resolution, conserved.origins[0], source)).log
            if (logs > _RARE).all():
                return conserved
        return (yield from _Witnesses(runs, source, chis, precision).decide())

    resolution, divides_by_rare = Resolution(chis[conserved.rung if conserved else 0], PILOT), False
    if conserved is not None and any(source.probe.pins for source in unweighted):
        value = yield from runs.in_frames(conserved.origins * len(sums)).value(resolution)
        divides_by_rare = not np.all(value.condition > _RARE)
    distinct = list(dict.fromkeys(sums))
    found = dict(zip(distinct, (yield from together(map(of, distinct))), strict=True))
    return Branches(
        tuple(found[source].origins[0] for source in sums),
        max(some.rung for some in found.values()),
        np.max([some.missing for some in found.values()], axis=0),
        np.max([some.rival for some in found.values()], axis=0),
        all(some.witnessed for some in found.values()),
    )


def _real(source: Source) -> Source:
    """The sum of the absolute values of a source's weights, which has the same frame."""
    tilt, probe = source.tilt, source.probe
    if not (tilt.s.imag or probe.a.imag):
        return source
    tilt = replace(tilt, s=tilt.s.real, quantity=tilt.quantity if tilt.s.real else None)
    return Source(tilt, replace(probe, a=probe.a.real))


def _is_one(source: Source) -> bool:
    tilt, probe = source.tilt, source.probe
    return not (tilt.s or probe.a or probe.pins or tilt.until or tilt.earlier)


@dataclass(eq=False)
class _Series:
    """The logarithm of one sum in one frame, up the ladder of χ."""

    runs: Runs
    source: Source
    origin: int
    chis: list[int]
    refinement: int
    rung: int  # of the last run
    logs: list[np.ndarray] = field(default_factory=list)
    changes: list[np.ndarray] = field(default_factory=list)  # of each from the one before; infinite for the first
    noise: np.ndarray = field(default_factory=lambda: np.zeros(1))

    def extend(self) -> Rounds[None]:
        self.rung += bool(self.logs)
        resolution = Resolution(self.chis[self.rung], self.refinement)
        reading = yield from self.runs.logs(self.source, resolution, self.origin, self.source)
        self.changes.append(distance(reading.log, self.value if self.logs else np.array(np.nan)))
        self.logs.append(reading.log)
        self.noise = _NOISE * reading.rounding

    def variant(self, source: Source, refinement: int) -> Rounds[np.ndarray]:
        """Another sum, or other steps, in the same frame and at the same χ."""
        resolution = Resolution(self.chis[self.rung], refinement)
        return (yield from self.runs.logs(source, resolution, self.origin, self.source)).log

    @cached_property
    def reads(self) -> np.ndarray:
        """Whether it has a value, at each time."""
        return np.isin(np.arange(len(self.runs.times)), self.runs.times_read(self.origin))

    @property
    def value(self) -> np.ndarray:
        return self.logs[-1]

    @property
    def change(self) -> np.ndarray:
        return self.changes[-1]

    @property
    def at_top(self) -> bool:
        return self.rung + 1 == len(self.chis)

    def converged(self, when: int) -> bool:
        """Whether the last two changes were small. One is not enough: wild values can repeat by chance."""
        return (len(self.logs) > 2 or self.at_top) and self.unrest(when) <= _SAME

    def unrest(self, when: int) -> float:
        return max(self._changes(when)[-2:], default=np.inf)

    def strayed(self, value: float, when: int) -> bool:
        """Whether it has been far from this value at any χ."""
        return not (np.abs(np.array(self.logs)[:, when] - value) <= _WILD).all()

    def spent(self, when: int) -> bool:
        """Whether a larger χ is out of reach, or would be of no use."""
        changes = self._changes(when)[-4:]
        wild = len(changes) == 4 and min(changes[1:]) > _WILD and _SLACK * changes[-1] >= changes[0]
        return self.at_top or wild

    def best(self) -> "_Series":
        """The series up to its last small change, if it has gone wild since."""
        calm = np.flatnonzero(np.array(self._changes(-1)) <= _SAME / _CONVINCING)
        if self.change[-1] <= _WILD or not len(calm):
            return self
        end = calm[-1] + 2
        return replace(self, rung=self.rung - len(self.logs) + end, logs=self.logs[:end], changes=self.changes[:end])

    def _changes(self, when: int) -> list[float]:
        return [change[when] for change in self.changes[1:]]


def _conserved(runs: Runs, source: Source, chis: list[int], precision: float) -> Rounds[Branches]:
    """Raise χ until the total probability is 1. If it sticks, or stays far off, try without a frame too."""

    def leak(series: _Series) -> np.ndarray:
        return distance(series.value, np.zeros(1))

    def stuck(series: _Series) -> np.ndarray:
        return (leak(series) > _SLACK * series.change) & (leak(series) > precision + series.noise)

    tried = [_Series(runs, source, SELF_CONSISTENT, chis, PILOT, 0)]
    while True:
        yield from together(series.extend() for series in tried)
        first = tried[0]
        fails = leak(first).max() > _SAME and (first.at_top or chis[first.rung] >= _AMPLE_CHI)
        if len(tried) == 1 and (fails or stuck(first).any()):
            tried.append(plain := _Series(runs, source, PLAIN, chis, PILOT, 0 if fails else first.rung))
            yield from plain.extend()
            while plain.rung < first.rung and not (leak(plain) <= precision + plain.noise).all():
                yield from plain.extend()
        best = min(tried, key=lambda series: leak(series).max())
        if first.at_top or (leak(best) <= precision + best.noise).all():
            missing = np.where(stuck(best) | (leak(best) > _SAME), leak(best), 0.0)
            return Branches((best.origin,), max(best.rung - 1, 0), missing, np.full(len(runs.times), -np.inf))


@dataclass
class _Witnesses:
    """One weighted sum in every frame. The frame in the lead is compared with each other, one time after another."""

    runs: Runs
    source: Source
    chis: list[int]
    precision: float
    refinement: int = PILOT

    def __post_init__(self) -> None:
        chis = self.chis[: max(3, sum(chi <= _WITNESS_CHI for chi in self.chis))]
        tilt = self.source.tilt
        bare = replace(self.source, tilt=replace(tilt, order=0, knots=()))  # derivatives would only add to the cost
        self._usual = _Series(self.runs, self.source, SELF_CONSISTENT, chis, self.refinement, 0)
        origins = [*range(PLAIN, FROM_PHASE + self.runs.process.model.d)]
        origins += [REVERSED] * may_relax_backwards(self.runs.process, self.source, self.runs.times[-1])
        self._all = [self._usual]
        self._all += [_Series(self.runs, bare, o, chis, self.refinement, min(1, len(chis) - 1)) for o in origins]

    def decide(self) -> Rounds[Branches]:
        yield from together(series.extend() for series in self._all)
        if not self._usual.at_top:
            yield from self._usual.extend()
        times = range(len(self.runs.times))
        for when in reversed(times):
            while wanted := (yield from self._undecided(when)) or self._contenders(when):
                yield from together(series.extend() for series in wanted)
        leader = self._chosen()
        missing, rival = np.zeros(len(times)), np.full(len(times), -np.inf)
        witnessed = np.zeros(len(times), bool)
        for other in (series.best() for series in self._all if series is not leader):
            gap, blur = _gap(other, leader), _SLACK * (other.change + leader.change)
            witnessed |= (np.abs(gap) <= _SAME) | (other.change <= _SAME) | (gap + blur < np.log(self.precision))
            higher = gap > np.maximum(blur, _CONVINCING * other.change) + leader.noise
            converged = np.array([other.converged(when) for when in times])
            higher &= converged
            lacks = np.where(higher, gap + blur, 0.0)
            unforeseen = lacks[lacks > missing * (1 + _SAME)].max(initial=0.0)  # counts for the times between, too
            missing = np.fmax(missing, np.where(other.reads, lacks, unforeseen))
            lower = np.isfinite(gap) & (gap < -_SAME) & (_SLACK * blur < -gap)
            lower &= converged | (other.origin != REVERSED)  # its first values are often just the paths without a jump
            if not lower.any():
                continue
            # The error of the time step differs between branches, and can even decide which of them is the heavier.
            theirs, own = yield from together(one.variant(one.source, 2 * self.refinement) for one in (other, leader))
            with np.errstate(invalid="ignore"):
                finer = theirs - own
                drift = distance(finer, gap)
                gap = np.where(lower, np.fmin(finer + drift + blur, np.fmax(finer, 0)), -np.inf)
            matters = gap > np.log(self.precision)
            if (matters & (drift > 1)).any() and self.refinement < _FINEST:
                return (yield from replace(self, refinement=2 * self.refinement).decide())
            rival = np.fmax(rival, gap)
            for when in np.flatnonzero(lower).tolist():
                if not (matters[when] and (yield from self._includes(leader, other, when))):
                    missing[when] = max(missing[when], np.logaddexp(0, gap[when]))
        return Branches((leader.origin,), max(leader.rung - 1, 0), missing, rival, bool(witnessed.all()))

    def _leader(self, when: int, among: list[_Series] | None = None) -> _Series:
        """The usual frame, unless another is surely higher, or has in the end converged far better."""

        def floor(series: _Series) -> float:
            least = float(series.value[when]) - _CONVINCING * float(series.change[when])
            return least if series.converged(when) else -np.inf

        usual, best = self._usual, max(among or self._all, key=floor)
        ceiling = float(usual.value[when]) + _SLACK * float(usual.change[when]) + self.precision + usual.noise[when]
        better = usual.unrest(when) > max(self.precision, min(_SAME, _CONVINCING * best.unrest(when)))
        short = usual.converged(when) and _gap(usual, best)[when] > _CONVINCING * usual.unrest(when)
        fails = usual.spent(when) and better and best.converged(when) and not short
        return best if floor(best) > ceiling or fails else usual

    def _chosen(self) -> _Series:
        """The leader at the last time. But a frame that came upon its branch late tends to lose it at finer steps."""
        leader, last = self._leader(-1), self._all[-1]
        if not can_be_reversed(self.runs.sources, self.runs.times):
            forwards = [series for series in self._all if series.origin != REVERSED]
            return self._leader(-1, forwards).best() if leader.origin == REVERSED else leader
        as_high = last.converged(-1) and _gap(last, leader)[-1] >= -_SLACK * last.change[-1] - self.precision
        return last if last.origin == REVERSED and as_high and leader.strayed(leader.value[-1], -1) else leader

    def _contenders(self, when: int) -> list[_Series]:
        """If the usual frame is still far from the precision at the witnesses' last χ, another may do better."""
        usual = self._usual
        if self._leader(when) is not usual or len(usual.chis) == len(self.chis):
            return []
        if usual.change[when] <= _NOISE * self.precision + usual.noise[when]:
            return []
        return [series for series in (self._all if usual.spent(when) else [usual]) if not series.spent(when)]

    def _undecided(self, when: int) -> Rounds[list[_Series]]:
        """The frames that need a larger χ before the leader can be trusted at this time."""
        leader, wanted = self._leader(when), {}
        for other in (series for series in self._all if series.reads[when]):
            if other is not leader and not (yield from self._agrees(leader, other, when)):
                rough, fine = sorted((other, leader), key=lambda series: -series.change[when])
                if other.change[when] < np.inf and not leader.converged(when):
                    rough, fine = leader, other
                if not rough.spent(when):
                    wanted[rough.origin] = rough
                elif not fine.spent(when) and (fine is other or _CONVINCING * fine.change[when] > rough.change[when]):
                    wanted[fine.origin] = fine
        return list(wanted.values())

    def _agrees(self, leader: _Series, other: _Series, when: int) -> Rounds[bool]:
        """Whether `other` has shown that it holds nothing of weight that the leader lacks."""
        gap, changes = float(_gap(other, leader)[when]), (float(other.change[when]), float(leader.change[when]))
        blur, precision = _SLACK * sum(changes), self.precision + leader.noise[when]
        if abs(gap) <= precision:
            return True
        if gap < -_SAME:
            if not (leader.converged(when) and _SLACK * blur < -gap):
                return False
            return gap + _SLACK * blur < np.log(precision) or (yield from self._includes(leader, other, when))
        if gap + blur <= precision:
            return True
        # The two share their main branch, but `other` may hold a lighter one too. That is suspected if it lies higher
        # than the leader's own error explains, if it has been far off before, or if it keeps the typical paths
        # of either direction in time.
        if (
            other.strayed(leader.value[when], when)
            or other.origin == REVERSED
            or not gap <= min(_SAME, _SLACK * changes[1])
        ):
            return False
        return other.origin != PLAIN or (yield from self._keeps_typical_paths(leader, when))

    def _includes(self, leader: _Series, other: _Series, when: int) -> Rounds[bool]:
        """Whether the leader holds the lighter branch that `other` has found, beside its own.

        It does if it is the sum of that branch and a third frame's. Or else the tilt is changed, but not the
        frames, until the lighter branch has become the heavier; the leader's frame must then find it too.
        """
        share = np.exp(_gap(other, leader)[when])
        for third in (series for series in self._all if series.origin not in (leader.origin, other.origin)):
            total = share + np.exp(min(_gap(third, leader)[when], 1.0))
            blur = sum(series.change[when] for series in (third, other, leader))
            if _CONVINCING * (abs(total - 1) + blur) < share:
                return True
        tilt, probe = other.source.tilt, other.source.probe
        if not (tilt.s or probe.a):
            return other.origin == PLAIN and (yield from self._keeps_typical_paths(leader, when))

        def gap_at(factor: float) -> Rounds[float]:
            source = Source(replace(tilt, s=factor * tilt.s, order=0, knots=()), replace(probe, a=factor * probe.a))
            own, theirs = yield from together(series.variant(source, self.refinement) for series in (leader, other))
            return float(theirs[when]) - float(own[when])

        gap = float(_gap(other, leader)[when])
        slope = ((yield from gap_at(1 + _NUDGE)) - gap) / _NUDGE
        if not abs(slope) >= _OVERTAKEN[-1] - gap:  # the tilt would have to change by more than itself
            return False
        gaps = yield from together(gap_at(round(1 + (ratio - gap) / slope, 3)) for ratio in _OVERTAKEN)
        return all(-_WILD <= gap <= _SAME for gap in gaps)

    def _keeps_typical_paths(self, leader: _Series, when: int) -> Rounds[bool]:
        """Whether the untilted sum is about 1 in the leader's frame too."""
        return bool(abs((yield from leader.variant(_EVERYTHING, self.refinement))[when]) <= _SLACK * _SAME)


def _gap(series: _Series, leader: _Series) -> np.ndarray:
    """The difference of their logarithms: 0 if both sums are zero, and NaN if either is negative."""
    with np.errstate(invalid="ignore"):
        return np.where(series.value == leader.value, 0.0, series.value - leader.value)
