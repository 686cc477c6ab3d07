"""From findings and sampled means to rows."""

import math
from dataclasses import replace

from hpcstoch.equilibrium.trg.refinement import Finding
from hpcstoch.errors.flags.trg import LimitedByRounding, NoPathGiven, TooNearZero
from hpcstoch.errors.ladder import Ladder
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.rows import Row

_DOUBTFUL_ROUNDING = 0.01  # at fixed χ, of a logarithm, or of a mean or 1, whichever is larger


def row_of(name: str, time: float, finding: Finding, logarithmic: bool, tolerance: float | None, ladder: Ladder) -> Row:
    """`tolerance` is None at fixed χ."""
    estimated = tolerance is not None or not finding.chi
    details = {"chi": float(finding.chi)} if finding.chi else {}
    if finding.chi and estimated and math.isfinite(finding.truncation_error):
        details["truncation_error"] = finding.truncation_error
    notes = [] if estimated else ["no truncation error was estimated at fixed chi"]
    if finding.summed_exactly:
        notes.append("summed exactly by a transfer matrix, where TRG fell short")
    build = Row.from_log if logarithmic else Row.from_value
    error = finding.error if estimated else None
    history = () if tolerance is None else finding.history
    flag = _flag(finding, logarithmic, tolerance, ladder)
    note = "; ".join(notes)
    row = build(name, time, finding.value, error, reliable=flag is None, note=note, details=details, history=history)
    return row.flagged(flag) if flag else row


def _flag(finding: Finding, logarithmic: bool, tolerance: float | None, ladder: Ladder) -> Flag | None:
    if finding.failure:
        return finding.failure
    if math.isnan(finding.value):
        return TooNearZero()
    if tolerance is not None:
        return ladder.flag(finding.chi, tolerance, finding.truncation_error, finding.rounding_error)
    scale = 1.0 if logarithmic else max(abs(finding.value), 1.0)
    return None if finding.rounding_error <= _DOUBTFUL_ROUNDING * scale else LimitedByRounding()


def with_sampled(row: Row, sampled: Row, logarithmic: bool) -> Row:
    """The row over a sampled probability if it is a logarithm, or else plus a sampled mean. The errors add."""
    own, other = (row.log_value, sampled.log_value) if logarithmic else (row.value, sampled.value)
    own_error, other_error = (row.log_error, sampled.log_error) if logarithmic else (row.error, sampled.error)
    shift = math.nan if other is None else -other if logarithmic else other
    combined = (Row.from_log if logarithmic else Row.from_value)(
        row.observable,
        row.time or 0.0,
        math.nan if own is None else own + shift,
        None if other_error is None else other_error + (own_error or 0.0),
        reliable=row.reliable and sampled.reliable and other is not None,
        note="; ".join(filter(None, (row.note, sampled.note))),
        details={**sampled.details, **row.details},
        flags=row.flags + sampled.flags,
    )
    if other is None:
        return combined.flagged(NoPathGiven())
    return replace(combined, history=tuple((chi, steps, estimate + shift) for chi, steps, estimate in row.history))
