"""The tables by which moves are tried."""

from collections import defaultdict

import numpy as np

from hpcstoch.model.model import Bath
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.kernels.attempts import ATTEMPTS
from hpcstoch.montecarlo.walker.kernels.moves import AHEAD, AIM, ANYTHING, CHANNEL, FLIP, MOVE, NOTHING, Moves
from hpcstoch.montecarlo.walker.layout import grouped, indices, lay_out_terms
from hpcstoch.operators.distinct import distinct_rows
from hpcstoch.operators.jumps import PlacedRule

_MOST_MOVES = 1 << 24  # of 12 bytes each
_MOST_CHANNELS = 64  # every attempt scans them all


def lay_out_moves(dynamics: Dynamics, wanted: bool) -> Moves:
    """Without channels unless they are `wanted`, and suit the model."""
    model = dynamics.model
    size = dynamics.lattice.size
    placed = {
        number: each for group in dynamics.groups for number, each in zip(group.numbers, group.placed, strict=True)
    }
    ceiling = np.array([max(float(rule.rate.bounds()[1].max()), 0.0) for rule in model.rules])
    suited = not (model.unbounded or dynamics.tables.guided or any(rule.neighbours for rule in model.rules))
    few = sum(len(each.sites) for each in placed.values()) <= _MOST_MOVES and len(model.rules) < 1 << 16
    if not (wanted and suited and few and ceiling.any()):
        return _none()

    # Moves that are tried from the same state at the same rate share a row.
    lone_exits = np.zeros(model.d)
    for number, each in placed.items():
        lone_exits[each.rule.before[0]] += ceiling[number] * (each.sites.shape[1] == 1)
    rows: dict[tuple[int, float], list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    for number, each in placed.items():
        anchor = int(lone_exits[list(each.rule.before)].argmax())  # a state that is soon left is likely to be rare
        rows[each.rule.before[anchor], ceiling[number]].append(
            (each.sites[:, anchor], _moves(dynamics, number, each, anchor))
        )
    if len(rows) > _MOST_CHANNELS:
        return _none()
    first = np.zeros((len(rows), size + 1), np.uint32)
    moves: list[np.ndarray] = []
    for row, parts in zip(first, rows.values(), strict=True):
        order, row[:] = grouped(np.concatenate([anchors for anchors, _ in parts]), size)
        row += sum(map(len, moves))
        moves.append(np.concatenate([own for _, own in parts], dtype=MOVE)[order])

    slots = _rounded_up(np.diff(first, axis=1))
    list_of = np.zeros((size, model.d), np.uint8)
    channels = []
    lists = 1
    for state in range(model.d):
        own = [(row, rate) for row, (anchored, rate) in enumerate(rows) if anchored == state and rate > 0]
        if own:
            kinds, kind = distinct_rows(slots[[row for row, _ in own]].T)
            list_of[:, state] = lists + kind
            for number, counts in enumerate(kinds.tolist(), lists):
                channels += [
                    (1 / rate, count, number, row) for (row, rate), count in zip(own, counts, strict=True) if count
                ]
            lists += len(kinds)
        if len(channels) > _MOST_CHANNELS:
            return _none()

    thermal = any(each.rule.acceptance for each in placed.values())
    energy = lay_out_terms(size, dynamics.energy if thermal else [])
    widest = max(len(rule.before) for rule in model.rules)
    return Moves(
        channels=np.array(channels, CHANNEL),
        first=first,
        moves=np.concatenate(moves, dtype=MOVE),
        list_of=list_of,
        before=np.array([np.pad(rule.before, (0, widest - len(rule.before))) for rule in model.rules], np.int64),
        ceiling=ceiling,
        energy=energy,
        members=np.zeros((lists, size), np.uint32),
        position=np.empty(size, np.uint32),
        size=np.zeros((lists, 2), np.uint32),
        cumulative=np.zeros(1 + len(channels)),
        fields=np.zeros((size * thermal, dynamics.basis.size, model.d)),
        aimed=np.zeros(ATTEMPTS, AIM),
        ahead=np.zeros(1, AHEAD),
    )


def _none() -> Moves:
    nothing = indices(np.zeros((0, 0)))
    return Moves(
        channels=np.zeros(0, CHANNEL),
        first=nothing,
        moves=np.zeros(0, MOVE),
        list_of=nothing.astype(np.uint8),
        before=nothing.astype(np.int64),
        ceiling=np.zeros(0),
        energy=lay_out_terms(0, []),
        members=nothing,
        position=nothing.ravel(),
        size=nothing,
        cumulative=np.zeros(0),
        fields=np.zeros((0, 0, 0)),
        aimed=np.zeros(0, AIM),
        ahead=np.zeros(0, AHEAD),
    )


def _moves(dynamics: Dynamics, number: int, placed: PlacedRule, anchor: int) -> np.ndarray:
    rule = placed.rule
    width = placed.sites.shape[1]
    partner = (anchor + 1) % width
    check = ANYTHING
    if width <= 2 and rule.rate.uniform and not rule.rate.drives:
        steady = dynamics.basis.size == 1 and not isinstance(dynamics.model.beta, Bath)
        if not rule.acceptance:
            check = NOTHING
        elif width == 1 and steady and rule.force is None:
            check = FLIP
    moves = np.zeros(len(placed.sites), MOVE)
    moves["partner"] = placed.sites[:, partner]
    moves["place"] = np.arange(len(moves))
    moves["rule"] = number
    moves["wanted"] = rule.before[partner]
    moves["check"] = check
    return moves


def _rounded_up(counts: np.ndarray) -> np.ndarray:
    """To the greatest in each row that lies within the same half octave, so that sites fall into few lists."""
    rounded = np.zeros(counts.shape, np.int64)
    for row, own in zip(rounded, counts, strict=True):
        band = np.ceil(2 * np.log2(own + 0.5)).astype(np.int64) + 2
        greatest = np.zeros(band.max() + 1, np.int64)
        np.maximum.at(greatest, band, own)
        row[:] = greatest[band]
    return rounded
