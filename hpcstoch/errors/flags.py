"""Flagging a row that misses its tolerance, so that one cause reads the same from every solver."""

from hpcstoch.planning.rows import Row


def exceeds(tolerance: float, cause: str = "") -> str:
    return f"the error exceeds {tolerance:g}; limited by {cause}"


def held_to(tolerance: float | None, logarithmic: bool, row: Row) -> Row:
    """Flag a row that is exact but for rounding, if that puts it outside the tolerance."""
    error = row.log_error if logarithmic else row.error
    if row.reliable and tolerance and (error or 0) > tolerance:
        return row.flagged(exceeds(tolerance, "rounding"))
    return row
