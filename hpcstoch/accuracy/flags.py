"""Flagging a row that misses its tolerance or its bounds, so that one cause reads the same from every solver."""

from hpcstoch.planning.rows import Row

_ERRORS = 5.0  # a row fails only if it misses by this many of its errors, which a sampled row does by chance in 3e-7
_ROUNDING = 1e-9  # relative, of the bounds themselves
_WITHOUT_ERROR = 1e-3  # stands in for the error of a row that has none, relative to the bound or to 1


def exceeds(tolerance: float, cause: str = "") -> str:
    return f"the error exceeds {tolerance:g}; limited by {cause}"


def held_to(tolerance: float | None, logarithmic: bool, row: Row) -> Row:
    """Flag a row that is exact but for rounding, if that puts it outside the tolerance."""
    error = row.log_error if logarithmic else row.error
    if row.reliable and tolerance and (error or 0) > tolerance:
        return row.flagged(exceeds(tolerance, "rounding"))
    return row


def number_and_slack(row: Row, logarithmic: bool) -> tuple[float, float] | None:
    """The row's value or its logarithm, and how far that may be from the truth; None if it has no such number."""
    number, error = (row.log_value, row.log_error) if logarithmic else (row.value, row.error)
    if number is None:
        return None
    return number, (1 + abs(number)) * (_WITHOUT_ERROR if error is None else _ROUNDING) + _ERRORS * (error or 0.0)


def within(row: Row, logarithmic: bool, low: float, high: float, what: str) -> Row:
    """The row, flagged if it lies outside these bounds. `what` names them."""
    number = row.log_value if logarithmic else row.value
    if number is None or low <= number <= high or not row.reliable:
        return row
    slack = (number_and_slack(row, logarithmic) or (0.0, 0.0))[1]
    if low - slack <= number <= high + slack:
        return row
    side, bound = ("below", low) if number < low else ("above", high)
    return row.flagged(f"the {'logarithm' if logarithmic else 'value'} is {side} {bound + 0.0:.6g}, {what}")
