"""The checks that every solver's rows must pass. They rest on the rules alone, and share nothing with any solver."""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache

from hpcstoch.errors.flags.common import BelowJensen, NotConserved, OutOfRange
from hpcstoch.model.problem import Problem
from hpcstoch.observables import kinds
from hpcstoch.observables.observable import kind_of
from hpcstoch.observables.ranges import known_mean
from hpcstoch.planning.rows import Row

_ERRORS = 5.0  # a row fails only if it misses by this many of its errors, which a sampled row does by chance in 3e-7
_ROUNDING = 1e-9  # relative, of the bounds themselves
_WITHOUT_ERROR = 1e-3  # stands in for the error of a row that has none, relative to the bound or to 1
_PER_SITE = (kinds.Exponential, kinds.Mean, kinds.Cumulant)  # on the infinite chain


def checked(problem: Problem, rows: list[Row]) -> list[Row]:
    """The rows, with each that is impossible flagged, and the reason in its note."""
    process = problem.process.finite()
    infinite = problem.process.lattice.infinite

    @cache
    def limits(name: str, time: float | None) -> tuple[bool, float, float]:
        kind = kind_of(problem.observables[name])
        low, high = kind.bounds(process, time or 0.0)
        if infinite and isinstance(kind, _PER_SITE):
            low = low / process.lattice.size
            high = math.inf if getattr(kind, "order", 1) > 1 else high / process.lattice.size
        return kind.logarithmic, low, high

    rows = [_within(row, *limits(row.observable, row.time), OutOfRange) for row in rows]
    if not infinite:
        for index, bound in _jensen_bounds(problem, rows):
            rows[index] = _within(rows[index], True, bound, math.inf, BelowJensen)
    for indices, reason in _broken_totals(problem, rows):
        for index in indices:
            rows[index] = rows[index].flagged(reason)
    return rows


def _jensen_bounds(problem: Problem, rows: list[Row]) -> Iterator[tuple[int, float]]:
    """ln⟨e^{cX}⟩ ≥ c⟨X⟩, wherever the start fixes the mean or another row gives it."""
    means = {}
    for row in rows:
        kind = problem.observables[row.observable]
        if isinstance(kind, kinds.Mean) and row.reliable and (mean := _number_and_slack(row, False)):
            means[kind.quantity, kind.given, row.time] = mean
    for index, row in enumerate(rows):
        kind = problem.observables[row.observable]
        if isinstance(kind, kinds.Exponential):
            fixed = None if kind.given else known_mean(problem.process, kind.quantity, row.time or 0.0)
            if mean := (means.get((kind.quantity, kind.given, row.time)) if fixed is None else (fixed, 0.0)):
                yield index, -kind.s * mean[0] - abs(kind.s) * mean[1]


def _broken_totals(problem: Problem, rows: list[Row]) -> Iterator[tuple[list[int], NotConserved]]:
    """Probabilities of events that exclude each other add up to at most 1, and to 1 if one of them must happen."""
    groups: dict[tuple[object, ...], dict[object, int]] = defaultdict(dict)
    for index, row in enumerate(rows):
        kind = problem.observables[row.observable]
        if not row.reliable or row.value is None:
            continue
        if isinstance(kind, kinds.Probability):
            groups["site", kind.event.site, kind.given, row.time][kind.event.state] = index
        elif isinstance(kind, kinds.Distribution) and kind.part == "mass":
            groups["values", kind.quantity, kind.given, row.time][row.at] = index
    for key, members in groups.items():
        numbers = [_number_and_slack(rows[index], False) or (0.0, 0.0) for index in members.values()]
        total, slack = map(math.fsum, zip(*numbers, strict=True))
        complete = key[0] == "site" and not problem.process.model.unbounded and len(members) == problem.process.model.d
        if total > 1 + slack or (complete and total < 1 - slack):
            yield list(members.values()), NotConserved(total)


def _number_and_slack(row: Row, logarithmic: bool) -> tuple[float, float] | None:
    """The row's value or its logarithm, and how far that may be from the truth; None if it has no such number."""
    number, error = (row.log_value, row.log_error) if logarithmic else (row.value, row.error)
    if number is None:
        return None
    return number, (1 + abs(number)) * (_WITHOUT_ERROR if error is None else _ROUNDING) + _ERRORS * (error or 0.0)


def _within(row: Row, logarithmic: bool, low: float, high: float, flag: type[OutOfRange]) -> Row:
    """The row, flagged if it lies outside these bounds."""
    number = row.log_value if logarithmic else row.value
    if number is None or low <= number <= high or not row.reliable:
        return row
    slack = (_number_and_slack(row, logarithmic) or (0.0, 0.0))[1]
    if low - slack <= number <= high + slack:
        return row
    side, bound = ("below", low) if number < low else ("above", high)
    return row.flagged(flag("logarithm" if logarithmic else "value", side, bound + 0.0))
