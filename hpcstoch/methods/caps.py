"""Reactions, for methods that need finitely many states: caps on the numbers, raised until they no longer matter.

The effect of a cap is the change of a row from the cap before, under that row's own tilt. Two low caps can agree while
both cut off a phase of many molecules, so the first already lies above every phase of the rate equations.

Where molecules accumulate for ever, every cap blocks the reactions that make them, and a steady state can be the same
at all caps and yet wrong. So its profile is solved too, and must not rise with the caps.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcstoch.errors.flags.common import CapMatters, Explodes
from hpcstoch.model.capping import capped
from hpcstoch.model.mean_field import HUGE, mean_field_of
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Stationary
from hpcstoch.model.quantities import AllIn, Count, Observable, PathQuantity, Pin, Quantity, Seen, Threshold
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rewriting import parts_of
from hpcstoch.model.rule import ACTIVITY
from hpcstoch.observables import kinds
from hpcstoch.observables.kinds.whole_states import Eigenvectors, State
from hpcstoch.observables.observable import Kind, kind_of
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.planning.rows import Row

SHARE_OF_TOLERANCE = 0.25  # left to the method: a row's error holds its own, and a difference of two more
_SPREADS = 3.0  # Poisson's standard deviations from the rate equations' peak to the first cap
_RAISE = 1.35  # the ratio of two caps: a geometric tail that matters little then falls by far more than half
_MOST_GROWTH = 100.0  # of the states of one vessel, from the first caps; a row that still grows is taken to diverge
_MOST_GROWTH_ON_A_LATTICE = 5.0  # of each cap, since the cost there rises as a high power of it
_NO_TOLERANCE = 1e-9  # relative: what the effect of the caps is held to, where the job names none
_NO_ERROR = 1e-5  # relative: stands in for the error of a row that has none
_PILED = 0.25  # of a cap's rise, if a site's mean follows it by more; one that wanders freely follows by a half
_PROFILE = "\0profile"
_SPREAD = "\0spread"  # no name of a user's ends so
_STOPPED = (kinds.PassageTime, kinds.HittingProbability, kinds.Survival)  # what happens past their event is no matter

Key = tuple[str, float | None, float | None]
Check = Callable[[Problem], None]
Solve = Callable[[Problem], Rounds[Answer]]


def first_problems(problem: Problem) -> list[Problem]:
    """What the method is asked first, and must accept."""
    return [capped(part, caps) for part in _groups(problem) if (caps := _first_caps(part)) is not None]


def within_caps(problem: Problem, check: Check, solve: Solve, tolerance: float | None) -> Rounds[Answer]:
    # The row of a whole state need not feel the caps, so another that does goes along and lends it its flags.
    spreads = {
        name + _SPREAD: o.spread for name, o in problem.observables.items() if isinstance(o, State | Eigenvectors)
    }
    groups = _groups(replace(problem, observables={**problem.observables, **spreads}))
    answers = yield from together(_ladder(part, check, solve, tolerance) for part in groups)
    samples = {name: parts for answer in answers for name, parts in answer.samples.items()}
    rows = [row for answer in answers for row in answer.rows]
    lent = {(row.observable, row.time): row.flags[-1] for row in rows if row.observable in spreads and row.flags}
    flagged = (
        row.flagged(f) if (f := lent.get((row.observable + _SPREAD, row.time))) and row.reliable else row
        for row in rows
    )
    return Answer([row for row in flagged if row.observable not in spreads], samples)


def _groups(problem: Problem) -> list[Problem]:
    """Observables that need like caps."""
    groups: dict[tuple[bool, bool], dict[str, Observable]] = {}
    for name, observable in problem.observables.items():
        groups.setdefault((is_stopped(observable), kind_of(observable).timeless), {})[name] = observable
    return [replace(problem, observables=group) for group in groups.values()]


def is_stopped(observable: Observable) -> bool:
    return any(isinstance(kind, _STOPPED) for kind in (observable, *kind_of(observable).rests_on))


def _ladder(problem: Problem, check: Check, solve: Solve, tolerance: float | None) -> Rounds[Answer]:
    first = _first_caps(problem)
    if first is None:
        timeless = {name: kind_of(one).timeless for name, one in problem.observables.items()}
        rows = [Row(name, t) for name in timeless for t in ((None,) if timeless[name] else problem.times)]
        return Answer([row.flagged(Explodes(HUGE)) for row in rows])
    limits = mean_field_of(problem.process).limits
    profiles = _steady_profiles(problem) if np.isinf(limits).any() and not problem.process.lattice.infinite else {}
    caps = first
    answer, means = yield from _with_means(problem, caps, profiles, solve)
    effects: dict[Key, float] = {}
    unsettled = {_key(row) for row in answer.rows}
    while unsettled and (np.array(caps) < limits).any():
        higher = np.minimum(np.ceil(np.array(caps) * _RAISE) + 1, np.maximum(limits, caps)).astype(int).tolist()
        if not _within_reach(problem, first, higher, check):
            break
        earlier = {_key(row): row for row in answer.rows}
        lower_means = means
        answer, means = yield from _with_means(problem, higher, profiles, solve)
        rise = np.where(np.isinf(limits), np.subtract(higher, caps), np.inf)
        piled = {name for name in means if (means[name] - lower_means[name] > _PILED * rise).any()}
        caps = higher
        former, effects = effects, {_key(row): _change(problem, earlier.get(_key(row)), row) for row in answer.rows}
        unsettled = {
            key
            for row in answer.rows
            if not _is_settled(problem, earlier.get(key := _key(row)), row, effects[key], former.get(key), tolerance)
        }
        unsettled |= {_key(row) for row in answer.rows if row.observable in piled and row.reliable}
    if (np.array(caps) >= limits).all():  # no path can reach them
        return answer
    rows = [_with_effect(problem, row, effects.get(_key(row), math.inf), max(caps)) for row in answer.rows]
    return replace(answer, rows=[row.flagged(CapMatters(max(caps))) if _key(row) in unsettled else row for row in rows])


def _steady_profiles(problem: Problem) -> dict[str, Kind]:
    """For each observable that rests on a steady state, that state's profile, under the observable's tilt."""
    profiles: dict[str, Kind] = {}
    for name, observable in problem.observables.items():
        kind = kind_of(observable)
        if steady := next((one for one in (kind, *kind.rests_on) if isinstance(one, kinds.LongTime)), None):
            profiles[name] = kinds.LongTime("profile", steady.quantity, steady.s)
        elif isinstance(kind, kinds.SpectralGap):
            profiles[name] = kinds.LongTime("profile", Count(ACTIVITY), 0.0)
        elif isinstance(problem.process.start, Stationary) and not kind.timeless:
            profiles[name] = kinds.Profile()
    return profiles


def _with_means(
    problem: Problem, caps: list[int], profiles: dict[str, Kind], solve: Solve
) -> Rounds[tuple[Answer, dict[str, np.ndarray]]]:
    """The answer at these caps, and each observable's profile as (sites, species), with nan where it has no value."""
    carriers = {profile: name + _PROFILE for name, profile in profiles.items()}
    beside = {carrier: profile for profile, carrier in carriers.items()}
    answer = yield from solve(capped(replace(problem, observables={**problem.observables, **beside}), caps))
    means = {carrier: np.full(problem.process.lattice.size, np.nan) for carrier in beside}
    for row in answer.rows:
        if row.observable in beside and row.at is not None and row.value is not None:
            means[row.observable][int(row.at)] = row.value
    rows = [row for row in answer.rows if row.observable not in beside]
    by_observable = {name: means[carriers[profile]].reshape(-1, len(caps)) for name, profile in profiles.items()}
    return replace(answer, rows=rows), by_observable


def _first_caps(problem: Problem) -> list[int] | None:
    """None if the numbers grow past any cap."""
    process, mean_field = problem.process, mean_field_of(problem.process)
    some = next(iter(problem.observables.values()))
    for_good = kind_of(some).timeless or isinstance(process.start, Stationary)
    peak = mean_field.peak(None if for_good else problem.times[-1])
    highest = mean_field.highest_phase
    if not is_stopped(some) and (peak.max() > HUGE or (for_good and highest.max() > HUGE)):
        return None
    level = np.maximum(np.where(peak <= HUGE, peak, 0.0), np.where(highest < HUGE / 4, highest, 0.0))
    level = np.maximum(level, mean_field.at_start)
    reactants = max((max(*rule.before, *rule.after) for rule in process.model.rules), default=1)
    caps = np.maximum(np.ceil(level + _SPREADS * np.sqrt(level)) + reactants, _named_numbers(problem) + 1)
    return np.minimum(caps, np.maximum(mean_field.limits, 1)).astype(int).tolist()


def _named_numbers(problem: Problem) -> np.ndarray:
    """For each species, the least cap at which the events and values that the observables name can happen."""
    process, species = problem.process, len(problem.process.model.species)
    needed = np.zeros(species)

    def reach(quantity: Quantity, level: float) -> None:
        for term in process.model.local_sum(quantity) or ():
            slopes = term.strength.base * (term.table[-1] - term.table[-2])
            towards = (slopes * np.sign(level)).clip(min=0).mean() * term.places.count(process.lattice)
            involved = np.unique(term.places.on(process.lattice) % species)
            needed[involved] = np.maximum(needed[involved], math.ceil(abs(level) / towards) if towards > 0 else 0)

    for part in parts_of(tuple(problem.observables.values())):
        if isinstance(part, Threshold):
            reach(part.of, part.level)
        elif isinstance(part, kinds.Distribution) and part.at:
            reach(part.quantity, min(part.at))
            reach(part.quantity, max(part.at))
        elif isinstance(part, Pin | Seen):
            state = part.state if isinstance(part, Pin) else len(part.likelihood)
            needed[part.site % species] = max(needed[part.site % species], state)
        elif isinstance(part, AllIn | kinds.Profile):
            np.maximum(needed, part.state or 0, out=needed)
    return needed.clip(max=HUGE)


def _within_reach(problem: Problem, first: list[int], caps: list[int], check: Check) -> bool:
    growth = (np.array(caps) + 1) / (np.array(first) + 1)
    vessel = problem.process.lattice.size == len(caps) and not problem.process.lattice.infinite
    if growth.prod() > _MOST_GROWTH if vessel else growth.max() > _MOST_GROWTH_ON_A_LATTICE:
        return False
    try:
        check(capped(problem, caps))
    except InputError:
        return False
    return True


def _key(row: Row) -> Key:
    return row.observable, row.time, row.at


def _number(problem: Problem, row: Row) -> tuple[float | None, float]:
    """What a tolerance bounds the error of, and that error. The logarithm of an exact 0 is −inf."""
    logarithmic = kind_of(problem.observables[row.observable]).logarithmic
    number, error = (row.log_value, row.log_error) if logarithmic else (row.value, row.error)
    if number is None:
        return -math.inf if row.value == 0 else None, 0.0
    return number, _NO_ERROR * (1 + abs(number)) if error is None else error


def _change(problem: Problem, earlier: Row | None, row: Row) -> float:
    before = None if earlier is None else _number(problem, earlier)[0]
    now = _number(problem, row)[0]
    if before is None or now is None:
        return math.inf
    return 0.0 if before == now else abs(now - before)


def _is_settled(
    problem: Problem, earlier: Row | None, row: Row, effect: float, former: float | None, tolerance: float | None
) -> bool:
    """Within the tolerance, and falling or lost in the method's errors. Or flagged twice, which no cap will mend."""
    number, error = _number(problem, row)
    if earlier is None or number is None or not row.reliable:
        return earlier is not None and not earlier.reliable and not row.reliable
    if number == -math.inf:  # a count may reach this value only with more molecules
        counted = isinstance(getattr(problem.observables[row.observable], "quantity", None), PathQuantity)
        return effect == 0 and not (counted and row.time and (row.at or 0) > 0)
    noise = error + _number(problem, earlier)[1] + 1e-14 * abs(number)
    allowed = tolerance - error if tolerance else _NO_TOLERANCE * (1 + abs(number)) + noise
    return effect <= allowed and (effect <= noise or (former is not None and effect <= former / 2))


def _with_effect(problem: Problem, row: Row, effect: float, cap: int) -> Row:
    row = replace(row, details={**row.details, "cap": cap})
    if not math.isfinite(effect) or (row.error is None and row.log_error is None):
        return row
    if kind_of(problem.observables[row.observable]).logarithmic:
        of_log, of_value = effect, effect * (row.value or 0.0)
    else:
        of_log, of_value = effect / (row.value or math.inf), effect
    error = None if row.error is None else row.error + of_value
    log_error = None if row.log_error is None else row.log_error + of_log
    return replace(row, error=error, log_error=log_error, details={**row.details, "cap_error": effect})
