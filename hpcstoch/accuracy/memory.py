"""How much memory one work unit may take."""

import bisect
from collections.abc import Callable

from hpcstoch.problem.errors import InputError

MOST_BYTES = 16 * 2**30


def too_large(needed: float) -> str:
    return f"would need about {needed / 2**30:,.0f} GiB on one rank, of at most {MOST_BYTES // 2**30}"


def check_bond_fits(key: str, chi: int, needed: Callable[[int], int]) -> None:
    """Refuse a bond dimension whose unit needs too many bytes, and name the greatest that fits."""
    if needed(chi) > MOST_BYTES:
        most = bisect.bisect(range(1, chi), MOST_BYTES, key=needed)
        raise InputError(f"solver.{key}", f"{chi} {too_large(needed(chi))}; the most that fits is {most}")
