"""Limits of long times, as slopes between finite times T and 2T.

The sums at both times are unbiased, so a finite population adds no bias. T is doubled until the slope from T/2 to T
agrees, and until the collective guide's model, which knows of slow escapes from a phase, has settled too. A phase in
which nearly all sites are alike, and that might grow faster, is then tried from a start of its own.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.process import Gibbs, Process, Product, Stationary
from hpcstoch.model.quantities import MAGNETIZATION, Integral
from hpcstoch.montecarlo.guided.backend import log_of_sum, prepared, survival
from hpcstoch.montecarlo.guided.estimates import Numbers, Pooled, Sum, cumulants_of, log_of, refined
from hpcstoch.montecarlo.guided.pilots import Settings, piloted
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.units import SAME_VALUE, Learning, Readout
from hpcstoch.montecarlo.pace import cell_count, most_jumps
from hpcstoch.observables.kinds import LongTime, PassageTime
from hpcstoch.observables.ranges import is_conserved
from hpcstoch.planning.protocol import Arrays, Rounds, together
from hpcstoch.planning.rows import Row

_FIRST_ATTEMPTS = 4.0  # of each possible jump, in the shortest time
_SLOWEST_FIRINGS, _MOST_STRETCH = 0.1, 32  # of the slowest rule in that time, or slopes agree before it has acted
_MOST_DOUBLINGS, _MOST_PATH_SECONDS, _SECONDS_PER_ATTEMPT = 12, 0.05, 1e-7
_RELAXATIONS = 4.0  # of the model's slowest mode, by the earlier end of the slope
_LAG_PER_GAP = 0.05  # by how little of its gap the model's growth may still lag behind its limit
_HARMLESS_DRIFT = 0.1  # of a slope, in its standard errors
_NOISE, _DRIFT_TO_COME = 2.0, 0.5  # a drift of so many of its own errors may be chance; this share of it may remain
_UNSETTLED = "the slope still changes at t = {:g}, the longest time that paths can afford; the dynamics is too slow"

_UNREACHED = "this is a phase that the start may never reach; with a product start it surely can"
_FROZEN = "this site still remembers its start at the longest time reached; the tilted dynamics is too slow"
_TRAPPED = "the few paths that last longest may be in a trap and decide the mean; start in that phase for its lifetime"
_FAR_FASTER = 4.0  # a ratio of rates that the roughness of the collective model does not explain
_PLAIN_LOSS = 0.2  # of ln(survival), beyond the noise of the fewest populations
_NEGLIGIBLE = 1e-4  # share of a mean time
_MARGIN = 0.25  # in the logarithm of a sum, by which another phase must outgrow the first
_PLAINLY = 0.2  # a share of the start's own early growth
_ROUGH_PATHS = 2**15  # bounds the populations that measure that growth

# From the sums at T and at 2T, and T, to (replicas, numbers).
Slope = Callable[[list[Sum], list[Pooled], list[Sum], list[Pooled], float], np.ndarray]


def long_time_rows(process: Process, name: str, wanted: LongTime, settings: Settings) -> Rounds[list[Row]]:
    process, part, s = _held(process), wanted.part, wanted.s
    readout = Readout(order=max(wanted.order, int(part.startswith("rate"))), midway=part == "profile")

    def sums_at(process: Process, time: float) -> Rounds[list[Sum]]:
        return [(yield from prepared(Target(process, time, wanted.quantity, s), readout, settings))]

    def slope(early: list[Sum], then: list[Pooled], late: list[Sum], now: list[Pooled], time: float) -> np.ndarray:
        if part == "profile":
            return now[0][1][:, 1 : 1 + process.lattice.size] / now[0][1][:, :1]
        scgf = ((log_of(now[0]) - log_of(then[0])) / time)[:, None]
        ends = [
            cumulants_of(pooled[0], sums[0].streams[0].batch.readout)[:, -1:]
            for sums, pooled in ((early, then), (late, now))
        ]
        rate = (ends[1] - ends[0]) / time
        return scgf if part == "scgf" else -scgf - s * rate if part == "rate_function" else rate

    def limit_from(start: Process, time: float, doubt: str) -> Rounds[tuple[Numbers, float]]:
        """With the rate at which the sum grows."""
        found, (early,), (late,) = yield from _limit(partial(sums_at, start), slope, time, doubt, settings)
        if part == "profile":
            found.limit[_frozen(late, process) & (found.limit == "")] = _FROZEN
        return found, (late.log - early.log) / (found.details["longest_time"] / 2)

    def outgrown(growth: float) -> bool:
        """Paths that must cross into a plainly better phase would only collapse on the way."""
        return any(rival > growth + _PLAINLY * abs(growth) + _MARGIN / first for rival, _ in contenders)

    first, contenders = _first_time(process), list[tuple[float, Numbers]]()
    target = Target(process, first, wanted.quantity, s)
    growth = yield from _early_growth(target, settings)
    quiet = list(_quiet_starts(process, wanted, growth))
    growths = yield from together(_early_growth(replace(target, process=start), settings) for start, _ in quiet)
    for early, (start, sure) in sorted(zip(growths, quiet, strict=True), key=lambda pair: -pair[0]):
        if not outgrown(early):
            other, rival = yield from limit_from(start, first, "")
            other.limit[:] = other.limit if sure else _UNREACHED
            contenders.append((rival - _MARGIN / other.details["longest_time"], other))
    if not outgrown(growth):
        time, doubt = yield from _settling_time(target, settings)
        own, growth = yield from limit_from(process, time, doubt)
        contenders.append((growth, own))
    found = max(contenders, key=lambda contender: contender[0])[1]
    return [
        Row.from_value(name, None, value, error, at=site if part == "profile" else None, **found.verdict(site))
        for site, (value, error) in enumerate(zip(found.value, found.error, strict=True))
    ]


def passage_rows(process: Process, name: str, wanted: PassageTime, settings: Settings) -> Rounds[list[Row]]:
    """The mean of min(passage time, 2T), and for paths that survive 2T, one over the rate at which they are lost."""
    clock = Integral(LocalSum((Term.of(np.full(process.model.d, 1 / process.lattice.size)),)))

    def sums_at(time: float) -> Rounds[list[Sum]]:
        target = Target(process, time, clock, until=wanted.until)
        passed = prepared(replace(target, met=True), Readout(order=1), settings)
        return together([survival(target, settings), passed])

    def slope(early: list[Sum], then: list[Pooled], late: list[Sum], now: list[Pooled], time: float) -> np.ndarray:
        before, after = log_of_sum(early[0], then[0]), log_of_sum(late[0], now[0])
        passed = -np.expm1(after) * cumulants_of(now[1], late[1].streams[0].batch.readout)[:, 0]
        tail = np.where(np.isneginf(after), 0.0, np.exp(after) * (2 * time + time / (before - after)))
        return np.log(passed + tail)[:, None]

    time = max(_first_time(process), process.model.breaks()[-1])
    (model,) = yield [Learning(Target(process, time, clock, until=wanted.until), settings.seed, "collective")]
    trap = "perhaps"
    while trap == "perhaps":
        found, early, late = yield from _limit(sums_at, slope, time, "", _loosest(settings))
        trap, time = _trap(early[0], late[0], found.value[0], model), found.details["longest_time"] / 2
        if trap == "perhaps" and (found.limit[0] or late[0].streams[0].batch.seconds > _MOST_PATH_SECONDS):
            trap = "yes"
    if trap == "yes":
        found.limit[0] = _TRAPPED
    else:
        found, *_ = yield from _limit(sums_at, slope, time / 2, "", settings)
    seen = max(found.details["longest_time"], math.exp(min(found.value[0], 700.0)))
    if not found.limit[0] and _slowest_rate(_held(process)) * seen * _MOST_STRETCH < _SLOWEST_FIRINGS:
        found.limit[0] = "some jump is too slow beside the others to rule out a trap that few paths enter"
    return [Row.from_log(name, None, found.value[0], found.error[0], **found.verdict(0))]


def _trap(early: Sum, late: Sum, log_mean: float, model: Arrays) -> Literal["no", "perhaps", "yes"]:
    """Whether the few paths that are left are in the collective model's deepest trap, and would move the mean from it.

    Their loss between two times cannot give so low a rate. While it is plain to see, it may be that of quicker modes.
    """
    time, longest = early.streams[0].batch.target.time, model["log_longest"]
    with np.errstate(all="ignore"):
        before, after = (log_of_sum(one, one.pooled)[0] for one in (early, late))
        lost = before - after
    if late.streams[0].batch.target.met or not after + longest > log_mean + math.log(_NEGLIGIBLE):
        return "no"
    if lost > 0 and math.log(lost / (_FAR_FASTER * time)) < -longest:
        return "no"
    if lost < _PLAIN_LOSS:
        return "yes"
    return "perhaps" if -model["gap"] / _FAR_FASTER * time > before + math.log(lost) else "no"


def _frozen(profile: Sum, process: Process) -> np.ndarray:
    """The sites that still remember the start half-way along the paths. A rule may also leave a site unchanged in all
    of them, and yet set its density in the end; unless nothing changes at all."""
    (columns,) = profile.pooled[1]
    middle, first, product, squares = (columns[1:] / max(columns[0], 1e-300)).reshape(4, -1)
    change, if_forgotten = squares - 2 * product, squares - 2 * middle * first
    still = change < SAME_VALUE
    remembers = (change < if_forgotten / 2) & (if_forgotten > SAME_VALUE)
    return remembers | (still & (not process.model.thermal and not still.all()))


def _early_growth(target: Target, settings: Settings) -> Rounds[float]:
    """Roughly, the rate at which the sum grows in the second half of its time."""
    rough, half = replace(settings, paths=min(settings.paths, _ROUGH_PATHS)), target.time / 2
    early, late = yield from together(piloted(replace(target, time=time), (), rough) for time in (half, target.time))
    return (late.log - early.log) / half


def _held(process: Process) -> Process:
    """With the final parameters from the start. A Gibbs start keeps its temperature."""
    model, start = process.model, process.start
    start = Gibbs(float(model.betas(0.0, before=True)[0])) if start == Gibbs() else start
    start = start.origin if isinstance(start, Stationary) else start
    return replace(process, model=model.held(model.breaks()[-1]), start=start)


def _quiet_starts(process: Process, wanted: LongTime, growth: float) -> Iterator[tuple[Process, bool]]:
    """Starts with all sites alike, near which a phase might outgrow the one found, and whether they are surely reached.

    Where no rule leads into such a configuration, and the start leaves it out, one site differs.
    """
    model, start, quantity, size = process.model, process.start, wanted.quantity, process.lattice.size
    for state in range(model.d if wanted.s else 0):
        still = 0.0
        if isinstance(quantity, Integral):
            still = quantity.places.count(process.lattice) * quantity.table[(state,) * quantity.places.width]
        sure = bool(model.thermal or not isinstance(start, Product) or start.probabilities[:, state].all())
        if -wanted.s * still > growth and (sure or not is_conserved(process, MAGNETIZATION)):
            states = np.full(size, state)
            if not sure and not any(set(jump.after) == {state} for jump in model.jumps):
                states[size // 2] = (state + 1) % model.d
            single = all(np.not_equal(jump.before, jump.after).sum() == 1 for jump in model.jumps)
            yield replace(process, start=Product(np.eye(model.d)[states])), sure or (single and model.d == 2)


def _first_time(process: Process) -> float:
    rate = most_jumps(process, 1.0) / max(cell_count(process), 1)
    return 2.0 ** round(math.log2(_FIRST_ATTEMPTS / (rate or 1.0)))


def _slowest_rate(process: Process) -> float:
    """Of the rules; and of a flip against all its neighbours, if these can hold an order that M does not show."""
    model, lattice = process.model, process.lattice
    rates = np.concatenate([[np.inf], *(jump.rate.bounds()[1] for jump in model.jumps)])
    slowest, edges = float(rates[rates > 0].min()), model.energy_tables(0.0)[1]
    if model.thermal and (edges.min(axis=(1, 2)) < edges.diagonal(0, 1, 2).min(axis=1)).any():
        steps = np.broadcast_to(np.ptp(edges, axis=(1, 2)), lattice.count(2)).repeat(2)
        barrier = np.bincount(lattice.runs(2).ravel(), steps, 1).max() * model.beta_range()[1]
        slowest = min(slowest, model.thermal.rate * math.exp(-min(barrier, 100)) or math.inf)
    return slowest


def _settling_time(target: Target, settings: Settings) -> Rounds[tuple[float, str]]:
    """The least T/2 for which the collective model has settled by T; or the first, and a doubt."""
    stretch = _SLOWEST_FIRINGS / (_slowest_rate(target.process) * target.time)
    if stretch > _MOST_STRETCH:
        return target.time, "some jump is too slow beside the others for paths to reach the limit of long times"
    target = replace(target, time=target.time * 2.0 ** math.ceil(math.log2(max(stretch, 1.0))))
    first = target.time
    while (
        most_jumps(target.process, 4 * target.time) * _SECONDS_PER_ATTEMPT < _MOST_PATH_SECONDS
        and target.time < first * 2**_MOST_DOUBLINGS
    ):
        (model,) = yield [Learning(replace(target, time=2 * target.time), settings.seed, "collective")]
        slow = _RELAXATIONS / max(float(model["gap"]), 1e-300) / (2 * target.time)
        if slow <= 1 and model["lag"] <= _LAG_PER_GAP * float(model["gap"]) + (settings.tolerance or 0.0):
            return target.time, ""
        target = replace(target, time=target.time * 2.0 ** min(max(math.ceil(math.log2(slow + 1e-300)), 1), 64))
    return first, "" if target.time == first else "paths leave a phase too rarely to reach the limit of long times"


def _loosest(settings: Settings) -> Settings:
    """For the fewest populations, unless their number is fixed."""
    return settings if settings.tolerance is None else replace(settings, tolerance=1e150)


def _with_drift(numbers: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """A drift that may be noise may also be real, and go on, so a part of it counts in the error of a single slope."""
    factors = np.ones(len(numbers))
    if len(numbers) == 2 and np.isfinite(numbers + variances).all() and variances[0] > 0:
        factors[0] += _DRIFT_TO_COME**2 * min(numbers[1] ** 2, _NOISE**2 * variances[1]) / variances[0]
    return factors


def _limit(
    sums_at: Callable[[float], Rounds[list[Sum]]],
    slope: Slope,
    time: float,
    doubt: str,
    settings: Settings,
) -> Rounds[tuple[Numbers, list[Sum], list[Sum]]]:
    """From the sums at `time`, twice that and four times that, doubled until the two slopes agree; and the sums at
    the last two times."""
    three = yield from together(sums_at(time * factor) for factor in (1, 2, 4))
    stages = [_loosest(settings)] if doubt else [_loosest(settings), settings]  # the first may already show a drift
    for doublings in range(_MOST_DOUBLINGS + 1):
        each = len(three[0])

        def evaluate(
            pooled: list[Pooled], three: list[list[Sum]] = three, time: float = time, each: int = each
        ) -> tuple[np.ndarray, float]:
            parts = [pooled[index * each :][:each] for index in range(3)]
            first, second = (slope(three[i], parts[i], three[i + 1], parts[i + 1], time * 2**i) for i in (0, 1))
            return np.stack([second, second - first], axis=2).reshape(len(first), -1), 1.0

        sums = [one for some in three for one in some]
        for stage in stages:
            found = yield from refined(sums, evaluate, stage, slice(0, None, 2), _with_drift)
            drift, noise = np.abs(found.value[1::2]), found.error[1::2]
            allowed = _NOISE + math.sqrt(
                2 * math.log(len(drift))
            )  # errors; the largest of many normal numbers is larger
            unsettled = not (drift <= allowed * noise + _HARMLESS_DRIFT * found.error[::2]).all()
            if unsettled:
                break
        affordable = doublings < _MOST_DOUBLINGS and three[2][0].streams[0].batch.seconds <= _MOST_PATH_SECONDS
        if not (unsettled and affordable) or doubt or any(one.doubt for one in sums):
            break
        time *= 2
        three = [*three[1:], (yield from sums_at(4 * time))]
    error, limit = found.error[::2], found.limit[::2].copy()
    if unsettled:
        error = np.hypot(error, np.nan_to_num(drift))
        limit[~(error <= (settings.tolerance or 0.0)) & (limit == "")] = _UNSETTLED.format(4 * time)
    limit[:] = doubt or limit
    details = found.details | {"longest_time": 4 * time}
    return Numbers(found.value[::2], error, found.norm_error[::2], limit, details), three[1], three[2]
