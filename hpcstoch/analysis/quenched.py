"""Averages over the disorder."""

import math
import statistics
from collections.abc import Container
from dataclasses import replace
from typing import Any

from hpcstoch.analysis.coordinates import EXPONENTIAL_KINDS, Rows, grouped, kind_of, sweep_axes
from hpcstoch.errors.flags.disorder import FlaggedSeeds, MissingSeeds
from hpcstoch.model.refusals import InputError
from hpcstoch.planning.rows import Row
from hpcstoch.store.results import NUMBERS, Result

SEED = "model.disorder_seed"
_LOGARITHMIC = (*EXPONENTIAL_KINDS, "relative_variance", "reversible_ratio")


def average(result: Result) -> Result:
    """The result with one row for all disorder seeds, and their number in the column `samples`.

    A mean that is exponential in N is averaged as its logarithm, as a quenched free energy is; a plain average would
    be that of the few luckiest samples. All other kinds are averaged as they are.
    """
    check_swept(result.swept)
    together = next(axis for axis in sweep_axes(result) if SEED in axis)
    swept = [name for name in result.swept if name != SEED and not (name == "seed" and name in together)]
    seeds, labels, rows = grouped(result.points, *swept), (*swept, "observable", "time", "at"), []
    for key, group in grouped(result.rows, *labels).items():
        mean = _averaged(group, len(seeds[key[: len(swept)]]), kind_of(result, group[0]) in _LOGARITHMIC)
        rows.append({name: group[0][name] for name in labels if name in group[0]} | mean)
    points = [{name: same[0][name] for name in swept} for same in seeds.values()]
    return replace(result, swept=swept, points=points, rows=rows, history=[[] for _ in rows])


def check_swept(swept: Container[str]) -> None:
    if SEED not in swept:
        raise InputError("quenched", f"there is nothing to average over, because {SEED} was not swept")


def _averaged(group: Rows, seeds: int, logarithmic: bool) -> dict[str, Any]:
    known = [row for row in group if row["value"] is not None or row["log_value"] is not None]
    if not known:
        row = Row("", None)
    elif logarithmic and all(row["log_value"] is not None for row in known):
        row = Row.from_log(
            "", None, *_mean(known, "log_value", "log_error"), note="mean of log_value over the disorder"
        )
    elif all(row["value"] is not None for row in known):
        row = Row.from_value("", None, *_mean(known, "value", "error"), note="mean of value over the disorder")
    else:
        row = _mean_from_logarithms(known)
    if len(known) < seeds:
        row = row.flagged(MissingSeeds(len(known), seeds))
    if doubtful := [sample for sample in known if not sample["reliable"]]:
        row = row.flagged(FlaggedSeeds(len(doubtful), seeds, doubtful[0]["note"]))
    columns = {name: getattr(row, name) for name in (*NUMBERS, "reliable", "note")}
    if methods := sorted({sample["method"] for sample in known if sample.get("method")}):
        columns["method"] = "+".join(methods)
    return {**columns, "samples": len(known)}


def _mean_from_logarithms(rows: Rows) -> Row:
    """The plain mean of numbers that are not negative, and that a double need not hold."""
    shift = max(row["log_value"] for row in rows if row["log_value"] is not None)
    scaled = []
    for row in rows:
        value = 0.0 if row["log_value"] is None else math.exp(row["log_value"] - shift)
        scaled.append({**row, "value": value, "error": None if row["log_error"] is None else value * row["log_error"]})
    mean, error = _mean(scaled, "value", "error")
    relative = None if error is None else error / mean
    return Row.from_log("", None, math.log(mean) + shift, relative, note="mean of value over the disorder")


def _mean(rows: Rows, column: str, error_column: str) -> tuple[float, float | None]:
    """The mean and its standard error. The scatter includes any sampling noise, but not a solver's bias."""
    values = [row[column] for row in rows]
    if len(values) < 2:
        return values[0], None
    scatter = statistics.stdev(values) / math.sqrt(len(values))
    errors = [row[error_column] or 0.0 for row in rows]
    if all("paths" in row and "chi" not in row for row in rows):
        return statistics.fmean(values), max(scatter, math.hypot(*errors) / len(errors))
    return statistics.fmean(values), scatter + statistics.fmean(errors)
