"""Cells with codes. Each class keeps a list of its cells, so that one is picked or moved in constant time."""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.montecarlo.kernels.rates import MOST_GAIN
from hpcstoch.montecarlo.kernels.tables import Classes, Index, Links, Walker

_ONE = np.uint32(1)
CODE, POSITION = 0, 1  # the columns of `Walker.cells`


@bare_inline
def add_digits(links: Links, source: Index, old: Index, new: Index, totals: np.ndarray) -> None:
    for link in range(links.first[np.uint32(source)], links.first[np.uint32(source + 1)]):
        row = links.links[link, 1]
        totals[links.links[link, 0]] += links.digits[np.uint32(row + new)] - links.digits[np.uint32(row + old)]


@bare_inline
def fill_codes(classes: Classes, states: np.ndarray, wide: np.ndarray, codes: np.ndarray) -> None:
    for cell in range(len(codes)):
        codes[cell] = classes.origin[cell]
    wide.fill(0)
    for site in range(len(states) if len(codes) else 0):
        if states[site]:
            add_digits(classes.codes, site, 0, states[site], codes)
            if len(wide):
                add_digits(classes.wide, site, 0, states[site], wide)
    for place in range(len(wide)):
        add_digits(classes.codes, len(states) + place, 0, np.int64(wide[place]), codes)


@bare_inline
def _enlist(cells: np.ndarray, members: np.ndarray, size: np.ndarray, cell: np.uint32, kind: np.uint16) -> None:
    position = size[kind]
    members[kind, position] = cell
    cells[cell, POSITION] = position
    size[kind] = position + _ONE


@bare
def fill_lists(classes: Classes, walker: Walker) -> None:
    fill_codes(classes, walker.states, walker.wide, walker.cells[:, CODE])
    walker.size.fill(0)
    for cell in range(len(walker.cells)):
        _enlist(walker.cells, walker.members, walker.size, np.uint32(cell), classes.class_of[walker.cells[cell, CODE]])


@bare_inline
def _recode(classes: Classes, walker: Walker, source: Index, old: Index, new: Index) -> None:
    codes = classes.codes
    cells = walker.cells
    for link in range(codes.first[np.uint32(source)], codes.first[np.uint32(source + 1)]):
        cell = codes.links[link, 0]
        row = codes.links[link, 1]
        before = cells[cell, CODE]
        after = np.uint32(before + codes.digits[np.uint32(row + new)] - codes.digits[np.uint32(row + old)])
        cells[cell, CODE] = after
        left = classes.class_of[before]
        joined = classes.class_of[after]
        if left != joined:
            last = np.uint32(walker.size[left] - _ONE)
            moved = walker.members[left, last]
            walker.members[left, cells[cell, POSITION]] = moved
            cells[moved, POSITION] = cells[cell, POSITION]
            walker.size[left] = last
            _enlist(cells, walker.members, walker.size, cell, joined)


@bare_inline
def reclassify(classes: Classes, walker: Walker, site: Index, old: Index, new: Index) -> None:
    """After a site has changed."""
    _recode(classes, walker, site, old, new)
    if len(walker.wide):
        wide = classes.wide
        for link in range(wide.first[site], wide.first[site + 1]):
            place = np.int64(wide.links[link, 0])
            row = np.int64(wide.links[link, 1])
            before = np.int64(walker.wide[place])
            after = before + np.int64(wide.digits[row + new]) - np.int64(wide.digits[row + old])
            walker.wide[place] = after
            _recode(classes, walker, len(walker.states) + place, before, after)


@bare
def set_outcome_gains(classes: Classes, walker: Walker) -> None:
    for outcome in range(len(classes.rule)):
        gain = walker.rule_gain[classes.rule[outcome]]
        for guide in range(len(walker.guide)):
            gain += walker.guide[guide] * classes.gains[outcome, guide]
        walker.outcome_gain[outcome, 0] = min(gain, MOST_GAIN)
        walker.outcome_gain[outcome, 1] = math.exp(min(gain, MOST_GAIN))


@bare
def set_guided_ceilings(classes: Classes, walker: Walker) -> None:
    bounds = classes.bounds[walker.now[0].window]
    for kind in range(len(walker.ceiling)):
        total = 0.0
        for outcome in range(classes.first_outcome[kind], classes.first_outcome[kind + 1]):
            total += bounds[outcome, 1] * walker.outcome_gain[outcome, 1]
        walker.ceiling[kind] = total
