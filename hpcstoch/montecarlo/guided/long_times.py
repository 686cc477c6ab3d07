"""Limits of long times under a tilt, from endless paths.

Their guide ψ stands for the leading left eigenvector, and weights them wherever they are read. The populations run for
a time T, and from there their sum is unbiased, so their finite size adds no bias to the slope between 2T and 4T.
"""

import math
from dataclasses import replace

import numpy as np

from hpcstoch.errors.flags.guided import MixedNumbers, RareEscapes, SiteRemembers
from hpcstoch.errors.flags.long_times import OutgrownAtRest
from hpcstoch.model.process import Gibbs, Process, Product, Stationary
from hpcstoch.montecarlo.guided.doubling import (
    MOST_DOUBLINGS,
    MOST_PATH_SECONDS,
    Estimates,
    doubled,
    first_time,
    repeated_until,
)
from hpcstoch.montecarlo.guided.estimates import Numbers, Pooled, Sum
from hpcstoch.montecarlo.guided.pilots import piloted
from hpcstoch.montecarlo.guided.readout import SAME_VALUE, Readout
from hpcstoch.montecarlo.guided.rivals import Rival, all_rivals
from hpcstoch.montecarlo.guided.settings import Settings
from hpcstoch.montecarlo.guided.target import LEARNED_CYCLES, Target
from hpcstoch.montecarlo.guided.terrain import Terrain, terrain_of
from hpcstoch.observables.kinds import LongTime
from hpcstoch.phases.reach import within_reach
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Rounds
from hpcstoch.planning.rows import Row

_ERRORS = 4.0  # that chance does not explain
_RELAXATIONS = 4.0  # of the collective models' slowest mode, by 2T


def endless_target(process: Process, wanted: LongTime) -> Target:
    """With the final parameters from the start, unless the drives repeat. A Gibbs start keeps its temperature."""
    model = process.model
    start = process.start.origin if isinstance(process.start, Stationary) else process.start
    if isinstance(start, Gibbs) and start.beta is None:
        start = replace(start, beta=float(model.betas(0.0, before=True)[0]))
    process = Process(process.lattice, model if model.period else model.held(model.breaks()[-1]), start)
    cycle = first_time(process)
    process = replace(process, model=repeated_until(process.model, LEARNED_CYCLES * cycle))
    return Target(process, cycle, wanted.quantity, wanted.s, endless=True)


def endless_terrain(process: Process, target: Target, settings: Settings, everywhere: bool = False) -> Rounds[Terrain]:
    """The search must know whether the drives repeat."""
    periodic = replace(target.process, model=process.model) if process.model.period else target.process
    terrain = yield from terrain_of(replace(target, process=periodic), settings, everywhere)
    return replace(terrain, candidates=(yield from within_reach(target.process, terrain.candidates, settings.seed)))


def long_time_rows(process: Process, name: str, wanted: LongTime, settings: Settings) -> Rounds[list[Row]]:
    target = endless_target(process, wanted)
    profile = wanted.part == "profile"
    terrain = yield from endless_terrain(process, target, settings, everywhere=profile)
    order = max(wanted.order, int(wanted.part.startswith("rate")))

    def stage(time: float) -> Rounds[tuple[list[Sum], Estimates]]:
        times = [time, 2 * time, 4 * time]
        trial = tuple(Readout(each, variable=wanted.quantity, order=2 * bool(order)) for each in times[::2])
        pilot = yield from piloted(target, trial, settings, terrain)
        readouts = [
            Readout(each, variable=wanted.quantity, order=order, centre=pilot.mean * each / times[-1]) for each in times
        ]
        for number in (1, 2) if profile else ():  # far from both ends of the paths, and over whole cycles
            middle = times[number] / 2
            readouts[number] = Readout(times[number], window=(middle, middle + max(target.time, middle / 4)))

        def estimates(pooled: list[list[Pooled]]) -> tuple[np.ndarray, np.ndarray]:
            first, second, third = pooled[0]
            return _estimate(wanted, first, second), _estimate(wanted, second, third)

        return [Sum.of(pilot, readouts)], estimates

    rivals = yield from all_rivals(target, terrain, settings)
    gaps = _gaps(rivals)
    # Of two eigenvalues that lie this close, either will do for θ. Their distance then counts in its error.
    slight = (gaps <= (settings.tolerance or 1e-6) / _RELAXATIONS) & (wanted.part == "scgf")
    time, doubt = _settling_time(target, rivals, gaps[~slight].min(initial=math.inf), wanted)
    unresolved = gaps[slight & (2 * time * gaps < _RELAXATIONS)].max(initial=0.0)
    if settings.tolerance:
        settings = replace(settings, tolerance=math.sqrt(settings.tolerance**2 - unresolved**2))
    found, (paths,) = yield from doubled(stage, time, settings, doubt or _mixed_numbers(target), unresolved)
    least = max(rival.at_rest for rival in rivals)
    if not process.model.period and least > _most_growth(wanted, found, paths):
        found.limit[:] = OutgrownAtRest(least)
    if profile:
        found.limit[_remembering(paths.pooled(), process) & (found.limit == "")] = SiteRemembers()
    numbers = enumerate(zip(found.value, found.error, strict=True))
    return [
        found.judged(site, Row.from_value(name, None, *number, at=site if profile else None))
        for site, number in numbers
    ]


def _gaps(rivals: list[Rival]) -> np.ndarray:
    """Below the leading eigenvalue: those of the collective models, and those of the other phases that guides are in.

    Paths that leak into such a phase weigh less only once the time exceeds one over its gap.
    """
    gaps = [float(rival.learned["gap"]) for rival in rivals if "gap" in rival.learned]
    others = sorted((rival for rival in rivals if "gap" not in rival.learned), key=lambda rival: -rival.growth)
    gaps += [others[0].growth - rival.growth for rival in others[1:] if rival.strays_from(others[:1])]
    return np.array(gaps)


def _estimate(wanted: LongTime, early: Pooled, late: Pooled) -> np.ndarray:
    if wanted.part == "profile":
        return np.split(late.means, 5, axis=1)[0]
    time = late.readout.time - early.readout.time
    scgf = (late.log - early.log)[:, None] / time
    if wanted.part == "scgf":
        return scgf
    rate = (late.cumulants - early.cumulants)[:, -1:] / time
    return -scgf - wanted.s * rate if wanted.part == "rate_function" else rate


def _most_growth(wanted: LongTime, found: Numbers, paths: Sum) -> float:
    """The greatest θ that the paths allow. Where θ has no error of its own, ln of a sum is known to within 1."""
    if wanted.part == "scgf":
        return float(found.value[0] + _ERRORS * found.error[0])
    early = paths.pooled(1)
    late = paths.pooled(2)
    with np.errstate(all="ignore"):
        return float((late.log[0] - early.log[0] + 1) / (late.readout.time - early.readout.time))


def _settling_time(target: Target, rivals: list[Rival], gap: float, wanted: LongTime) -> tuple[float, Flag | None]:
    """The least T by which the collective models, which know of slow escapes, relax; or the first, and a doubt."""
    first = target.time * (2 if wanted.part == "profile" else 1)
    doublings = math.ceil(math.log2(max(_RELAXATIONS / (2 * first * max(gap, 1e-100)), 1)))
    seconds = min(rivals, key=lambda rival: rival.variance).learned["seconds"] * first / target.time
    if doublings and (doublings > MOST_DOUBLINGS or seconds * 2.0**doublings > 2 * MOST_PATH_SECONDS):
        return first, RareEscapes()
    return first * 2**doublings, None


def _mixed_numbers(target: Target) -> Flag | None:
    process = target.process
    random = target.fixed_start is None and isinstance(process.start, Gibbs | Product)
    return MixedNumbers() if process.model.conserves_numbers and random and process.start.numbers is None else None


def _remembering(pooled: Pooled, process: Process) -> np.ndarray:
    """The sites that still remember the start half-way along the paths.

    A rule may also leave a site unchanged in all of them, and yet set its density in the end; unless nothing changes.
    """
    with np.errstate(all="ignore"):
        _, middle, first, product, squares = pooled.means.reshape(5, -1)
    change = squares - 2 * product
    if_forgotten = squares - 2 * middle * first
    still = change < SAME_VALUE
    remembers = (change < if_forgotten / 2) & (if_forgotten > SAME_VALUE)
    return np.asarray(remembers | (still & (not process.model.mixes_freely and not still.all())))
