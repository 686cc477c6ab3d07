"""The settings that several methods share: their checks, and the memory budget."""

import bisect
from collections.abc import Callable
from typing import Any

from hpcstoch.model.refusals import InputError

MOST_BYTES = 16 * 2**30  # of one work unit


def check_positive(solver: Any, *keys: str) -> None:
    for key in keys:
        if (value := getattr(solver, key)) is not None and not value > 0:
            raise InputError(f"solver.{key}", f"must be positive, not {value:g}")


def check_bond_settings(solver: Any, most: int, least_cap: int = 2) -> None:
    """Either a fixed `chi`, or a `tolerance` and its cap `max_chi`."""
    check_positive(solver, "tolerance")
    for key, least in (("chi", 1), ("max_chi", least_cap)):
        if (value := getattr(solver, key)) is not None and not least <= value <= most:
            raise InputError(f"solver.{key}", f"must be from {least} to {most}, not {value}")
    if solver.chi is not None and (solver.tolerance is not None or solver.relative_tolerance is not None):
        raise InputError("solver.chi", "a tolerance picks chi; give either it, with max_chi as a cap, or chi")
    if solver.chi is not None and solver.max_chi is not None:
        raise InputError("solver.max_chi", "caps the chi that a tolerance picks, and has no use beside a fixed chi")


def too_large(needed: float) -> str:
    return f"would need about {needed / 2**30:,.0f} GiB on one rank, of at most {MOST_BYTES // 2**30}"


def check_bond_fits(key: str, chi: int, needed: Callable[[int], int]) -> None:
    """Refuse a bond dimension whose unit needs too many bytes, and name the greatest that fits."""
    if needed(chi) > MOST_BYTES:
        most = bisect.bisect(range(1, chi), MOST_BYTES, key=needed)
        raise InputError(f"solver.{key}", f"{chi} {too_large(needed(chi))}; the most that fits is {most}")
