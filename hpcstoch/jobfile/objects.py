"""The objects of other libraries, and functions of time, as the plain data that a job is stored as."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcstoch.jobfile import limits, network, values
from hpcstoch.jobfile.series import tidy
from hpcstoch.jobfile.table import Settings, Table
from hpcstoch.model.refusals import InputError

_FIRST_PIECES = 1000  # of a function's table; what happens between two of their midpoints and ends is not seen
_DEVIATION = 1e-6  # of the function's range: the most that a straight piece may be off at its midpoint
_JUMP_WIDTH = 1e-13  # of τ: a piece this short that is still not straight is a jump
_IN_ORDER = ("times", "values", "guess", "fractions", "at", "record", "s", "k", "a", "since")  # lists, but not by place


def _is_a(value: Any, module: str, name: str) -> bool:
    """Without importing the module: whoever made such an object has done so."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def as_data(key: str, value: Any) -> Any:
    """Lists and tables in the place of a graph, a sparse matrix or a Series; anything else as it is."""
    if _is_a(value, "networkx", "Graph"):
        return network.from_networkx(value).stored()
    if _is_a(value, "scipy.sparse", "sparray") or _is_a(value, "scipy.sparse", "spmatrix"):
        return network.from_matrix(value.tocsr() if max(value.shape) <= limits.LISTED_PLACES else value).stored()
    if not _is_a(value, "pandas", "Series"):
        return value
    if key.startswith("sweep.") or key.rpartition(".")[2] in _IN_ORDER:
        return value.tolist()
    named = {"nodes": [network.node_name(key, node) for node in value.index], "values": value.tolist()}
    if all(isinstance(entry, tuple) and len(entry) == 2 for entry in value.index):  # edges, or the nodes of a grid
        named["sources"] = [network.node_name(key, source) for source, _ in value.index]
        named["targets"] = [network.node_name(key, target) for _, target in value.index]
    return named


def with_functions_tabulated(settings: Settings) -> Settings:
    """Each function of time becomes a drive through a table of its values."""

    def replaced(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: replaced(Table(key, {}).key(name), item) for name, item in value.items()}
        if isinstance(value, list) and key.startswith("sweep."):
            return [replaced(key, item) for item in value]
        if isinstance(value, list) and any(map(callable, value)):
            raise InputError(key, "a function drives all places alike, and cannot stand in a list")
        if isinstance(value, list) and any(isinstance(item, dict) for item in value):
            return [replaced(key, item) for item in value]
        return tabulated(key, value, _duration(key, settings)) if callable(value) else value

    return {name: replaced(name, table) if name in ("model", "sweep") else table for name, table in settings.items()}


def _duration(key: str, settings: Settings) -> float:
    swept = Table("sweep", settings.get("sweep", {}))
    if "time.tau" in swept or "time" in swept:
        raise InputError(key, "a function is tabulated from 0 to time.tau, which cannot then be swept")
    if "tau" not in (time := Table("time", settings.get("time", {}))):
        raise InputError("time.tau", f"missing, and {key} needs it")
    return time.get("tau", values.positive)


def tabulated(key: str, function: Callable[[float], Any], tau: float) -> Settings:
    """Straight pieces, each halved until it follows the function, with a time given twice at each jump."""

    def at(times: np.ndarray) -> np.ndarray:
        return np.array([_value(key, function, time) for time in times.tolist()])

    times = np.linspace(0, tau, _FIRST_PIECES + 1)
    levels = at(times)
    middles = at((times[:-1] + times[1:]) / 2)
    while True:
        sag = middles - (levels[:-1] + levels[1:]) / 2
        span = np.ptp(np.concatenate([levels, middles]))
        bent = np.abs(sag) > _DEVIATION * span + 1e-14 * np.abs(levels).max()
        if not (halved := np.flatnonzero(bent & (np.diff(times) > _JUMP_WIDTH * tau))).size:
            break
        if len(times) + len(halved) > limits.SERIES:
            remedy = 'give it as a "sine" or a "table", which can repeat'
            raise InputError(key, f"the function varies too fast for {limits.SERIES:,} straight pieces; {remedy}")
        centres = (times[halved] + times[halved + 1]) / 2
        second_halves = at((centres + times[halved + 1]) / 2)
        levels = np.insert(levels, halved + 1, middles[halved])
        middles[halved] = at((times[halved] + centres) / 2)
        middles = np.insert(middles, halved + 1, second_halves)
        times = np.insert(times, halved + 1, centres)
    times, levels = _without_idle_knots(*_with_jumps(times, _unbiased(times, levels, sag, bent), bent), span)
    levels[np.abs(levels) < limits.SMALLEST_NUMBER] = 0
    return {"ramp": "table", "times": times.tolist(), "values": levels.tolist()}


def _value(key: str, function: Callable[[float], Any], time: float) -> float:
    given = function(time)
    if isinstance(given, float) and math.isfinite(given):
        return given
    value = np.asarray(given)
    if value.shape or value.dtype.kind not in "biuf" or not math.isfinite(value):
        raise InputError(key, f"the function must give one finite number, but gives {value!s:.60} at t = {time:g}")
    return float(value)


def _unbiased(times: np.ndarray, levels: np.ndarray, sag: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """A chord misses its arc by ⅔ of the sag on average. Moving the inner knots by that cancels it in integrals."""
    widths = np.diff(times)
    missed = 2 / 3 * sag * widths
    shifts = np.where(jumps[:-1] | jumps[1:], 0, (missed[:-1] + missed[1:]) / (widths[:-1] + widths[1:]))
    return (levels + np.pad(shifts, 1)).clip(levels.min(), levels.max())  # a rate must not dip below 0


def _with_jumps(times: np.ndarray, levels: np.ndarray, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both ends of a jump get one round time, and the knots that closed in on it are dropped."""
    tau = times[-1]
    ends = np.pad(jumps, (0, 1)) | np.pad(jumps, (1, 0))
    kept = np.ones(len(times), bool)
    rounded = times.copy()
    for piece in np.flatnonzero(jumps):
        kept &= ends | (np.abs(times - times[piece]) > 1e-7 * tau)
        rounded[piece : piece + 2] = min(tidy(times[piece], tau, digits=12), tau)
    kept[[0, -1]] = True
    return np.maximum.accumulate(rounded[kept]), levels[kept]


def _without_idle_knots(times: np.ndarray, levels: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
    """Where the function is straight, one piece serves."""
    kept = [0]
    for knot in range(1, len(times) - 1):
        start, end = kept[-1], knot + 1
        is_jump = times[knot] in (times[start], times[end])
        if (
            is_jump
            or abs(np.interp(times[knot], times[[start, end]], levels[[start, end]]) - levels[knot]) > 1e-13 * span
        ):
            kept.append(knot)
    kept.append(len(times) - 1)
    return times[kept], levels[kept]
