"""From a target's rival guides to the strata that will sample it, by pilots that are no part of the result.

One fact decides everything here: an unbiased estimate of a positive sum is rarely much too high, but may well be far
too low. So a guide that finds weight in some class of paths convicts one that finds none. The cheapest guide counts all
classes but those, which their own guide counts. And a guide whose populations scatter may have found only a part of
what is there, so they grow until it is plain that they do not matter, or else the sum is flagged.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import logsumexp

from hpcstoch.errors.flags.guided import Collapse, PhaseNotAnnealed, RivalCollapses
from hpcstoch.montecarlo.guided.classes import class_shape, classes_of
from hpcstoch.montecarlo.guided.overlaps import in_overlaps
from hpcstoch.montecarlo.guided.readout import Readout
from hpcstoch.montecarlo.guided.rivals import FAR_WORSE, Rival, RunawayError, rivals_for
from hpcstoch.montecarlo.guided.settings import Settings
from hpcstoch.montecarlo.guided.start import SECONDS_PER_SWEPT_SITE, log_ratio
from hpcstoch.montecarlo.guided.strata import COLLAPSED, SOUND, Stratum, most_size, scatter_of, sized
from hpcstoch.montecarlo.guided.target import LEARNED_CYCLES, Target
from hpcstoch.montecarlo.guided.terrain import Terrain, terrain_of
from hpcstoch.montecarlo.guided.units import Batch
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Rounds, together

_PILOTS = 12  # populations, enough to tell a scatter of SOUND from one of COLLAPSED
_SIZE_PER_VARIANCE = 12  # of ln weight, which learning tends to underrate
_HOPELESS = 10.0  # a variance of ln weight over a whole endless path
_ROOM_TO_GROW = 8  # the first pilots are at least this much smaller than the largest population
_GROWTH = (3, 16)  # of a population between pilots, at least and at most
_NEGLIGIBLE = 1e-5  # share of the sum
_LUCK = 30  # by Markov's inequality, an unbiased estimate is this many times too high at most once in as many tries
_UNMET_WEIGHT = 7.0  # ln of what a lineage that no pilot has met may weigh, beside those that were
_MEASURED = 0.25  # a relative error that a single lucky population cannot give
_START_ERROR = 0.004  # allowed in the start's partition function, where no tolerance says
_SECONDS_PER_SITE = 3e-8  # of drawing and reading a path
_SECONDS_PER_PATH = 3e-6


@dataclass
class Piloted:
    strata: list[Stratum]  # each with its classes, and no results yet
    shares: np.ndarray  # of the sum, for each stratum
    log: float  # the pilots' estimate of ln(sum), and the mean and variance of the variable under it
    mean: float
    variance: float
    doubt: Flag | None = None


def piloted(
    target: Target, readouts: tuple[Readout, ...], settings: Settings, terrain: Terrain | None = None
) -> Rounds[Piloted]:
    """The guides are judged by the first column of the last readout."""
    if terrain is None:
        terrain = yield from terrain_of(target, settings)
    rivals = yield from rivals_for(target, terrain, settings)
    if target.endless:
        rivals = _fit_for_long_paths(rivals, _passes(target, readouts))
    strata = yield from together(_first_pilots(rival, readouts, settings) for rival in rivals)
    for index in _unannealed(strata, SOUND if terrain.origins(target) else math.inf):
        strata[index] = yield from _first_pilots(rivals[index], readouts, settings, needs_base=True)
    doubt = yield from _enlarged(strata, settings)
    if doubt is None and _unannealed(strata):
        doubt = PhaseNotAnnealed()
    top = max(stratum.top() for stratum in strata)
    means, errors = np.array([_by_class(stratum, top) for stratum in strata]).swapaxes(0, 1)
    owners = _owners(strata, means, errors, top)
    chosen = []
    shares = []
    moments = np.zeros(3)
    for index in np.unique(owners):
        stratum = strata[index]
        own = owners == index
        shares.append(means[index, own].sum() + 1e-300)
        columns = stratum.columns(top).mean(axis=0)[: 1 + min(readouts[-1].order, 2)]
        moments[: len(columns)] += columns * means[index, own].sum() / max(means[index].sum(), 1e-300)
        owned = None if own.all() else tuple(np.flatnonzero(own).tolist())
        chosen.append(replace(stratum, batch=replace(stratum.batch, owned=owned), results=[]))
    found = Piloted(chosen, np.array(shares) / sum(shares), -math.inf, 0.0, 0.0, doubt)
    if moments[0] > 0:
        found.log = top + math.log(moments[0])
        found.mean = moments[1] / moments[0]
        found.variance = max(moments[2] / moments[0] - found.mean**2, 0.0)
    return found


def _passes(target: Target, readouts: tuple[Readout, ...]) -> float:
    """How many times as long as those of learning the paths are."""
    return readouts[-1].time / (LEARNED_CYCLES * target.time) if target.endless else 1.0


def _fit_for_long_paths(rivals: list[Rival], passes: float) -> list[Rival]:
    """A collective guide that is far the worst would only collapse, and a local one has begun wherever it leads."""
    worst_local = max((rival.variance for rival in rivals if rival.unit.kind == "local"), default=math.inf)
    limit = max(FAR_WORSE * worst_local, _HOPELESS / passes)
    return [rival for rival in rivals if not isinstance(rival.unit.kind, int) or rival.variance <= limit]


def _by_class(stratum: Stratum, log: float) -> tuple[np.ndarray, np.ndarray]:
    """The estimate of each class and its error, in units of e^log."""
    values = stratum.by_class(log)
    return values.mean(axis=0), values.std(axis=0, ddof=1) / math.sqrt(len(values))


def _owners(strata: list[Stratum], means: np.ndarray, errors: np.ndarray, top: float) -> np.ndarray:
    """The stratum that counts each class."""
    floors = np.maximum(means - 3 * errors, means / _LUCK)  # the truth is hardly below any of them
    if sound := _sound(strata):  # a stratum that collapses is lucky far more often than one that does not is wrong
        collapsed = np.array([stratum.scatter > COLLAPSED for stratum in strata])
        floors[np.ix_(collapsed, _measured(sound))] = 0.0
    total = floors.max(axis=0).sum()
    missed = (floors.max(axis=0) - means - 3 * errors).clip(min=0)
    lacking = missed.sum(axis=1)
    # Endless paths have no common start, so their guides cannot share a sum. One must do for all classes.
    endless = strata[0].batch.target.endless
    adequate = np.flatnonzero(
        (lacking <= (lacking.min() + _NEGLIGIBLE * total if endless else total / 2)) & means.any(axis=1)
    )
    main = min(adequate, key=lambda index: _cost(strata[index], top)) if len(adequate) else means.sum(axis=1).argmax()
    owners = np.full(means.shape[1], main)
    if endless:
        return owners
    # Many classes that the main guide never enters may matter together, though none does by itself.
    unmet = means[main] == 0
    explorer = floors[:, unmet].sum(axis=1).argmax()
    if floors[explorer, unmet].sum() > _NEGLIGIBLE * total and strata[explorer].scatter <= SOUND:
        unmeasured = errors[main] >= _MEASURED * means[main]
        owners[unmeasured & _near(strata[explorer], means[explorer] > 0)] = explorer
    convicted = missed[main] > _NEGLIGIBLE * total
    owners[convicted] = floors.argmax(axis=0)[convicted]
    return owners


def _cost(stratum: Stratum, top: float) -> float:
    """Seconds for a given error, with a penalty for a scatter that makes the pilots' variance unsure."""
    sums = stratum.by_class(top).sum(axis=1)
    variance = sums.var(ddof=1) / max(sums.mean() ** 2, 1e-300) + 1e-4
    return float(variance * stratum.batch.size * stratum.batch.seconds * math.exp(min(stratum.scatter, 50)))


def _near(stratum: Stratum, classes: np.ndarray) -> np.ndarray:
    """These classes and those next to them."""
    return np.asarray(maximum_filter(classes.reshape(class_shape(stratum.batch.target)), size=3).ravel())


def _unannealed(strata: list[Stratum], most_scatter: float = math.inf) -> list[int]:
    """Those that learned a phase which may matter, and into which annealing from P₀ has brought no start.

    If it brings only a few, the populations scatter.
    """
    target = strata[0].batch.target
    if not target.anneals:
        return []
    heaviest = max(float(stratum.learned["log"]) for stratum in strata)
    top = max(stratum.top() for stratum in strata)
    means = np.array([_by_class(stratum, top)[0] for stratum in strata])
    found = []
    for index, stratum in enumerate(strata):
        visited = np.isin(np.arange(means.shape[1]), classes_of(target, stratum.learned["courses"]))
        reached = means[:, _near(stratum, visited)].any()
        if stratum.batch.normalised:  # resampling may rightly drop a lighter phase
            lost = visited.any() and not reached and stratum.learned["log"] == heaviest
        else:  # a phase's entropy may make up for its commonest configuration's weight
            matters = stratum.learned["log"] > heaviest - _UNMET_WEIGHT - 0.05 * target.process.lattice.size
            lost = matters and not (reached and stratum.scatter <= most_scatter)
        if lost:
            found.append(index)
    return found


def _first_pilots(
    rival: Rival, readouts: tuple[Readout, ...], settings: Settings, needs_base: bool = False
) -> Rounds[Stratum]:
    unit, learned = rival
    target = unit.target
    process = in_overlaps(target).target.process
    norm = yield from log_ratio(process, learned, settings.tolerance or _START_ERROR, settings.seed, needs_base)
    passes = _passes(target, readouts)
    per_site = _SECONDS_PER_SITE + SECONDS_PER_SWEPT_SITE * learned["sweeps"][int(norm is None)]
    seconds = float(passes * learned["seconds"] + per_site * target.process.lattice.size + _SECONDS_PER_PATH)
    batch = Batch(target, unit.seed, unit.kind, unit.key, norm is not None, readouts, seconds=seconds)
    wanted = min(_SIZE_PER_VARIANCE * passes * rival.variance, most_size(batch, settings) / _ROOM_TO_GROW)
    stratum = Stratum(sized(batch, wanted, settings), learned, *(norm or (0.0, 0.0)))
    yield from _run_pilots(stratum)
    return stratum


def _run_pilots(stratum: Stratum) -> Rounds[None]:
    stratum.results = []
    stratum.results = list((yield stratum.units(_PILOTS, pilot=True)))
    if any(result["ran_away"] for result in stratum.results):
        raise RunawayError


def _enlarged(strata: list[Stratum], settings: Settings) -> Rounds[Flag | None]:
    """Pilot again with larger populations, where a guide that may matter needs them. Returns any doubt that is left."""
    while True:
        sound = _sound(strata)
        scattered = [stratum for stratum in strata if stratum.scatter > SOUND]
        if sound:
            scattered = [stratum for stratum in scattered if _may_hold(stratum, sound) > max(map(_log, strata))]
        if not scattered:
            return None
        stratum = min(scattered, key=lambda stratum: float(stratum.learned["variance"]))
        scatter = stratum.scatter
        size = stratum.batch.size
        larger = sized(stratum.batch, size * float(np.clip(2 * scatter / SOUND, *_GROWTH)), settings)
        out_of_reach = math.isfinite(scatter) and scatter * size / most_size(larger, settings) > 2 * COLLAPSED
        if larger.size <= size or out_of_reach:
            return stratum.collapse(RivalCollapses if sound else Collapse) if scatter > COLLAPSED else None
        stratum.batch = larger
        yield from _run_pilots(stratum)


def _log(stratum: Stratum) -> float:
    return float(logsumexp(stratum.logs)) - math.log(stratum.count)


def _sound(strata: list[Stratum]) -> list[Stratum]:
    """Those that scatter little, and have found about as much as any has."""
    floor = max(_log(stratum) - math.log(_LUCK) * (1 if stratum.scatter > COLLAPSED else 0.5) for stratum in strata)
    return [stratum for stratum in strata if stratum.scatter <= SOUND and _log(stratum) >= floor]


def _measured(sound: list[Stratum]) -> np.ndarray:
    """The classes that one of them has measured well, and those next to them."""
    by_class = (_by_class(stratum, stratum.top()) for stratum in sound)
    return _near(sound[0], np.any([errors < _MEASURED * means for means, errors in by_class], axis=0))


def _may_hold(stratum: Stratum, sound: list[Stratum]) -> float:
    """ln of the most that its paths may weigh, in classes that no sound stratum has measured.

    A collective guide speaks only for its own coordinate. In the others its paths stray for want of any guide.
    """
    by_class = stratum.joined("by_class")
    measured = _measured(sound)
    if isinstance(own := stratum.batch.kind, int):
        shape = class_shape(stratum.batch.target)
        others = tuple(axis for axis in range(len(shape)) if axis != own)
        measured = np.broadcast_to(measured.reshape(shape).any(axis=others, keepdims=True), shape).ravel()
    elsewhere = stratum.logs[by_class[:, measured].sum(axis=1) < by_class.sum(axis=1) / 2]
    scatter = scatter_of(elsewhere)
    if not math.isfinite(scatter):
        return -math.inf
    found = float(logsumexp(elsewhere)) - math.log(stratum.count)
    if stratum.batch.target.endless:  # another guide has begun wherever these paths went in learning
        return found
    if not isinstance(stratum.batch.kind, int) and any(isinstance(each.batch.kind, int) for each in sound):
        return found + math.log(_LUCK)  # a collective guide would have gone there, had there been much more
    # A population that scatters by v falls short by about v/2, and by more where it has lost a lineage.
    return found + 2 * scatter + _UNMET_WEIGHT
