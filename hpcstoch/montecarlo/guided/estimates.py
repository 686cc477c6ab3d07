"""Numbers made of sampled sums: their errors, by a jackknife over populations, and running more until they suffice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcstoch.errors.flags.common import Exceeds
from hpcstoch.errors.flags.guided import ConditionNotMet, HeavyTails, StartsUnsettled
from hpcstoch.errors.jackknife import effective_groups, left_out_means, variance_parts
from hpcstoch.montecarlo.guided.pilots import Piloted
from hpcstoch.montecarlo.guided.readout import Readout
from hpcstoch.montecarlo.guided.rivals import RunawayError
from hpcstoch.montecarlo.guided.settings import FEWEST_POPULATIONS, Settings
from hpcstoch.montecarlo.guided.strata import COLLAPSED, Stratum
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Rounds
from hpcstoch.planning.rows import Row

_MOST_GROUPS = 256  # of populations in the jackknife
_FEWEST_IN_DOUBT = 8  # populations, for a number that is flagged in any case
_FEWEST_CARRYING = 4.0  # effective groups; there are a third of all if the estimates are normal
# An error that fewer carry is that of one or two rare events. It is widened by this if the tolerance has room.
_FEW_EVENTS = 3.0
_MOST_GROWTH = 6.0  # of a round's populations over the last's
_MARGIN = 1.15  # over what should just suffice
_MOST_DOUBLINGS = 6  # spent on heavy tails or on a condition that no path has met, once the tolerance asks for no more
_MINOR = 0.01  # the share of a variance below which a stratum may collapse unflagged
_MAJOR = 0.3  # and above which it is worth doubling
_UNSEEN_WEIGHT = 5.0  # in typical ones: that of a path too rare to have been met, which a guide may well underrate
_MOST_UNSEEN = 4  # such paths, each of which counts for some of a sum's readouts
_NUDGE = 1e-5  # of a sum, for the derivative by its logarithm


class Pooled(NamedTuple):
    """One readout, for each replica of the data."""

    readout: Readout
    scale: float  # ln of it
    columns: np.ndarray  # (replicas, columns)

    @property
    def log(self) -> np.ndarray:
        return self.scale + np.log(self.columns[:, 0])

    @property
    def means(self) -> np.ndarray:
        """The other columns over the first."""
        return self.columns[:, 1:] / self.columns[:, :1]

    @property
    def cumulants(self) -> np.ndarray:
        """Of the variable, (replicas, order)."""
        order = self.readout.order
        moments = self.means[:, :order].T
        found: list[np.ndarray] = []
        for n in range(order):
            found.append(moments[n] - sum(math.comb(n, k) * found[k] * moments[n - 1 - k] for k in range(n)))
        return np.array(found).reshape(order, len(self.columns)).T + self.readout.centre * (np.arange(order) == 0)


# From each sum's readouts to (replicas, numbers), and the size of each number's derivative by what is reported.
Evaluate = Callable[[list[list[Pooled]]], tuple[np.ndarray, np.ndarray | float]]
Widen = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from the numbers and their variances to factors for these


@dataclass
class Sum:
    """Some readouts of one target, from all the guides that share its paths."""

    strata: list[Stratum]
    doubt: Flag | None

    @classmethod
    def of(cls, pilot: Piloted, readouts: Sequence[Readout]) -> "Sum":
        strata = [
            replace(each, batch=replace(each.batch, readouts=tuple(readouts)), results=[]) for each in pilot.strata
        ]
        return cls(strata, pilot.doubt)

    @property
    def readouts(self) -> tuple[Readout, ...]:
        return self.strata[0].batch.readouts

    @property
    def met(self) -> bool:
        """Whether its paths are those that have met their event."""
        return self.strata[0].batch.target.met

    @property
    def seconds(self) -> float:
        """Of one path."""
        return max(stratum.batch.seconds for stratum in self.strata)

    def pooled(self, readout: int = -1) -> Pooled:
        """The estimate so far, as one replica."""
        top = max(stratum.top(readout) for stratum in self.strata)
        columns = np.sum([stratum.columns(top, readout).mean(axis=0, keepdims=True) for stratum in self.strata], axis=0)
        return Pooled(self.readouts[readout], top, columns)


@dataclass(frozen=True)
class Numbers:
    """Arrays have an entry for each number."""

    value: np.ndarray
    error: np.ndarray
    norm_error: np.ndarray  # the part that comes from the starts' partition functions
    limit: np.ndarray  # of objects: the flag that makes a number doubtful, or ""
    details: dict[str, float]

    def judged(self, index: int, row: Row, **details: float) -> Row:
        """One number's row, with what says how far to trust it."""
        row = replace(row, details=self.details | details)
        if self.limit[index]:
            row = replace(row, note="", flags=()).flagged(self.limit[index])
        return row


class _Errors(NamedTuple):
    value: np.ndarray
    slope: np.ndarray
    variances: np.ndarray  # (strata, numbers)
    carrying: np.ndarray  # how many groups carry each number's
    norm_error: np.ndarray


def refined(
    sums: Sequence[Sum],
    evaluate: Evaluate,
    settings: Settings,
    watched: slice = slice(None),
    widen: Widen | None = None,
) -> Rounds[Numbers]:
    """Run populations until the `watched` numbers meet the tolerance, or no more may be run."""
    strata = [stratum for one in sums for stratum in one.strata]
    most = np.array(
        [max(settings.paths // (len(one.strata) * each.batch.size), 2) for one in sums for each in one.strata]
    )
    seconds = np.array([stratum.batch.size * stratum.batch.seconds for stratum in strata])
    doubt = next((one.doubt for one in sums if one.doubt), None)
    tolerance = settings.tolerance
    doublings = 0
    wanted = most if tolerance is None else np.minimum(_FEWEST_IN_DOUBT if doubt else FEWEST_POPULATIONS, most)
    while True:
        yield from _run(strata, wanted)
        value, slope, variances, carrying, norm_error = _errors(sums, evaluate)
        variances *= widen(value, variances.sum(axis=0)) if widen else 1.0
        counts = np.array([stratum.count for stratum in strata])
        error = np.sqrt(variances.sum(axis=0) + norm_error**2)
        lost = ~np.isfinite(value + error)
        unsure = lost | (carrying < _FEWEST_CARRYING)
        with np.errstate(all="ignore"):
            slight = unsure & (_FEW_EVENTS * error * slope <= (tolerance or 0.0))
        error = np.where(slight, _FEW_EVENTS * error, error)
        unsure &= lost | ~slight
        doubt = doubt or _doubt(strata, variances[:, watched])
        if tolerance is None or doubt:
            break
        with np.errstate(all="ignore"):
            room = np.maximum((tolerance / slope) ** 2 - norm_error**2, (tolerance / slope) ** 2 / 4)
            needs = np.where(lost | (variances.sum(axis=0) <= room), 0.0, variances * counts[:, None] / room)
        wanted = _MARGIN * _cheapest(needs[:, watched], seconds)
        if not (np.minimum(wanted, most) > counts).any() and unsure[watched].any() and doublings < _MOST_DOUBLINGS:
            shares = np.nan_to_num(variances / np.maximum(variances.max(axis=0), 1e-300), nan=1.0)[:, watched]
            wanted = counts * (1 + (shares[:, unsure[watched]].max(axis=1) > _MAJOR))
            doublings += 1
        wanted = np.ceil(np.minimum(np.minimum(wanted, _MOST_GROWTH * counts), most))
        if not (wanted > counts).any():
            break
    limit = np.full(len(value), "", object)
    limit[unsure] = HeavyTails()
    if tolerance is not None:
        with np.errstate(all="ignore"):
            for index in np.flatnonzero(error * slope > tolerance):
                of_start = 2 * norm_error[index] > error[index]
                limit[index] = Exceeds(
                    tolerance, "the partition function of the start" if of_start else "solver.max_paths"
                )
    limit[lost] = ConditionNotMet()
    if doubt:
        limit[:] = doubt
    sizes = np.array([stratum.batch.size for stratum in strata])
    variance = max(float(stratum.joined("variance").mean()) for stratum in strata)
    details = {"paths": float(counts @ sizes), "population": float(sizes.max()), "log_weight_variance": variance}
    return Numbers(value, error, norm_error, limit, details)


def _run(strata: list[Stratum], populations: np.ndarray) -> Rounds[None]:
    asked = [stratum.units(int(count)) for stratum, count in zip(strata, populations, strict=True)]
    results = list((yield [unit for units in asked for unit in units])) if any(asked) else []
    if any(result["ran_away"] for result in results):
        raise RunawayError
    returned = iter(results)
    for stratum, units in zip(strata, asked, strict=True):
        stratum.results += [next(returned) for _ in units]


def _cheapest(needs: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The populations of each stratum, where `needs[stratum, number]` would do if that stratum had all the variance.

    The least time for a given variance has them in proportion to √(variance/seconds).
    """
    return (np.sqrt(needs / seconds[:, None]) * np.sqrt(needs * seconds[:, None]).sum(axis=0)).max(axis=1)


def _doubt(strata: list[Stratum], variances: np.ndarray) -> Flag | None:
    if any(result["doubtful"] for stratum in strata for result in stratum.results):
        return StartsUnsettled()
    with np.errstate(all="ignore"):
        matters = ~(variances < _MINOR * variances.sum(axis=0)).all(axis=1)
    collapsed = (stratum for stratum, does in zip(strata, matters, strict=True) if does and stratum.scatter > COLLAPSED)
    return next((stratum.collapse() for stratum in collapsed), None)


class _Replicas(NamedTuple):
    """Those in which one stratum's data are changed. Replica 0 has all data as they are."""

    raised: int  # its normalisation
    unseen: slice  # each with a little of a path whose weight is typical, and whose moments and profile are not
    groups: slice  # each without one group of its populations


def _replicas(sums: Sequence[Sum]) -> list[list[_Replicas]]:
    found: list[list[_Replicas]] = []
    first = 1
    for one in sums:
        found.append([])
        for stratum in one.strata:
            middle = first + 1 + min(len(one.readouts), _MOST_UNSEEN)
            stop = middle + min(stratum.count, _MOST_GROUPS)
            found[-1].append(_Replicas(first, slice(first + 1, middle), slice(middle, stop)))
            first = stop
    return found


def _pooled(one: Sum, number: int, replicas: list[_Replicas], count: int) -> Pooled:
    readout = one.readouts[number]
    top = max(stratum.top(number) for stratum in one.strata)
    total = np.zeros(1)
    for stratum, own in zip(one.strata, replicas, strict=True):
        values = stratum.columns(top, number)
        columns = np.tile(values.mean(axis=0), (count, 1))
        columns[own.raised] *= 1 + _NUDGE
        weight = _NUDGE * np.mean(stratum.joined("total")[:, number] * stratum.scales(top, number))
        unseen = columns[own.unseen][number % _MOST_UNSEEN]
        unseen += _NUDGE * unseen if readout.at else weight * np.where(np.arange(len(unseen)), 2, 1)
        columns[own.groups] = left_out_means(values, _MOST_GROUPS)
        total = total + columns
    return Pooled(readout, top, total)


def _errors(sums: Sequence[Sum], evaluate: Evaluate) -> _Errors:
    by_sum = _replicas(sums)
    count = by_sum[-1][-1].groups.stop
    pooled = [
        [_pooled(one, number, own, count) for number in range(len(one.readouts))]
        for one, own in zip(sums, by_sum, strict=True)
    ]
    strata = [stratum for one in sums for stratum in one.strata]
    replicas = [own for some in by_sum for own in some]
    with np.errstate(all="ignore"):
        numbers, slope = evaluate(pooled)
        changes = np.where(numbers == numbers[0], 0.0, numbers - numbers[0])
        parts = [variance_parts(changes[own.groups]) for own in replicas]
        seen = np.array([part.sum(axis=0) for part in parts])
        # Paths that are all alike say nothing of one that is rarer than one in all of them.
        unseen = [
            _unseen_share(stratum) * changes[own.unseen] / _NUDGE for stratum, own in zip(strata, replicas, strict=True)
        ]
        variances = seen + [(each**2).sum(axis=0) for each in unseen]
        rounding = (1e-11 * np.abs(numbers[0]).clip(max=1e100)) ** 2 + 1e-290
        carrying = effective_groups(np.concatenate(parts)) * (variances.sum(axis=0) / seen.sum(axis=0)) ** 2
        carrying = np.where(seen.sum(axis=0) > rounding, carrying, np.inf)
    gains = np.nan_to_num(np.abs(changes[[own.raised for own in replicas]]) / _NUDGE, posinf=0.0)
    norm_error = np.array([stratum.norm_error for stratum in strata]) @ gains
    return _Errors(numbers[0], np.broadcast_to(slope, numbers.shape)[0], variances, carrying, norm_error)


def _unseen_share(stratum: Stratum) -> float:
    target = stratum.batch.target
    certain = target.end == 0 and target.fixed_start is not None
    return 0.0 if certain else _UNSEEN_WEIGHT / (stratum.count * stratum.batch.size)
