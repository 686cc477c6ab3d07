"""From findings and sampled means to rows."""

import math
from dataclasses import replace

from hpcstoch.equilibrium.trg.ladder import Finding
from hpcstoch.planning.rows import Row

_DOUBTFUL_ROUNDING = 0.01  # at fixed χ, of a logarithm, or of a mean or 1, whichever is larger


def row_of(name: str, time: float, finding: Finding, logarithmic: bool, tolerance: float | None) -> Row:
    """`tolerance` is None at fixed χ."""
    estimated = tolerance is not None or not finding.chi
    details = {"chi": float(finding.chi)} if finding.chi else {}
    if finding.chi and estimated and math.isfinite(finding.truncation_error):
        details["truncation_error"] = finding.truncation_error
    notes = [] if estimated else ["no truncation error was estimated at fixed chi"]
    if finding.summed_exactly:
        notes.append("summed exactly by a transfer matrix, where TRG fell short")
    build, error = Row.from_log if logarithmic else Row.from_value, finding.error if estimated else None
    limit, history = _limit(finding, logarithmic, tolerance), () if tolerance is None else finding.history
    note = "; ".join(filter(None, (*notes, limit)))
    return build(name, time, finding.value, error, reliable=not limit, note=note, details=details, history=history)


def _limit(finding: Finding, logarithmic: bool, tolerance: float | None) -> str:
    """Why the row is doubtful; empty if it is not."""
    if finding.failure:
        return f"{finding.failure} at chi = {finding.chi}"
    if math.isnan(finding.value):
        return "a probability or a variance in it is too small to tell from zero"
    if tolerance is None:
        scale = 1.0 if logarithmic else max(abs(finding.value), 1.0)
        return "" if finding.rounding_error <= _DOUBTFUL_ROUNDING * scale else "limited by rounding"
    if finding.error <= tolerance:
        return ""
    if finding.rounding_error >= finding.truncation_error:
        return "the tolerance was not reached: limited by rounding"
    return f"the tolerance was not reached: limited by max_chi, at chi = {finding.chi}"


def with_sampled(row: Row, sampled: Row, logarithmic: bool) -> Row:
    """The row over a sampled probability if it is a logarithm, or else plus a sampled mean. The errors add."""
    own, other = (row.log_value, sampled.log_value) if logarithmic else (row.value, sampled.value)
    own_error, other_error = (row.log_error, sampled.log_error) if logarithmic else (row.error, sampled.error)
    combined = (Row.from_log if logarithmic else Row.from_value)(
        row.observable,
        row.time or 0.0,
        math.nan if own is None or other is None else own - other if logarithmic else own + other,
        None if other_error is None else other_error + (own_error or 0.0),
        reliable=row.reliable and sampled.reliable and other is not None,
        note="; ".join(filter(None, (row.note, sampled.note, "no path had the given state" * (other is None)))),
        details={**sampled.details, **row.details},
    )
    if other is None:
        return combined
    shift = -other if logarithmic else other
    return replace(combined, history=tuple((chi, steps, estimate + shift) for chi, steps, estimate in row.history))
