"""A relative tolerance, met by solving again to the absolute one that the values found so far call for.

A method's runs at a looser tolerance are among those of a tighter one, so the earlier passes cost little.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

from hpcstoch.errors.flags.common import ExceedsShare
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.planning.rows import Row

_FIRST_SHARE = 1e-3  # of an observable's greatest possible size: the tolerance of the pass that finds its actual one
_BLIND_FACTOR = 64  # by which the tolerance falls while a value cannot be told from 0
_MOST_PASSES = 8  # so many blind ones take the tolerance down to rounding

# Solves the observables of these names to this absolute tolerance.
SolveTo = Callable[[list[str], float], Rounds[Answer]]


def to_relative_tolerance(
    solve: SolveTo, sizes: Mapping[str, float | None], relative: float, absolute: float
) -> Rounds[Answer]:
    """`sizes` has each observable's rough greatest size; None for one whose tolerance bounds `log_error` anyway."""
    waiting = [
        (name, max(absolute, relative if size is None else _rounded(max(relative, _FIRST_SHARE) * size)))
        for name, size in sizes.items()
    ]
    best: dict[tuple[str, float | None, float | None], tuple[Row, float]] = {}  # each with the tolerance it came from
    tried: set[tuple[str, float]] = set()
    samples: dict = {}

    def met(row: Row) -> bool:
        allowed = max(absolute, relative * abs(row.value or 0.0))
        return row.reliable and (sizes[row.observable] is None or (row.error or 0.0) <= allowed)

    for _ in range(_MOST_PASSES):
        groups = defaultdict(list)
        for name, tolerance in waiting:
            groups[tolerance].append(name)
        tried.update(waiting)
        answers = yield from together(solve(names, tolerance) for tolerance, names in groups.items())
        for tolerance, answer in zip(groups, answers, strict=True):
            samples |= answer.samples
            for row in answer.rows:
                former, before = best.setdefault(key := (row.observable, row.time, row.at), (row, tolerance))
                if not met(former) and (met(row) or tolerance < before):
                    best[key] = row, tolerance
        tighter: dict[str, float] = {}
        looser: dict[str, float] = {}  # for rows that missed a tolerance which asked more than their values call for
        for (name, _, _), (row, tolerance) in best.items():
            if met(row) or sizes[name] is None or row.error is None:
                continue
            size = abs(row.value or 0.0)
            wanted = relative * (size - row.error) if size > 2 * row.error else row.error / _BLIND_FACTOR
            if row.reliable:
                tighter[name] = max(absolute, _rounded(min(tighter.get(name, math.inf), tolerance / 2, wanted)))
            elif wanted > max(tolerance, row.error):
                looser[name] = min(looser.get(name, math.inf), wanted)
        waiting = [each for each in (*tighter.items(), *looser.items()) if each not in tried]

    def judged(row: Row) -> Row:
        near_zero = sizes[row.observable] is not None and abs(row.value or 0.0) <= 2 * (row.error or -1.0)
        if met(row) or not (row.reliable or (near_zero and not absolute)):
            return row
        return row.flagged(ExceedsShare(relative))

    return Answer([judged(row) for row, _ in best.values()], samples)


def _rounded(tolerance: float) -> float:
    """Down to a power of two, so that observables of like size are solved together."""
    return 2.0 ** math.floor(math.log2(max(tolerance, 1e-300)))
