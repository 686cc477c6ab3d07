"""Jumps that are found by trying moves, which keeps no rate up to date.

Each rule is *anchored* on one site of its place. A site tries the *moves* that are anchored on it in its present state,
each at its rule's greatest amplitude, and only then are the other sites looked at. So an infected node tries its
neighbours, and a jump costs the same whatever their number. Sites that try equally often share a *list*.

A list is tried as if it had a *capacity*, a little above its size. That seldom changes, so attempts can be aimed some
way ahead, and their data be fetched from memory side by side.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.kernels.random import uniform
from hpcstoch.montecarlo.kernels.clock import set_levels
from hpcstoch.montecarlo.kernels.rates import fill_change, greatest_rate, site_at
from hpcstoch.montecarlo.kernels.sums import fill_field, table_row
from hpcstoch.montecarlo.kernels.tables import METROPOLIS, Index, Tables, Terms, Walker, integer, record
from hpcstoch.montecarlo.kernels.walker import (
    JUMP,
    REJECTED,
    WAITED,
    jump_step,
    jump_width,
    wait_until,
    window_end,
)
from hpcstoch.montecarlo.walker.kernels.attempts import ATTEMPTS, Attempts, redraw

# What is left to decide once the anchor and the partner fit: nothing; the acceptance of a lone site; or anything.
NOTHING, FLIP, ANYTHING = range(3)
# `wanted` is the state that the partner must have.
MOVE = record(partner="u4", place="u4", rule="u2", wanted="u1", check="u1")
# A site of the `list` has `slots`, and tries each after a mean `wait`. Those past its moves in the `row` are void.
CHANNEL = record(wait=float, slots=float, list="u4", row="u4")
AIM = record(list="u4", row="u4", member="u4", slot="u4", site="u4", move="u4")  # the last two are only guesses
AHEAD = record(
    mean_wait=float, stop="u8", reach="i8", touched="i8"
)  # attempts are aimed up to `stop`, `reach` at a time
_SIZE, _CAPACITY = 0, 1
_SPARE = 16  # a capacity is set one part in this many above the size, and lowered once twice as much is spare
_FURTHEST = 32  # attempts that are aimed at a time; a processor overlaps about as many loads
_CACHED_SITES = 10_000  # fewer stay in the cache anyway
_ONE = np.uint32(1)


class Moves(NamedTuple):
    """There are no channels if they are not to be tried."""

    channels: np.ndarray  # of CHANNEL
    first: np.ndarray  # (rows, sites + 1): each site's range of the next
    moves: np.ndarray  # of MOVE
    list_of: np.ndarray  # (sites, d); list 0 tries nothing
    before: np.ndarray  # (rules, widest)
    ceiling: np.ndarray  # (rules,): the greatest amplitude
    energy: Terms  # with a column for each level; empty if no rule feels it
    # The rest changes along a path.
    members: np.ndarray  # (lists, sites)
    position: np.ndarray  # (sites,)
    size: np.ndarray  # (lists, 2): and the capacity
    cumulative: np.ndarray  # (1 + channels,)
    fields: np.ndarray  # (0 or sites, levels, d), as in `Walker`
    aimed: np.ndarray  # (ATTEMPTS,) of AIM
    ahead: np.ndarray  # one AHEAD


@bare
def begin_moves(moves: Moves, states: np.ndarray) -> None:
    moves.size.fill(0)
    for site in range(len(states)):
        _enlist(moves, np.uint32(site), moves.list_of[site, states[site]])
    for site in range(len(moves.fields)):
        fill_field(moves.energy, states, site, moves.fields[site])
    for number in range(len(moves.size)):
        moves.size[number, _CAPACITY] = moves.size[number, _SIZE] + moves.size[number, _SIZE] // _SPARE
    moves.ahead[0].reach = 1
    _weigh_channels(moves)


@bare
def _weigh_channels(moves: Moves) -> None:
    total = 0.0
    for index in range(len(moves.channels)):
        channel = moves.channels[index]
        total += channel.slots / channel.wait * moves.size[channel.list, _CAPACITY]
        moves.cumulative[1 + index] = total
    ahead = moves.ahead[0]
    ahead.stop = 0
    ahead.reach = max(1, ahead.reach // 2)
    ahead.mean_wait = 1 / total


@bare_inline
def _enlist(moves: Moves, site: np.uint32, joined: np.uint8) -> None:
    position = moves.size[joined, _SIZE]
    moves.members[joined, position] = site
    moves.position[site] = position
    moves.size[joined, _SIZE] = position + _ONE


@bare_inline
def _fit_capacity(moves: Moves, number: np.uint8) -> None:
    size = integer(moves.size[number, _SIZE])
    capacity = integer(moves.size[number, _CAPACITY])
    if (size > capacity or size < capacity - capacity // (_SPARE // 2)) and number:
        moves.size[number, _CAPACITY] = size + size // _SPARE
        _weigh_channels(moves)


@bare
def _aim(tables: Tables, walker: Walker, moves: Moves, drawn: Attempts) -> None:
    """Find the channel, the member and the slot of the next few attempts, and on a large lattice touch their data."""
    ahead = moves.ahead[0]
    cumulative = moves.cumulative
    first = drawn.next
    stop = np.uint64(min(integer(first) + ahead.reach, ATTEMPTS))
    ahead.stop = stop
    ahead.reach = min(2 * ahead.reach, _FURTHEST)
    for index in range(first, stop):
        height = drawn.height[index] * cumulative[len(cumulative) - 1]
        passed = np.uint64(0)
        for other in range(np.uint64(1), np.uint64(len(cumulative) - 1)):
            passed += np.uint64(cumulative[other] <= height)
        channel = moves.channels[passed]
        slot = np.floor((height - cumulative[passed]) * channel.wait)
        member = np.floor((slot + 0.5) / channel.slots)
        aim = moves.aimed[index]
        aim.list = channel.list
        aim.row = channel.row
        aim.member = integer(member)
        aim.slot = integer(slot - member * channel.slots)
    if len(walker.states) < _CACHED_SITES:
        return
    touched = 0
    for index in range(first, stop):
        aim = moves.aimed[index]
        aim.site = moves.members[aim.list, min(aim.member, len(walker.states) - 1)]
    for index in range(first, stop):
        aim = moves.aimed[index]
        aim.move = min(integer(moves.first[aim.row, aim.site] + aim.slot), len(moves.moves) - 1)
        touched += walker.states[aim.site] + integer(moves.position[aim.site]) + integer(moves.list_of[aim.site, 0])
    for index in range(first, stop):
        touched += integer(moves.moves[moves.aimed[index].move].rule)
    for index in range(first, stop):
        move = moves.moves[moves.aimed[index].move]
        touched += site_at(tables.rules, tables.rules.rules[move.rule], integer(move.place), 0)
        touched += walker.states[move.partner] + integer(moves.position[move.partner])
        touched += integer(moves.list_of[move.partner, 0])
    ahead.touched = touched


@bare_inline
def try_moves(
    tables: Tables, walker: Walker, moves: Moves, drawn: Attempts, until: float, stream: np.ndarray
) -> tuple[int, int]:
    """As `attempt`, but it goes on until one succeeds or all that are aimed have failed. Also returns their number."""
    now = walker.now[0]
    ahead = moves.ahead[0]
    if drawn.next == np.uint64(ATTEMPTS):
        redraw(1, drawn)
        ahead.stop = 0
    if drawn.next >= ahead.stop and ahead.mean_wait < math.inf:
        _aim(tables, walker, moves, drawn)
    end = min(until, window_end(tables, walker))
    began = now.time
    origin = drawn.now
    first = drawn.next
    for index in range(first, max(ahead.stop, first + np.uint64(1))):
        time = began + (drawn.time[index] - origin) * ahead.mean_wait
        drawn.next = index + np.uint64(1)
        drawn.now = drawn.time[index]
        if not time < end:  # this attempt is dropped: waits have no memory
            wait_until(tables, walker, end)
            return WAITED, integer(drawn.next - first)
        now.time = time
        aim = moves.aimed[index]
        if aim.member >= moves.size[aim.list, _SIZE]:
            continue
        site = moves.members[aim.list, aim.member]
        slot = np.uint32(moves.first[aim.row, site] + aim.slot)
        if slot >= moves.first[aim.row, np.uint32(site + _ONE)]:
            continue
        move = moves.moves[slot]
        if walker.states[move.partner] != move.wanted:
            continue
        if move.check == FLIP and not _flips(tables, moves, move, stream):
            continue
        if move.check == ANYTHING and not _succeeds(tables, walker, moves, move, stream):
            continue
        now.rule = move.rule
        now.cell = tables.rules.rules[move.rule].first_cell + move.place
        return JUMP, integer(drawn.next - first)
    return REJECTED, integer(drawn.next - first)


@bare_inline
def _flips(tables: Tables, moves: Moves, move: Any, stream: np.ndarray) -> bool:
    """Nothing is driven, the rule has no force, and its bath is one finite β."""
    rules = tables.rules
    rule = rules.rules[move.rule]
    new = np.uint64(move.wanted + rules.steps[np.uint64(rule.first_step), 1])
    change = moves.fields[move.partner, 0, new] - moves.fields[move.partner, 0, move.wanted]
    x = rules.parameters[0, 0] * change * (abs(change) > rules.negligible)
    height = uniform(stream)
    plus = 0.0 if rule.acceptance == METROPOLIS else 1.0
    if height * (plus + 1 + x * (1 + x * (1 / 2 + x / 6))) >= 1:  # the cubic is below e^x, and settles most failures
        return False
    return height * (plus + math.exp(x)) < 1


@bare
def _succeeds(tables: Tables, walker: Walker, moves: Moves, move: Any, stream: np.ndarray) -> bool:
    rules = tables.rules
    rule = rules.rules[move.rule]
    place = integer(move.place)
    for position in range(rule.width):
        if walker.states[site_at(rules, rule, place, position)] != moves.before[move.rule, position]:
            return False
    if rule.acceptance:
        fill_change(rules, rule, place, moves.energy, walker.states, moves.fields, walker.delta)
    set_levels(tables.windows, walker.now, walker.levels)
    rate = greatest_rate(rules, rule, place, walker.delta, walker.levels, walker.levels)
    return uniform(stream) * moves.ceiling[move.rule] < rate


@bare_inline
def shift_moves(tables: Tables, walker: Walker, moves: Moves) -> None:
    """Bring the lists and the fields to where the jump that is about to be made will leave them."""
    for index in range(jump_width(tables, walker)):
        site, step = jump_step(tables, walker, index)
        own = np.uint32(site)
        old = walker.states[own]
        left = moves.list_of[own, np.uint64(old)]
        joined = moves.list_of[own, np.uint64(old + step)]
        last = np.uint32(moves.size[left, _SIZE] - _ONE)
        moved = moves.members[left, last]
        moves.members[left, moves.position[own]] = moved
        moves.position[moved] = moves.position[own]
        moves.size[left, _SIZE] = last
        _enlist(moves, own, joined)
        _fit_capacity(moves, left)
        _fit_capacity(moves, joined)
    if len(moves.fields):
        _shift_fields(tables, walker, moves)


@bare
def _shift_fields(tables: Tables, walker: Walker, moves: Moves) -> None:
    states = walker.states
    for index in range(jump_width(tables, walker)):
        site, step = jump_step(tables, walker, index)
        _shift_from(moves.energy, moves.fields, states, site, states[site], states[site] + step)
        states[site] += step
    for index in range(jump_width(tables, walker)):
        site, step = jump_step(tables, walker, index)
        states[site] -= step


@bare_inline
def _shift_from(terms: Terms, fields: np.ndarray, states: np.ndarray, site: Index, old: Index, new: Index) -> None:
    for index in range(terms.first[np.uint64(site)], terms.first[np.uint64(site + 1)]):
        entry = terms.entries[index]
        row = table_row(terms, entry, states)
        for other in range(np.uint32(entry.first_other), np.uint32(entry.stop_other)):
            neighbour = terms.others[other, 0]
            stride = integer(terms.others[other, 1])
            field = fields[neighbour, np.uint32(entry.column)]
            after = row - stride * states[neighbour] + entry.stride * new
            before = row - stride * states[neighbour] + entry.stride * old
            for state in range(len(field)):
                step = (
                    terms.tables[np.uint64(after + stride * state)] - terms.tables[np.uint64(before + stride * state)]
                )
                field[state] += entry.strength * step
