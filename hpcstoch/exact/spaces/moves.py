"""Each rule at each place where it ever has a rate, as flat arrays that say whether it can fire."""

from typing import NamedTuple

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.jumps import place_rules


class Moves(NamedTuple):
    """Move m has the entries bounds[m]:bounds[m + 1], and the constraints constrained[m]:constrained[m + 1].

    It can fire if marks[allowed[e] + the state of site[e]] for each entry e, and each constraint c is open. For that,
    n of the sites counted[counts[c]:counts[c + 1]] have marks[counting[c] + their state], and marks[opens[c] + n].
    """

    rule: np.ndarray
    place: np.ndarray
    bounds: np.ndarray
    site: np.ndarray
    step: np.ndarray  # what the move adds to the site's state
    allowed: np.ndarray
    constrained: np.ndarray
    counts: np.ndarray
    counted: np.ndarray
    counting: np.ndarray
    opens: np.ndarray
    marks: np.ndarray


def moves_of(process: Process) -> Moves:
    lattice = process.lattice
    d = process.model.d
    parts: dict[str, list[np.ndarray]] = {name: [np.empty(0, int)] for name in Moves._fields}

    def marked(marks: np.ndarray) -> int:
        """Where these marks begin."""
        begin = sum(map(len, parts["marks"]))
        parts["marks"].append(marks.astype(int))
        return begin

    for number, placed in enumerate(place_rules(lattice, Basis(process.model))):
        rule = placed.rule
        places = np.flatnonzero(np.broadcast_to(placed.amplitude.any(axis=1), len(placed.sites)))
        sites = placed.sites[places]
        if not len(places):
            continue
        parts["rule"].append(np.full(len(places), number))
        parts["place"].append(places)
        parts["bounds"].append(np.full(len(places), sites.shape[1]))
        parts["site"].append(sites.ravel())
        parts["step"].append(np.tile(rule.change, len(places)))
        parts["allowed"].append(np.tile([marked(factors > 0) for factors in rule.site_factors(d)], len(places)))
        blocking = [each for each in rule.neighbours if min(each.factors) == 0]
        parts["constrained"].append(np.full(len(places), len(blocking)))
        if blocking:
            pairs = [each.sites(lattice, sites) for each in blocking]
            constraint = np.concatenate([place * len(blocking) + n for n, (place, _) in enumerate(pairs)])
            counts = np.bincount(constraint, minlength=len(places) * len(blocking))
            counting = [marked(np.isin(np.arange(d), each.states)) for each in blocking]
            opens = [marked(each(np.arange(counts.max() + 1)) > 0) for each in blocking]
            parts["counts"].append(counts)
            parts["counted"].append(np.concatenate([site for _, site in pairs])[np.argsort(constraint, kind="stable")])
            parts["counting"].append(np.tile(counting, len(places)))
            parts["opens"].append(np.tile(opens, len(places)))
    joined = {name: np.concatenate(some).astype(np.int64) for name, some in parts.items()}
    for lengths in ("bounds", "constrained", "counts"):
        joined[lengths] = np.append(0, joined[lengths].cumsum())
    return Moves(**joined)


def can_fire(moves: Moves, configuration: np.ndarray) -> np.ndarray:
    """For each move, in one configuration."""

    def sums(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        return np.diff(np.append(0, values.cumsum())[bounds])

    forbidden = 1 - moves.marks[moves.allowed + configuration[moves.site]]
    marked = moves.marks[np.repeat(moves.counting, np.diff(moves.counts)) + configuration[moves.counted]]
    closed = 1 - moves.marks[moves.opens + sums(marked, moves.counts)]
    return sums(forbidden, moves.bounds) + sums(closed, moves.constrained) == 0
