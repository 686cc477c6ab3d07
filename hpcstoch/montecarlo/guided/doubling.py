"""Limits of long times, from sums at T, 2T and 4T. T is doubled until the estimate from the first two agrees."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcstoch.errors.flags.guided import StillChanging
from hpcstoch.model.model import Model
from hpcstoch.model.process import Occupied, Process
from hpcstoch.montecarlo.guided.estimates import Numbers, Pooled, Sum, refined
from hpcstoch.montecarlo.guided.settings import Settings
from hpcstoch.montecarlo.pace import cell_count, most_jumps
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Rounds

MOST_DOUBLINGS = 12
MOST_PATH_SECONDS = 0.05  # beyond which no longer path is tried
_FIRST_ATTEMPTS = 4.0  # of each possible jump, or of each molecule, in the shortest time
_MOST_CELLS = 8  # for each site; a dense graph has more, but relaxes no more slowly for that
_NOISE = 2.0  # a drift of so many of its own errors may be chance
_DRIFT_TO_COME = 0.5  # the share of it that may remain
_HARMLESS_DRIFT = 0.1  # of an estimate, in its standard errors

# From the pooled sums to the earlier and the later estimate, each (replicas, numbers).
Estimates = Callable[[list[list[Pooled]]], tuple[np.ndarray, np.ndarray]]
Stage = Callable[[float], Rounds[tuple[list[Sum], Estimates]]]  # for one T


def first_time(process: Process) -> float:
    """A few updates, or a whole number of periods."""
    start = getattr(process.start, "origin", process.start)
    molecules = np.broadcast_to(start.occupations, process.lattice.size).sum() if isinstance(start, Occupied) else 0
    cells = min(cell_count(process), _MOST_CELLS * process.lattice.size)
    rate = most_jumps(process, 1.0) / max(cells, molecules, 1)
    time = 2.0 ** round(math.log2(_FIRST_ATTEMPTS / (rate or 1.0)))
    period = process.model.period
    return time if period is None else period * math.ceil(time / period)


def repeated_until(model: Model, time: float) -> Model:
    """With the drives of a periodic model written out that far."""
    if model.period is None:
        return model
    following = model.mapped(
        lambda each: each.following(lambda curve: curve.repeated(math.ceil(time / curve.times[-1] - 1e-9)))
    )
    return replace(following, period=None)


def doubled(
    stage: Stage, time: float, settings: Settings, doubt: Flag | None = None, slack: float = 0.0
) -> Rounds[tuple[Numbers, list[Sum]]]:
    """The later estimates, and the sums that they came from. With a `doubt`, they are not worth much work.

    `slack` is how far they are known to be able to move yet. It counts in their errors, and so explains some drift.
    """
    for doublings in range(MOST_DOUBLINGS + 1):
        sums, estimates = yield from stage(time)

        def evaluate(pooled: list[list[Pooled]], estimates: Estimates = estimates) -> tuple[np.ndarray, float]:
            earlier, later = estimates(pooled)
            return np.stack([later, later - earlier], axis=2).reshape(len(later), -1), 1.0

        for effort in (
            [settings.loosest] if doubt else [settings.loosest, settings]
        ):  # the first may already show a drift
            found = yield from refined(sums, evaluate, effort, slice(0, None, 2), _with_drift)
            drift = np.abs(found.value[1::2])
            allowed = _NOISE + math.sqrt(2 * math.log(len(drift)))  # the largest of many normal numbers is larger
            harmless = _HARMLESS_DRIFT * found.error[::2] + _DRIFT_TO_COME * slack
            settled = (drift <= allowed * found.error[1::2] + harmless).all()
            if not settled:
                break
        affordable = doublings < MOST_DOUBLINGS and max(one.seconds for one in sums) <= MOST_PATH_SECONDS
        if settled or not affordable or doubt or any(one.doubt for one in sums):
            break
        time *= 2
    error = np.hypot(found.error[::2], slack)
    limit = found.limit[::2].copy()
    if not settled:
        error = np.hypot(error, np.nan_to_num(drift))
        limit[(~(error <= (settings.tolerance or 0.0)) | np.isnan(drift)) & (limit == "")] = StillChanging(4 * time)
    if doubt:
        limit[:] = doubt
    return Numbers(
        found.value[::2], error, found.norm_error[::2], limit, found.details | {"longest_time": 4 * time}
    ), sums


def _with_drift(numbers: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """A drift that may be noise may also be real, and go on, so a part of it counts in a single estimate's error."""
    factors = np.ones(len(numbers))
    if len(numbers) == 2 and np.isfinite(numbers + variances).all() and variances[0] > 0:
        factors[0] += _DRIFT_TO_COME**2 * min(numbers[1] ** 2, _NOISE**2 * variances[1]) / variances[0]
    return factors
