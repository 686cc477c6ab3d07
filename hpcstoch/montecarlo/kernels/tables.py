"""The arrays that describe a process to the walker, and the walker's own.

A *cell* is a place with all the rules that apply there. If the rates of cells take few values, an integer *code* fixes
each cell's *class*, and a class lists its *outcomes*: the rules that can fire, with their rates. Other cells are
*computed*: their rates are worked out whenever they may have changed, and are the leaves of a tree of sums.

Whatever is driven is a multiple of the *levels*, which are 1 and the value of each curve. Time is cut into *windows*
in which those change little. A *column* is one sum over places, such as the energy's multiple of one level.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

Index = Any  # an integer of whichever width and sign the arrays give
# For kernels: widens an index, and keeps Numba from compiling a helper again for each constant that it is given.
integer = cast(Callable[[Any], int], np.int64)
NONE = -1  # in the place of a column, a row or a position
GLAUBER, METROPOLIS = 1, 2  # acceptances; 0 is none
STATE, PERSISTENT, COUNT, HEAT, ENTROPY, WORK, REDUCED_WORK, INTEGRAL = range(8)  # the forms of quantities
BRANCHES = 4  # of each node of the tree, which so has half the depth of a binary one and reads one cache line a step


def record(**fields: Any) -> np.dtype:
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


# One site of one place of a term. The term adds strength·tables[table + stride·state + the same for the other sites].
ENTRY = record(strength=float, table="i4", stride="i4", first_other="i4", stop_other="i4", column="i4", leads="?")


class Terms(NamedTuple):
    """Some columns, arranged by site."""

    first: np.ndarray  # (sites + 1,): each site's range of entries
    entries: np.ndarray  # of ENTRY; one entry of each place `leads`
    others: np.ndarray  # (…, 2): a site and its stride
    tables: np.ndarray
    known: int  # if states are unbounded, the number that the tables hold; otherwise 0


# The rows of a parameter are `row + step·place` in `Rules.parameters`.
RULE = record(
    first_cell="i8",  # its places are the cells from this one on
    first_site="i8",  # in `Rules.sites`
    width="i8",
    first_step="i8",
    stop_step="i8",
    first_factor="i8",
    stop_factor="i8",
    stop_back="i8",  # the factors of the way back follow the rule's own
    acceptance="i8",
    amplitude=("i8", 2),  # row and step
    bath=("i8", 2),
    force=("i8", 2),
    forth=("i8", 2),  # for the entropy
    back=("i8", 2),
)
# A function of the state at a position of the place, or else of counters[counter + place]. Past the `length` values
# that are tabulated from `table` on, it is the last of them or C(n, order), times Hill's factor if there is a `power`.
FACTOR = record(
    position="i8", counter="i8", table="i8", length="i8", order="i8", last=float, threshold=float, power=float
)


class Rules(NamedTuple):
    rules: np.ndarray  # of RULE, in the model's order
    sites: np.ndarray  # of all cells, end to end
    steps: np.ndarray  # (…, 2): a position in the place, and what a jump adds to its state
    factors: np.ndarray  # of FACTOR
    values: np.ndarray  # the factors' tables
    parameters: np.ndarray  # (…, levels)
    is_temperature: bool  # a bath is 1/β
    negligible: float  # a smaller ΔE − force is rounding, which must not decide a rate at zero temperature


class Links(NamedTuple):
    """Integers that are sums of one digit for each of a few sources, and so are cheap to keep up to date."""

    first: np.ndarray  # (sources + 1,): each one's range of links
    links: np.ndarray  # (…, 2): the integer that it adds to, and where its digit for state 0 is
    digits: np.ndarray


class Classes(NamedTuple):
    """The cells that have codes come first. Class 0 has no rate.

    The sources of codes are the sites, and then those places of wide terms that do not act site by site. The state of
    such a place is the index into its table.
    """

    origin: np.ndarray  # (coded cells,): the codes when all states are 0
    codes: Links
    wide: Links  # from sites to the states of places
    class_of: np.ndarray  # by code
    first_outcome: np.ndarray  # (classes + 1,)
    rule: np.ndarray  # (outcomes,)
    parameters: np.ndarray  # (outcomes, 3, levels): the amplitude times the constraint, the bath, and ΔE − force
    gains: np.ndarray  # (outcomes, guides): the change of each guide
    bounds: np.ndarray  # (windows, outcomes, 2): the least and the greatest rate
    ceiling: np.ndarray  # (windows, classes): the sum of the greatest


class Computed(NamedTuple):
    group: np.ndarray  # (computed cells,): cells of one group have the same rules
    choices: np.ndarray  # (groups, states + 1): by the state of a cell's first site, the range of the next
    candidates: np.ndarray  # rules
    terms: Terms  # the energy's column for each level, and then the guides
    first: np.ndarray  # (2·sites + 1,): the ranges of the next for each site's state, and then for its fields
    readers: np.ndarray  # the leaves that depend on those
    counters: Links  # how many sites next to a place are in some states; states past `states` count for nothing
    counter_leaf: np.ndarray  # (counters,): NONE for one that only the entropy needs
    states: int


class Windows(NamedTuple):
    """The last lasts for ever, unless the windows repeat."""

    times: np.ndarray  # (windows + 1,)
    series: np.ndarray  # (windows, levels, 12): each level to rounding, in powers of x, which runs from −1 to 1
    means: np.ndarray  # likewise its mean since the window began
    areas: np.ndarray  # (windows + 1, levels): its integral from 0 to each of `times`
    steady: np.ndarray  # (windows,): whether no level changes
    span: np.ndarray  # (windows,): the bounds of computed cells hold for a span of several windows
    ranges: np.ndarray  # (spans, 2, levels): the least and the greatest levels
    before: np.ndarray  # (levels,): just before t = 0


EVENT = record(quantity="i8", sign=float, level=float)  # that sign·quantity ≥ level


class Quantities(NamedTuple):
    terms: Terms
    form: np.ndarray  # (quantities,)
    columns: np.ndarray  # (quantities, levels): the column that each level multiplies, or NONE
    tallied: np.ndarray  # the quantities that are not of the form STATE
    fixed: np.ndarray  # (rules, quantities): what a jump adds to a count
    within: np.ndarray  # (quantities,): the row of `chosen` of a count that is kept to some sites, or NONE
    chosen: np.ndarray  # (…, sites)
    events: np.ndarray  # of EVENT
    plain: bool  # all tallies only add `fixed`
    with_entropy: bool


class Tables(NamedTuple):
    rules: Rules
    classes: Classes
    computed: Computed
    windows: Windows
    quantities: Quantities
    guided: bool


NOW = record(
    time=float,
    origin=float,  # of the windows' times: a whole number of their repeats
    repeats=float,
    gain=float,  # the logarithm of the guide's factor in the latest attempt
    window="i8",
    cell="i8",  # of the latest attempt
    rule="i8",
    stale="i8",  # how many leaves are waiting to be worked out
)


class Walker(NamedTuple):
    """One path as it is being sampled. Its states, time, tallies and `changed` fix all the rest."""

    now: np.ndarray  # one NOW
    states: np.ndarray  # (sites,), int64
    tallies: np.ndarray  # (quantities,): what each has beyond the part that follows from the sums and the time
    changed: np.ndarray  # (0 or sites,): which have ever jumped; kept only for the number of persistent sites
    sums: np.ndarray  # (columns,) of the quantities
    change: np.ndarray  # (columns,): by the latest jump
    levels: np.ndarray  # at the latest time at which they were needed
    cells: np.ndarray  # (coded cells, 2): the code, and the position among the members of its class
    wide: np.ndarray  # the states of places
    members: np.ndarray  # (classes, coded cells)
    size: np.ndarray  # (classes,)
    cumulative: np.ndarray  # (classes,)
    tree: np.ndarray  # (1 or 2, nodes): node n sums those from BRANCHES·n on, and 1 is the root; the second is unguided
    stale: np.ndarray  # leaves
    is_stale: np.ndarray  # (computed cells,)
    counters: np.ndarray
    fields: (
        np.ndarray
    )  # (0 or sites, columns, d): the terms of `Computed.terms` that hold a site, were it in each state
    delta: np.ndarray  # (columns,) of those terms, for the jump whose rate is being worked out
    guide: np.ndarray  # (guides,): rates are multiplied by e to Σ guide·(the change of that sum) + rule_gain
    rule_gain: np.ndarray  # (rules,)
    outcome_gain: np.ndarray  # (outcomes, 2): that exponent, and its exponential
    ceiling: np.ndarray  # (classes,): guided, in the present window
