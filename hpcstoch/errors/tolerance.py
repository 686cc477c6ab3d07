"""Holding a row to its tolerance."""

from hpcstoch.errors.flags.common import Exceeds
from hpcstoch.planning.rows import Row


def held_to(tolerance: float | None, logarithmic: bool, row: Row) -> Row:
    """Flag a row that is exact but for rounding, if that puts it outside the tolerance."""
    error = row.log_error if logarithmic else row.error
    if row.reliable and tolerance and (error or 0) > tolerance:
        return row.flagged(Exceeds(tolerance, "rounding"))
    return row
