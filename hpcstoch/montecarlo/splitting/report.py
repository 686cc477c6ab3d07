"""Rows, and what a paper needs beside the number: the curve of the route that matters most, and its paths."""

import math

import numpy as np

from hpcstoch.errors.jackknife import jackknife
from hpcstoch.model.lattice import Lattice
from hpcstoch.montecarlo.splitting.network import Asked
from hpcstoch.montecarlo.splitting.passages import Result
from hpcstoch.montecarlo.splitting.repeats import Estimate
from hpcstoch.montecarlo.splitting.routes import START, Route
from hpcstoch.montecarlo.splitting.units import MOST_CRITICAL, KeptArrays, ReactivePath
from hpcstoch.planning.protocol import BULK, Arrays, Rounds, StateArray
from hpcstoch.planning.rows import Row

_LARGEST_LOG = 700.0
_MOST_GROUPS = 50


def row_of(name: str, time: float | None, asked: Asked, result: Result) -> Row:
    details = _details(result) if result.estimate is not None else {}
    if math.isnan(result.log):
        row = Row(name, time)
    elif asked is not Asked.HAZARD:
        log = min(result.log, 0.0) if asked is Asked.CHANCE else result.log
        row = Row.from_log(name, time, log, result.error, details=details)
    else:
        hazard = math.exp(result.log) if result.log < _LARGEST_LOG else math.inf
        if math.isfinite(result.log) and hazard < math.inf:
            chance = -math.expm1(-hazard)
            ratio = hazard / chance if hazard else 1.0
            details["log_chance"] = result.log - math.log(ratio)
            details["log_chance_error"] = result.error * ratio * (1 - chance)
        row = Row.from_log(name, time, -hazard, hazard * result.error if hazard < math.inf else 0.0, details=details)
    for flag in result.flags:
        row = row.flagged(flag)
    return row


def samples_of(name: str, lattice: Lattice, result: Result, paths: int) -> Rounds[dict[str, StateArray]]:
    estimate = result.estimate
    if estimate is None or (route := _main_route(estimate)) is None:
        return {}
    samples = {}
    sized = estimate.sized[route]
    if len(sized.ladder.levels):
        arrays = _curve(estimate, route)
        axes = dict.fromkeys(arrays, ("interface",))
        critical = estimate.repeats[route]["critical"][:MOST_CRITICAL]
        if len(critical):
            arrays["critical"] = _in_lattice(estimate, route, critical, lattice)
        axes = {**axes, "critical": ("droplet", "site")}  # type: ignore[dict-item]
        kept = KeptArrays(tuple(arrays), tuple(arrays.values()))
        yield [kept]
        samples = {f"{kind}.{name}": StateArray([(kept.key, BULK + kind)], axes[kind]) for kind in arrays}
    units = [ReactivePath(sized.route, sized.ladder, number, sized.seconds) for number in range(paths)]
    results = (yield units) if units else ()
    if keys := [unit.key for unit, one in zip(units, results, strict=True) if "found" in one]:
        for kind, stored, more in (("reactive_paths", "states", ("site",)), ("reactive_times", "times", ())):
            parts = [(key, BULK + stored) for key in keys]
            samples[f"{kind}.{name}"] = StateArray(parts, ("reactive_path", "frame", *more))
    return samples


def critical_size(curve: Arrays) -> float:
    """Where the committor first reaches a half: the largest droplet or, where there is none, the aim's quantity."""
    sizes = curve["quantity"] if np.isnan(curve["size"]).all() else curve["size"]
    committors = np.maximum.accumulate(np.nan_to_num(curve["committor"]))
    if not len(committors) or not committors[0] <= 0.5 <= committors[-1]:
        return math.nan
    return float(np.interp(0.5, committors, sizes))


def _main_route(estimate: Estimate) -> Route | None:
    def rank(route: Route) -> tuple[bool, float, float]:
        influence = estimate.network.influence(route)
        pilot = estimate.network.pilots[route]
        return len(pilot["levels"]) > 0 and influence > 0.1, round(influence, 1), -route.target

    return max(estimate.repeats, key=rank, default=None)


def _details(result: Result) -> dict[str, float]:
    estimate = result.estimate
    assert estimate is not None
    details = {"repeats": float(estimate.count), "places": float(len(estimate.network.places))}
    if (route := _main_route(estimate)) is None:
        return details
    repeats = estimate.repeats[route]
    details["ancestors"] = float(repeats["ancestors"].sum())
    details["interfaces"] = float(repeats["log_reach"].shape[1])
    if details["interfaces"]:
        rises = np.exp(repeats["log_reach"][:, 0]).mean() * result.boxes
        details["flux"] = rises if route.source == START else rises / repeats["cycle_time"].mean()
        details["critical_size"] = critical_size(_curve(estimate, route))
        details["transit_time"] = float(repeats["lag"].mean())
    if result.boxes > 1:
        details["box_sites"] = float(estimate.network.question.process.lattice.size)
    return {key: float(value) for key, value in details.items() if math.isfinite(value)}


def _curve(estimate: Estimate, route: Route) -> Arrays:
    """At each interface. `crossing` is the chance of going on to the next, or from the last to the event."""
    repeats = estimate.repeats[route]
    logs = np.column_stack([repeats["log_reach"], repeats["log_chances"][:, -1]])
    scale = np.nan_to_num(logs.max(axis=0), neginf=0.0)

    def chances(means: np.ndarray) -> np.ndarray:
        reach = np.log(means) + scale
        return np.stack([np.diff(reach), reach[:, -1:] - reach[:, :-1]], axis=1)

    with np.errstate(divide="ignore", invalid="ignore"):
        found = jackknife(np.exp(logs - scale), chances, _MOST_GROUPS)
    crossing, committor = np.exp(found.value)
    seen = {kind: np.ma.masked_invalid(repeats[kind]).mean(axis=0).filled(np.nan) for kind in ("quantity", "size")}
    return {
        "level": estimate.sized[route].ladder.levels,
        **seen,
        "crossing": crossing,
        "crossing_error": crossing * found.error[0],
        "committor": committor,
        "committor_error": committor * found.error[1],
        "log_committor": found.value[1],
    }


def _in_lattice(estimate: Estimate, route: Route, states: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Droplets from a smaller box are moved to its middle, and set into a background of the lattice's size."""
    box = estimate.network.question.process.lattice
    if box == lattice:
        return states
    home = route.places[route.source].states[0].reshape(*box.shape, -1)
    tiled = home[np.ix_(*(np.arange(side) % own for side, own in zip(lattice.shape, box.shape, strict=True)))]
    whole = np.repeat(tiled[None], len(states), axis=0)
    middle = tuple(
        slice((side - own) // 2, (side + own) // 2) for side, own in zip(lattice.shape, box.shape, strict=True)
    )
    for number, droplet in enumerate(states.reshape(-1, *home.shape)):
        changed = np.nonzero(droplet != home)
        for axis, side in enumerate(box.shape):
            if side < lattice.shape[axis]:
                centre = np.angle(np.exp(2j * np.pi * changed[axis] / side).sum()) * side / (2 * np.pi)
                droplet = np.roll(droplet, side // 2 - round(centre), axis)
        whole[number][middle] = droplet
    return whole.reshape(len(states), -1)
