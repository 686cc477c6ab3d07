"""A relative tolerance, met by solving again to the absolute one that the values found so far call for.

A method's runs at a looser tolerance are among those of a tighter one, so the earlier passes cost little.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.planning.rows import Row

_FIRST_SHARE = 1e-3  # of an observable's greatest possible size: the tolerance of the pass that finds its actual one
_BLIND_FACTOR = 64  # by which the tolerance falls while a value cannot be told from 0
_MOST_PASSES = 8

# Solves the observables of these names to this absolute tolerance.
SolveTo = Callable[[list[str], float], Rounds[Answer]]


def to_relative_tolerance(
    solve: SolveTo, sizes: Mapping[str, float | None], relative: float, absolute: float
) -> Rounds[Answer]:
    """`sizes` has each observable's rough greatest size; None for one whose tolerance bounds `log_error` anyway."""
    waiting = {
        name: max(absolute, relative if size is None else _rounded(max(relative, _FIRST_SHARE) * size))
        for name, size in sizes.items()
    }
    rows: dict[tuple[str, float | None, float | None], Row] = {}
    samples: dict = {}

    def met(row: Row) -> bool:
        error = row.error or 0.0
        return row.reliable and (
            sizes[row.observable] is None or error <= max(absolute, relative * abs(row.value or 0))
        )

    for _ in range(_MOST_PASSES):
        groups = defaultdict(list)
        for name, tolerance in waiting.items():
            groups[tolerance].append(name)
        answers = yield from together(solve(names, tolerance) for tolerance, names in groups.items())
        needed: dict[str, float] = {}
        for answer in answers:
            samples |= answer.samples
            for row in answer.rows:
                key, name = (row.observable, row.time, row.at), row.observable
                if key in rows and met(rows[key]):
                    continue
                rows[key] = row
                if row.reliable and not met(row):
                    size, error = abs(row.value or 0.0), row.error or 0.0
                    wanted = relative * (size - error) if size > 2 * error else error / _BLIND_FACTOR
                    needed[name] = min(needed.get(name, waiting[name] / 2), wanted)
        waiting = {name: max(absolute, _rounded(tolerance)) for name, tolerance in needed.items()}
    missed = f"the error exceeds {relative:g} of the value; for a value near 0, give solver.tolerance too"
    return Answer([row if met(row) or not row.reliable else row.flagged(missed) for row in rows.values()], samples)


def _rounded(tolerance: float) -> float:
    """Down to a power of two, so that observables of like size are solved together."""
    return 2.0 ** math.floor(math.log2(max(tolerance, 1e-300)))
