"""Comparing a row with what must hold whatever the solver did."""

from hpcstoch.planning.rows import Row

_ERRORS = 5.0  # a row fails only if it misses by this many of its errors, which a sampled row does by chance in 3e-7
_ROUNDING = 1e-9  # relative, of the bounds themselves
_WITHOUT_ERROR = 1e-3  # stands in for the error of a row that has none, relative to the bound or to 1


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
