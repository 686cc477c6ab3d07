"""Numbers made of sampled sums: their errors, by a jackknife over populations, and running more until they suffice."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from hpcstoch.errors.tolerance import exceeds
from hpcstoch.montecarlo.guided.pilots import COLLAPSED, FEWEST_POPULATIONS, Piloted, Settings, Stream, collapse
from hpcstoch.montecarlo.guided.units import Readout
from hpcstoch.planning.protocol import Rounds

_MOST_GROUPS = 256  # of populations in the jackknife
_FEWEST_IN_DOUBT = 8  # populations, for a number that is flagged in any case
_FEWEST_CARRYING = 4.0  # (Σd²)²/Σd⁴ of the groups' deviations d; a third of their number if these are normal
_MOST_GROWTH, MARGIN = 6.0, 1.15  # of a round's populations over the last's, and over what should just suffice
_MOST_DOUBLINGS = 6  # spent on heavy tails or on an event that no path has met, once the tolerance asks for no more
_MINOR, _MAJOR = 0.01, 0.3  # shares of a variance: a stream that may collapse unflagged, and one that is worth doubling
_UNSEEN_WEIGHT = 5.0  # in typical ones: that of a path too rare to have been met, which a guide may well underrate
_NUDGE = 1e-5  # of a sum, for the derivative by its logarithm
_NOT_EQUILIBRATED = "the starts may not be in equilibrium: independent chains still disagree"
_HEAVY = "a few populations carry most of the variance, so the error is unsure; raise solver.population"
_UNSEEN = "no path, or too few, met the condition; it may be impossible"

Pooled = tuple[np.ndarray, np.ndarray]  # for each replica of the data: ln of a scale, and the columns in that scale
Evaluate = Callable[[list[Pooled]], tuple[np.ndarray, np.ndarray | float]]  # → (replicas, numbers), and error slopes
Widen = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from the numbers and their variances to factors for these


@dataclass
class Sum:
    """The columns of one readout of one target, from all the guides that share its paths."""

    streams: list[Stream]
    doubt: str

    @classmethod
    def of(cls, pilot: Piloted, readout: Readout) -> "Sum":
        streams = [replace(s, batch=replace(s.batch, readout=readout), results=[]) for s in pilot.streams]
        return cls(streams, pilot.doubt)

    @property
    def pooled(self) -> Pooled:
        """The estimate so far, as one replica."""
        top = max(stream.top for stream in self.streams)
        return np.array([top]), np.sum(
            [s.scaled("sums", top).mean(axis=0, keepdims=True) for s in self.streams], axis=0
        )

    @property
    def log(self) -> float:
        """Of its first column."""
        (top,), (columns,) = self.pooled
        return top + math.log(max(columns[0], 1e-300))


@dataclass(frozen=True)
class Numbers:
    """Arrays have an entry for each number."""

    value: np.ndarray
    error: np.ndarray
    norm_error: np.ndarray  # the part that comes from the starts' partition functions
    limit: np.ndarray  # of text: why the number is doubtful, or ""
    details: dict[str, float]

    def verdict(self, index: int, **details: float) -> dict[str, Any]:
        """The fields of one number's row that say how far to trust it."""
        return {"reliable": not self.limit[index], "note": self.limit[index], "details": self.details | details}


def refined(
    sums: Sequence[Sum],
    evaluate: Evaluate,
    settings: Settings,
    watched: slice = slice(None),
    widen: Widen | None = None,
) -> Rounds[Numbers]:
    """Run populations until the `watched` numbers meet the tolerance, or no more may be run."""
    streams = [stream for one in sums for stream in one.streams]
    most = np.array([max(settings.paths // (len(one.streams) * s.batch.size), 2) for one in sums for s in one.streams])
    seconds = np.array([stream.batch.size * stream.batch.seconds for stream in streams])
    doubt, tolerance, doublings = next((one.doubt for one in sums if one.doubt), ""), settings.tolerance, 0
    wanted = most if tolerance is None else np.minimum(_FEWEST_IN_DOUBT if doubt else FEWEST_POPULATIONS, most)
    while True:
        asked = [stream.units(int(count)) for stream, count in zip(streams, wanted, strict=True)]
        results = iter((yield [unit for units in asked for unit in units]) if any(asked) else ())
        for stream, units in zip(streams, asked, strict=True):
            stream.results += [next(results) for _ in units]
        value, slope, variances, carrying, norm_error = _jackknife(sums, evaluate)
        variances *= widen(value, variances.sum(axis=0)) if widen else 1.0
        counts, error = np.array([stream.count for stream in streams]), np.sqrt(variances.sum(axis=0) + norm_error**2)
        lost = ~np.isfinite(value + error)
        unsure = lost | (carrying < _FEWEST_CARRYING)
        doubt = doubt or _doubt(streams, variances[:, watched])
        if tolerance is None or doubt:
            break
        with np.errstate(all="ignore"):
            room = np.maximum((tolerance / slope) ** 2 - norm_error**2, (tolerance / slope) ** 2 / 4)
            needs = np.where(lost | (variances.sum(axis=0) <= room), 0.0, variances * counts[:, None] / room)
        wanted = MARGIN * _cheapest(needs[:, watched], seconds)
        if not (np.minimum(wanted, most) > counts).any() and unsure[watched].any() and doublings < _MOST_DOUBLINGS:
            shares = np.nan_to_num(variances / np.maximum(variances.max(axis=0), 1e-300), nan=1.0)[:, watched]
            wanted, doublings = counts * (1 + (shares[:, unsure[watched]].max(axis=1) > _MAJOR)), doublings + 1
        wanted = np.ceil(np.minimum(np.minimum(wanted, _MOST_GROWTH * counts), most))
        if not (wanted > counts).any():
            break
    limit = np.where(unsure, np.where(lost, _UNSEEN, _HEAVY), "").astype(object)
    if tolerance is not None:
        with np.errstate(all="ignore"):
            cause = np.where(2 * norm_error > error, "the partition function of the start", "solver.max_paths")
            over = ~lost & (error * slope > tolerance)
        limit[over] = [exceeds(tolerance, text) for text in cause[over]]
    limit[:] = doubt or limit
    sizes = np.array([stream.batch.size for stream in streams])
    spread = max(float(stream.joined("spread").mean()) for stream in streams)
    details = {"paths": float(counts @ sizes), "population": float(sizes.max()), "log_weight_variance": spread}
    return Numbers(value, error, norm_error, limit, details)


def _cheapest(needs: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The populations of each stream, where `needs[stream, number]` would do if that stream had all the variance.

    The least time for a given variance has them in proportion to √(variance/seconds).
    """
    return (np.sqrt(needs / seconds[:, None]) * np.sqrt(needs * seconds[:, None]).sum(axis=0)).max(axis=1)


def _doubt(streams: list[Stream], variances: np.ndarray) -> str:
    if any(result["doubtful"] for stream in streams for result in stream.results):
        return _NOT_EQUILIBRATED
    with np.errstate(all="ignore"):
        matters = ~(variances < _MINOR * variances.sum(axis=0)).all(axis=1)
    return next(
        (collapse("the", s) for s, does in zip(streams, matters, strict=True) if does and s.scatter > COLLAPSED), ""
    )


def _jackknife(sums: Sequence[Sum], evaluate: Evaluate) -> tuple[np.ndarray, ...]:
    """The numbers, the slopes of their errors, each stream's variance of them, how many groups carry it, and the error
    from normalisations. Replica 0 has all the data; each stream adds one with a raised norm, one with a
    little of a path whose moments and profile are one greater, and one for each group."""
    streams = [stream for one in sums for stream in one.streams]
    firsts = np.cumsum([1, *(2 + min(stream.count, _MOST_GROUPS) for stream in streams)])
    pooled, spans = [], pairwise(firsts)
    for one in sums:
        top, total = max(stream.top for stream in one.streams), np.zeros(1)
        for stream, (first, end) in zip(one.streams, spans, strict=False):
            values = stream.scaled("sums", top)
            starts = np.linspace(0, len(values), end - first - 1).astype(int)
            replicas = np.tile(values.mean(axis=0), (firsts[-1], 1))
            replicas[first] *= 1 + _NUDGE
            replicas[first + 1, 1:] += _NUDGE * replicas[0, 0] * (not stream.batch.readout.at)
            replicas[first + 2 : end] = (values.sum(axis=0) - np.add.reduceat(values, starts[:-1])) / (
                len(values) - np.diff(starts)
            )[:, None]
            total = total + replicas
        pooled.append((np.full(firsts[-1], top), total))
    with np.errstate(all="ignore"):
        numbers, slope = evaluate(pooled)
        changes = np.where(numbers == numbers[0], 0.0, numbers - numbers[0])
        parts = [changes[first + 2 : end] - changes[first + 2 : end].mean(axis=0) for first, end in pairwise(firsts)]
        squares = [part**2 * (len(part) - 1) / len(part) for part in parts]
        gains, shifts = (np.abs(changes[firsts[:-1] + extra]) / _NUDGE for extra in (0, 1))
        # Paths that are all alike say nothing of one that is rarer than one in all of them.
        unseen = np.array([_UNSEEN_WEIGHT * bool(s.batch.target.time) / (s.count * s.batch.size) for s in streams])
        variances = np.array([square.sum(axis=0) for square in squares])
        variances += (unseen[:, None] * np.hypot(gains, shifts)) ** 2
        rounding = (1e-11 * np.abs(numbers[0]).clip(max=1e100)) ** 2 + 1e-290
        shares = np.concatenate(squares) / variances.sum(axis=0)
        carrying = np.where(variances.sum(axis=0) > rounding, 1 / (shares**2).sum(axis=0), np.inf)
    norm_error = np.array([stream.norm_error for stream in streams]) @ np.nan_to_num(gains, posinf=0.0)
    return numbers[0], np.broadcast_to(slope, numbers.shape)[0], variances, carrying, norm_error


def log_of(pooled: Pooled) -> np.ndarray:
    return pooled[0] + np.log(pooled[1][:, 0])


def cumulants_of(pooled: Pooled, readout: Readout) -> np.ndarray:
    """(replicas, order), from the moments about the readout's centre."""
    moments = (pooled[1][:, : readout.order + 1] / pooled[1][:, :1]).T
    found: list[np.ndarray] = []
    for n in range(1, readout.order + 1):
        found.append(moments[n] - sum(math.comb(n - 1, k - 1) * found[k - 1] * moments[n - k] for k in range(1, n)))
    return np.array(found).reshape(readout.order, len(pooled[1])).T + readout.centre * (np.arange(readout.order) == 0)
