"""Jumps that are found by trying all cells alike, which keeps their codes up to date but no lists."""

from typing import NamedTuple

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.montecarlo.kernels.classes import add_digits, fill_codes
from hpcstoch.montecarlo.kernels.tables import Classes, Index, Tables, Walker, integer
from hpcstoch.montecarlo.kernels.walker import (
    JUMP,
    REJECTED,
    WAITED,
    jump_step,
    jump_width,
    pick_outcome,
    wait_until,
    window_end,
)
from hpcstoch.montecarlo.walker.kernels.attempts import ATTEMPTS, Attempts, redraw


class Codes(NamedTuple):
    """There are none if cells are not to be tried."""

    codes: np.ndarray  # (cells,)
    wide: np.ndarray  # as in `Walker`
    ceiling: np.ndarray  # (windows,): the rate at which each cell is tried


@bare
def begin_codes(classes: Classes, codes: Codes, states: np.ndarray) -> None:
    fill_codes(classes, states, codes.wide, codes.codes)


@bare_inline
def try_cells(
    tables: Tables, walker: Walker, codes: Codes, drawn: Attempts, until: float, stream: np.ndarray
) -> tuple[int, int]:
    """As `attempt`, but it goes on until one succeeds or all that are drawn have failed. Also returns their number."""
    now = walker.now[0]
    if drawn.next == np.uint64(ATTEMPTS):
        redraw(len(codes.codes), drawn)
    ceiling = codes.ceiling[np.uint64(now.window)]
    rates = tables.classes.ceiling[np.uint64(now.window)]
    class_of = tables.classes.class_of
    own = codes.codes
    first = drawn.next
    index = first
    while (
        index < np.uint64(ATTEMPTS - 1)
        and not drawn.height[index] * ceiling < rates[class_of[own[np.uint32(drawn.site[index])]]]
    ):
        index += np.uint64(1)
    made = integer(index - first) + 1
    time = now.time + (drawn.time[index] - drawn.now) / (ceiling * len(own))
    end = min(until, window_end(tables, walker))
    drawn.next = index + np.uint64(1)
    drawn.now = drawn.time[index]
    if not time < end:  # those past the end have been looked at, and so are dropped: waits have no memory
        wait_until(tables, walker, end)
        return WAITED, made
    now.time = time
    now.cell = np.uint32(drawn.site[index])
    kind = integer(class_of[own[np.uint64(now.cell)]])
    succeeds = drawn.height[index] * ceiling < rates[np.uint64(kind)] and pick_outcome(tables, walker, kind, stream)
    return JUMP if succeeds else REJECTED, made


@bare_inline
def shift_codes(tables: Tables, walker: Walker, codes: Codes) -> None:
    """Bring them to where the jump that is about to be made will leave them."""
    for index in range(jump_width(tables, walker)):
        site, step = jump_step(tables, walker, index)
        old = walker.states[np.uint64(site)]
        add_digits(tables.classes.codes, site, old, old + step, codes.codes)
        if len(codes.wide):
            _shift_wide(tables.classes, codes, len(walker.states), site, old, old + step)


@bare
def _shift_wide(classes: Classes, codes: Codes, sites: int, site: Index, old: Index, new: Index) -> None:
    wide = classes.wide
    for link in range(wide.first[site], wide.first[site + 1]):
        place = integer(wide.links[link, 0])
        row = integer(wide.links[link, 1])
        before = integer(codes.wide[place])
        after = before + integer(wide.digits[row + new]) - integer(wide.digits[row + old])
        codes.wide[place] = after
        add_digits(classes.codes, sites + place, before, after, codes.codes)
