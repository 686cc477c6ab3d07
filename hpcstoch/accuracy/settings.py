"""Checks of the keys of [solver] that several methods share."""

from typing import Any

from hpcstoch.problem.errors import InputError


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
