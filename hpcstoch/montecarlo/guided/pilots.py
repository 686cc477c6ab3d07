"""From a target to the guides that will sample it.

A fit can settle on one phase and look perfect there. So guides are learned from each phase, beside a collective one
that sees all values of the order parameter, and each runs pilots. An unbiased estimate of a positive sum is rarely much
too high, so a guide that finds weight on some course of paths convicts one that finds none. The best guide then counts
all paths but those of such courses, which their own guide counts. Pilots are not part of the result.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from hpcstoch.model.process import Gibbs
from hpcstoch.model.quantities import Pin
from hpcstoch.montecarlo.guided.start import log_ratio
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.units import BINS, Batch, Learning, Readout, bin_of, walker_bytes
from hpcstoch.planning.protocol import Arrays, Rounds, together

# Rough seconds on one core, which decide sizes; never a clock, so that results do not depend on the machine.
_PER_JUMP, _PER_CHECK, _PER_CELL, _PER_SLICE, _PER_START_SITE = 3e-7, 1.2e-7, 3e-9, 1.5e-7, 3e-8
_BATCH_SECONDS, _MOST_POPULATION_SECONDS, _MOST_BATCH_BYTES = 0.6, 2.5, 2**29
_FEWEST_WALKERS, _MOST_WALKERS, _MOST_POPULATIONS = 64, 8192, 16  # in a batch, whose walkers share the rates
_LEAST_SIZE, _MOST_SIZE = 16, 2**15
_PILOTS = 12  # populations, enough to tell a scatter of HEALTHY from one of COLLAPSED
_SIZE_PER_VARIANCE = 12  # of ln weight, which learning tends to underrate
_ROOM_TO_GROW = 8  # the first pilots are at least this much smaller than the largest population
_LEAST_GROWTH, _MOST_GROWTH = 3, 16  # of a population between pilots
FEWEST_POPULATIONS = 32  # for an error bar
HEALTHY, COLLAPSED = 0.4, 1.5  # variances of ln(estimate) between populations: to aim for, and beyond which errors lie
_BEYOND_HOPE = 20.0  # at such a variance, the size that is needed grows exponentially with it
_SAME_COURSE = 0.08  # about the width of a bin
_NEGLIGIBLE = 1e-5  # share of the sum
_LUCK = 30  # by Markov's inequality, an unbiased estimate is this many times too high at most once in as many tries
_LEADING = 2.0  # a guide whose ln(estimate) is within this of the greatest has found the main part of the sum
_HOPE, _HOPE_PER_SITE = 7.0, 0.05  # a phase whose ln(estimate) is this far below another's may yet matter
_WEIGHED = 0.25  # a relative error of the pilots that a single lucky population cannot give
_NEAR_BINS = 3  # on either side of a phase's own course
_FAR_WORSE = 3  # a ratio of two guides' variances that the noise of learning does not explain
_MOST_PHASES = 4
_START_ERROR = 0.004  # allowed in the start's partition function, where no tolerance says
_SMALL_LATTICE = 200  # sites, up to which two courses of paths often have like weights


@dataclass(frozen=True)
class Settings:
    seed: int
    tolerance: float | None
    paths: int  # the most for one sum; without a tolerance, their number
    learned: bool
    population: int | None


@dataclass
class Stream:
    """Populations under one guide, as many as have been run."""

    batch: Batch
    learned: Arrays
    log_norm: float
    norm_error: float
    results: list[Arrays] = field(default_factory=list)

    def units(self, populations: int, pilot: bool = False) -> list[Batch]:
        """The further batches that bring it to this many."""
        numbers = range(len(self.results), -(-populations // self.batch.count))
        return [replace(self.batch, number=-1 - number if pilot else number) for number in numbers]

    @property
    def count(self) -> int:
        return len(self.results) * self.batch.count

    @property
    def top(self) -> float:
        return float(self.joined("log").max()) + self.log_norm

    def joined(self, name: str) -> np.ndarray:
        """An array of the results, population by population, each in its own scale."""
        return np.concatenate([result[name] for result in self.results])

    def scaled(self, name: str, log: float) -> np.ndarray:
        """The same in units of e^log."""
        scales = np.exp(self.joined("log") + self.log_norm - (log if math.isfinite(log) else 0.0))
        return (self.joined(name).T * scales).T

    @property
    def logs(self) -> np.ndarray:
        """ln(estimate) of each population, whatever the pins and the courses."""
        with np.errstate(divide="ignore"):
            return self.joined("log") + self.log_norm + np.log(np.abs(self.joined("total")))

    @property
    def scatter(self) -> float:
        return _scatter(self.logs)


def _scatter(logs: np.ndarray) -> float:
    """About their variance, from the upper half, which is what matters."""
    middle = np.median(logs) if len(logs) else -math.inf
    return float(np.mean((logs[logs >= middle] - middle) ** 2)) if np.isfinite(middle) else math.inf


@dataclass
class Piloted:
    streams: list[Stream]  # each with its bins, and no results yet
    shares: np.ndarray  # of the sum, for each stream
    log: float  # the pilots' estimate of ln(sum), and the mean and variance of the variable under it
    mean: float
    variance: float
    doubt: str = ""


def piloted(target: Target, pins: tuple[Pin, ...], settings: Settings) -> Rounds[Piloted]:
    guides = yield from _learned(target, settings)
    streams = yield from together(_pilot(unit, result, pins, settings) for unit, result in guides)
    doubt = yield from _enlarged(streams, settings)
    top = max(stream.top for stream in streams)
    bins = [stream.scaled("bins", top) for stream in streams]
    means, errors, floors = _by_course(bins)
    total, doubt = floors.max(axis=0).sum(), doubt or _lost_phase(streams, means)
    costs = [_cost(stream, values.sum(axis=1)) for stream, values in zip(streams, bins, strict=True)]
    missed = (floors.max(axis=0) - means - 3 * errors).clip(min=0)
    adequate = [index for index in range(len(streams)) if missed[index].sum() <= total / 2 and means[index].any()]
    main = min(adequate, key=costs.__getitem__) if adequate else int(means.sum(axis=1).argmax())
    owners = np.where(missed[main] > _NEGLIGIBLE * total, floors.argmax(axis=0), main)
    chosen, moments = [], np.zeros(3)
    for index in np.unique(owners):
        stream, own = streams[index], owners == index
        moments += stream.scaled("sums", top).mean(axis=0) * means[index, own].sum() / max(means[index].sum(), 1e-300)
        chosen.append(replace(stream, batch=replace(stream.batch, bins=int(own @ 2 ** np.arange(BINS))), results=[]))
    shares = np.array([means[index, owners == index].sum() + 1e-300 for index in np.unique(owners)])
    shares /= shares.sum()
    if not moments[0] > 0:
        return Piloted(chosen, shares, -math.inf, 0.0, 0.0, doubt)
    mean = moments[1] / moments[0]
    return Piloted(chosen, shares, top + math.log(moments[0]), mean, max(moments[2] / moments[0] - mean**2, 0.0), doubt)


def _cost(stream: Stream, sums: np.ndarray) -> float:
    """Seconds for a given error, with a penalty for a scatter that makes the pilots' variance unsure."""
    variance = sums.var(ddof=1) / max(sums.mean() ** 2, 1e-300) + 1e-4
    return variance * stream.batch.size * stream.batch.seconds * math.exp(min(stream.scatter, 50))


def _by_course(bins: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each guide and course: the estimate, its error, and what the truth is hardly below."""
    means = np.array([values.mean(axis=0) for values in bins]).clip(min=0)
    errors = np.array([values.std(axis=0, ddof=1) / math.sqrt(len(values)) for values in bins])
    return means, errors, np.maximum(means - 3 * errors, means / _LUCK)


def _learned(target: Target, settings: Settings) -> Rounds[list[tuple[Learning, Arrays]]]:
    if not (settings.learned and target.tilted):
        units = [Learning(target, settings.seed, "none")]
        return list(zip(units, (yield units), strict=True))
    phases = min(target.process.model.d, _MOST_PHASES) if isinstance(target.process.start, Gibbs) else 1
    units = [Learning(target, settings.seed, "local", phase) for phase in range(phases * (target.until is None))]
    units.append(Learning(target, settings.seed, "collective"))
    found = [(unit, result) for unit, result in zip(units, (yield units), strict=True) if not result["redundant"]]
    *others, (collective, paths) = found
    if others and not any(_same_course(result, paths) for _, result in others):
        follower = Learning(target, settings.seed, "local", teacher=collective.key)
        found.append((follower, (yield [follower])[0]))
    kept: list[tuple[Learning, Arrays]] = []
    for unit, result in sorted(found, key=lambda pair: _variance(pair[1])):
        cheap = unit.kind == "collective" and target.process.lattice.size <= _SMALL_LATTICE
        if cheap or not any(_outdoes(other, result) for _, other in kept):
            kept.append((unit, result))
    if target.until is not None:  # a model of single steps in n can bar a way that longer jumps take
        (plain,) = yield [unit := Learning(target, settings.seed, "none")]
        kept += [(unit, plain)] * bool(plain["alive"])
    return kept


def _same_course(one: Arrays, other: Arrays) -> bool:
    return bool(abs(one["course"] - other["course"]) <= _SAME_COURSE)


def _outdoes(better: Arrays, worse: Arrays) -> bool:
    """Whether one guide's paths take the course of another's, with far less variance."""
    covers = worse["reach"] <= 2 * better["reach"] + _SAME_COURSE
    return bool(_same_course(better, worse) and covers and _variance(worse) > _FAR_WORSE * _variance(better) + 1)


def _lost_phase(streams: list[Stream], means: np.ndarray) -> str:
    """Annealing from P₀ may never bring a start into a phase that was learned, and that may matter."""
    heaviest = max(float(stream.learned["ground"]) for stream in streams)
    for stream in streams:
        near = np.abs(np.arange(BINS) - bin_of(stream.learned["course"])) <= _NEAR_BINS
        unreached = not (stream.batch.normalised or means[:, near].any())
        margin = _HOPE + _HOPE_PER_SITE * stream.batch.target.process.lattice.size
        if unreached and stream.learned["ground"] > heaviest - margin:
            return "the tilt favours another phase than the start does, and annealing cannot reach it on this lattice"
    return ""


def _variance(learned: Arrays) -> float:
    return float(learned["variance"]) if learned["alive"] else 1e6


def _pilot(unit: Learning, learned: Arrays, pins: tuple[Pin, ...], settings: Settings) -> Rounds[Stream]:
    target, size = unit.target, unit.target.process.lattice.size
    norm = yield from log_ratio(target.process, learned, settings.tolerance or _START_ERROR)
    sweeps = learned["sweeps"][int(norm is None)]
    seconds = _PER_JUMP * learned["jumps"] + _PER_CHECK * learned["checks"] + _PER_START_SITE * size
    seconds += (learned["slices"] + 3 * sweeps + 4) * (_PER_CELL * learned["cells"] + _PER_SLICE)
    batch = Batch(target, unit.seed, unit.key, norm is not None, 0, 0, Readout(pins, order=2), float(seconds))
    wanted = min(_SIZE_PER_VARIANCE * float(learned["variance"]), _most_size(batch, settings) / _ROOM_TO_GROW)
    stream = Stream(_sized(batch, wanted, settings), learned, *(norm or (0.0, 0.0)))
    stream.results = list((yield stream.units(_PILOTS, pilot=True)))
    return stream


def _most_size(batch: Batch, settings: Settings) -> float:
    affordable = min(_MOST_POPULATION_SECONDS / batch.seconds, _MOST_BATCH_BYTES / walker_bytes(batch.target))
    return min(affordable, settings.paths / FEWEST_POPULATIONS, _MOST_SIZE)


def _sized(batch: Batch, wanted: float, settings: Settings) -> Batch:
    """Populations of about this size, or larger if paths are cheap, and enough of them to fill a batch."""
    walkers = max(_BATCH_SECONDS / batch.seconds, _FEWEST_WALKERS)
    walkers = min(walkers, _MOST_WALKERS, _MOST_BATCH_BYTES / walker_bytes(batch.target))
    size = min(max(wanted, walkers / _MOST_POPULATIONS), _most_size(batch, settings))
    least = min(_LEAST_SIZE, max(settings.paths / FEWEST_POPULATIONS, 1))
    # A power of two: the nearest to a size that is wanted, and the one below a size that is a limit.
    size = settings.population or 2 ** int(math.log2(max(size, least)) + 0.5 * (size == wanted))
    return replace(batch, size=size, count=2 ** int(math.log2(min(max(walkers / size, 1), _MOST_POPULATIONS))))


def _enlarged(streams: list[Stream], settings: Settings) -> Rounds[str]:
    """Pilot again with larger populations, where a guide that may matter needs them. Returns any doubt left."""
    while True:
        stream, rivalled = _most_ailing(streams)
        if stream is None:
            return ""
        scatter, size = stream.scatter, stream.batch.size
        larger = _sized(stream.batch, size * min(max(2 * scatter / HEALTHY, _LEAST_GROWTH), _MOST_GROWTH), settings)
        hopeless = math.isfinite(scatter) and scatter * size / _most_size(larger, settings) > 2 * COLLAPSED
        if larger.size <= size or hopeless:
            whose = "a competing phase may matter, and its" if rivalled else "the"
            return collapse(whose, stream) if scatter > COLLAPSED else ""
        stream.batch, stream.results = larger, []
        stream.results = list((yield stream.units(_PILOTS, pilot=True)))


def _most_ailing(streams: list[Stream]) -> tuple[Stream | None, bool]:
    """Of the streams that scatter too much, the one whose paths have the best hope of mattering on courses that no
    sound stream weighs; and whether any stream is sound."""
    logs = [logsumexp(stream.logs) - math.log(stream.count) for stream in streams]
    sound = [s for s, log in zip(streams, logs, strict=True) if s.scatter <= HEALTHY and log > max(logs) - _LEADING]
    covered = any("gap" in stream.learned for stream in sound)  # a collective guide sees every course
    weighed = np.zeros(BINS, bool)
    for stream in sound:
        (means,), (errors,), _ = _by_course([stream.scaled("bins", stream.top)])
        weighed |= errors < _WEIGHED * means
    ailing = []
    for index, stream in enumerate(streams):
        if stream.scatter <= HEALTHY or any(_same_course(stream.learned, other.learned) for other in sound):
            continue
        astray = stream.logs[
            np.abs(stream.joined("bins")[:, weighed].sum(axis=1)) <= np.abs(stream.joined("total")) / 2
        ]
        hope = -1.0 if sound else 1.0
        if math.isfinite(scatter := _scatter(astray)):
            # A population that scatters by v falls short by about v/2, and by more where it has lost a lineage.
            hope = logsumexp(astray) - math.log(stream.count) + 2 * scatter + _HOPE * (not covered) - max(logs)
        if hope > 0:
            ailing.append((hope if sound else -_variance(stream.learned), index))
    return streams[max(ailing)[1]] if ailing else None, bool(sound)


def collapse(whose: str, stream: Stream) -> str:
    if not math.isfinite(stream.scatter):
        return f"most populations of {stream.batch.size} die out; if the event is possible, raise solver.population"
    size = 10 ** math.ceil(math.log10(4 * stream.batch.size * stream.scatter / HEALTHY))
    remedy = f"solver.population = {size:.0e}, " if stream.scatter < _BEYOND_HOPE else ""
    remedy += "a weaker tilt or a smaller lattice"
    return f"{whose} populations of {stream.batch.size} paths collapse, so the value may be far off; try {remedy}"
