"""How large a job is, found before its points are built."""

import math
from collections.abc import Callable
from itertools import islice, product

from hpcstoch.jobfile import limits
from hpcstoch.jobfile.sweep import Indices, Sweep
from hpcstoch.model.refusals import InputError

_TRIED = 16  # positions along the axes that change sizes; the others are counted as they are built


def check_rows(count: int) -> None:
    if count > limits.ROWS:
        remedy = "record fewer times, sites or sweep points, or split the job"
        raise InputError(
            "observables", f"would give {count:,} rows or more, and a result holds {limits.ROWS:,}; {remedy}"
        )


def check_listed(count: int) -> None:
    if count > limits.LISTED_IN_SWEEP:
        limit = f"{limits.LISTED_IN_SWEEP:,} values for single sites and edges"
        raise InputError("sweep", f"passes the limit of {limit}; split it into several jobs")


def check_sum(
    sweep: Sweep, sections: tuple[str, ...], size: Callable[[Indices], int], check: Callable[[int], None]
) -> None:
    """Check a lower bound of the sum of `size` over the distinct values that the sweep gives to these sections.

    Only the axes that can change a size are gone through, and the others multiply. The ends of those axes come first,
    since that is where the largest points mostly are.
    """
    axes = [axis for axis in sweep.axes if any(sweep.routes[name][0] in sections for name in axis)]
    distinct = {axis: _distinct(sweep, axis) for axis in axes}
    sizing = [axis for axis in axes if any(_changes_sizes(sweep, name) for name in axis)]
    copies = math.prod(len(distinct[axis]) for axis in axes if axis not in sizing)
    total = 0
    for position in islice(product(*(_ends_first(distinct[axis]) for axis in sizing)), _TRIED):
        chosen = {name: index for axis, index in zip(sizing, position, strict=True) for name in axis}
        total += copies * size(dict.fromkeys(sweep.lists, 0) | chosen)
        check(total)


def _changes_sizes(sweep: Sweep, name: str) -> bool:
    route = sweep.routes[name]
    if route[0] in ("seed", "solver"):
        return False
    numbers = all(isinstance(value, int | float) for value in sweep.lists[name])
    return not numbers or route[0] in ("lattice", "time") or bool({"at", "points", "knots"}.intersection(route[2:]))


def _distinct(sweep: Sweep, axis: tuple[str, ...]) -> list[int]:
    values = zip(*(sweep.lists[name] for name in axis), strict=True)
    return list({repr(value): index for index, value in enumerate(values)}.values())


def _ends_first(indices: list[int]) -> list[int]:
    return [indices[number // 2 if number % 2 else -1 - number // 2] for number in range(min(len(indices), _TRIED))]
