"""Searches from every start in every class, of which the beaten and the duplicates drop out at small χ."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.measure.long_time import PROFILE, RATE, SCGF
from hpcstoch.planning.protocol import Arrays, Rounds
from hpcstoch.solvers.dmrg.search import MARGIN, Search

_HEATS = (4, 8, 18, 40)  # bond dimensions at which searches are compared
_SAME_PHASE = 0.05  # profiles that are nowhere further apart than this fraction of the range of z
_Entry = tuple[Search, Arrays | None]  # with its result, if that is final


@dataclass(frozen=True)
class Outcome:
    """The results of the searches that were not beaten, the best first, and how many broke down at the last χ."""

    results: list[Arrays]
    failures: int

    def stacked(self, name: str) -> np.ndarray:
        return np.array([result[name] for result in self.results])


def race(searches: Sequence[Search]) -> Rounds[Outcome]:
    """Run searches that differ only in class and start. Each heat starts afresh, so that results stay small."""
    top = searches[0].top
    heats = [chi for chi in _HEATS if 1.4 * chi <= top]
    field: list[_Entry] = [(search, None) for search in searches]
    to_beat, compared = -np.inf, False
    while True:
        chi = heats.pop(0) if heats and len(field) > 1 else top
        if chi == top and compared:
            field = [_marked(entry, field) for entry in field]
        running = [replace(search, top=chi, to_beat=to_beat) for search, result in field if result is None]
        returned = iter((yield running) if running else ())
        results = [(search, next(returned) if result is None else result) for search, result in field]
        sound = [pair for pair in results if np.isfinite(pair[1]["value"]).all()]
        leaders = _leaders(sound, merge=chi < top)
        if chi == top:
            return Outcome([result for _, result in leaders], len(results) - len(sound))
        compared = True
        # Only settled leaders may stop others early: at small χ an operator that is not symmetric can overshoot.
        to_beat = max([to_beat, *(_bounds(result)[0] for _, result in leaders if result["converged"])])
        field = [(search, r if r["converged"] and not search.fixed else None) for search, r in leaders]
        field += [(search, None) for search, result in results if not np.isfinite(result["value"]).all()]


def _marked(entry: _Entry, field: list[_Entry]) -> _Entry:
    """A search that shares its class with another finalist is run again, allowing for a coupling between the two."""
    search, _ = entry
    rivals = sum(np.array_equal(search.table, other.table) for other, _ in field) - 1
    return (replace(search, degenerate=True), None) if rivals else entry


def _leaders(results: list[tuple[Search, Arrays]], merge: bool) -> list[tuple[Search, Arrays]]:
    """Those that may have the greatest θ, the best first. With `merge`, only the best of those in the same phase."""
    ranked = sorted(results, key=lambda pair: (-_bounds(pair[1])[0], -pair[1]["value"][SCGF]))
    leaders: list[tuple[Search, Arrays]] = []
    for search, result in ranked:
        beaten = _bounds(result)[1] < _bounds(ranked[0][1])[0]
        if not beaten and not (merge and any(_same_phase(search, result, *leader) for leader in leaders)):
            leaders.append((search, result))
    return leaders


def _bounds(result: Arrays) -> tuple[float, float]:
    theta, margin = float(result["value"][SCGF]), MARGIN * float(result["error"][SCGF])
    return theta - margin, theta + margin


def _same_phase(search: Search, result: Arrays, other: Search, other_result: Arrays) -> bool:
    if other_result["converged"] and result["value"][SCGF] > other_result["value"][SCGF] + other_result["error"][SCGF]:
        return False  # the other would not be run again, and may be stuck
    rates = np.array([result["value"][RATE], other_result["value"][RATE]])
    if np.ptp(rates) > 0.3 * np.abs(rates).max() + 1e-2:
        return False  # a symmetry can give different phases the same profile
    apart = np.abs(result["value"][PROFILE] - other_result["value"][PROFILE]).max()
    return np.array_equal(search.table, other.table) and apart <= _SAME_PHASE * np.ptp(search.process.model.values)
