"""The walker that every sampler drives: paths in continuous time, exact for rates that change.

    begin(tables, walker, start, 0.0, True)
    while walker.now[0].time < until:
        if attempt(tables, walker, until, stream) == JUMP:
            make_jump(tables, walker)

Attempts arrive as a Poisson process at an upper bound on the rates, and each succeeds with probability rate(t)/bound
(thinning). Where nothing is driven the bound is the rate, and the walk is rejection-free.
"""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.kernels.random import exponential, uniform
from hpcstoch.montecarlo.kernels.classes import fill_lists, reclassify, set_guided_ceilings, set_outcome_gains
from hpcstoch.montecarlo.kernels.clock import next_window, set_levels, set_time
from hpcstoch.montecarlo.kernels.computed import (
    candidates,
    descend,
    disturb,
    first_leaf,
    mark,
    recount,
    refresh,
    rule_bound,
)
from hpcstoch.montecarlo.kernels.rates import constraint, fill_change, greatest_rate, outcome_rate, site_at
from hpcstoch.montecarlo.kernels.sums import add_change, fill_field, fill_sums
from hpcstoch.montecarlo.kernels.tables import PERSISTENT, STATE, Index, Tables, Walker
from hpcstoch.montecarlo.kernels.tallies import has_potential, tally, weighted

WAITED, REJECTED, JUMP = range(3)  # how an attempt ends


@bare
def begin(tables: Tables, walker: Walker, start: np.ndarray, time: float, from_before: bool) -> None:
    """Put the walker in a configuration at a time, with nothing added up yet. What it did earlier leaves no trace.

    A path `from_before` t = 0 counts the work of a sudden change at 0. The guide stays as it is.
    """
    computed = tables.computed
    states = walker.states
    for site in range(len(states)):
        states[site] = start[site]
    set_time(tables.windows, walker.now, time)
    fill_sums(tables.quantities.terms, states, walker.sums)
    fill_lists(tables.classes, walker)
    for site in range(len(walker.fields)):
        fill_field(computed.terms, states, site, walker.fields[site])
    if len(walker.counters):
        walker.counters.fill(0)
        for site in range(len(states)):
            recount(computed, walker, site, computed.states, states[site])
    renew(tables, walker)
    restart_tallies(tables, walker, from_before)


@bare
def restart_tallies(tables: Tables, walker: Walker, from_before: bool) -> None:
    """Path quantities count from now on, and all sites are persistent."""
    set_levels(tables.windows, walker.now, walker.levels)
    for level in range(len(walker.levels) if from_before else 0):
        walker.levels[level] = tables.windows.before[level]
    walker.changed.fill(False)
    for quantity in range(len(walker.tallies)):
        form = tables.quantities.form[quantity]
        walker.tallies[quantity] = len(walker.states) if form == PERSISTENT else 0.0
        if form != STATE and has_potential(form):
            walker.tallies[quantity] = -weighted(tables, walker, quantity, walker.sums)


@bare
def renew(tables: Tables, walker: Walker) -> None:
    """Take up a change of the walker's `guide` or `rule_gain`. Every computed cell is worked out again."""
    if tables.guided:
        set_outcome_gains(tables.classes, walker)
        set_guided_ceilings(tables.classes, walker)
    walker.is_stale.fill(False)
    walker.now[0].stale = 0
    for leaf in range(len(walker.is_stale)):
        mark(walker, leaf)


@bare
def move_to(tables: Tables, walker: Walker, states: np.ndarray, time: float) -> None:
    """Go to another configuration and time, updating only where they differ. The caller restores the tallies.

    Unlike with `begin`, what the next random numbers lead to depends on where the walker has been.
    """
    for site in range(len(states)):
        if states[site] != walker.states[site]:
            set_state(tables, walker, site, np.int64(states[site]))
    window = walker.now[0].window
    set_time(tables.windows, walker.now, time)
    if window != walker.now[0].window:
        _enter_window(tables, walker, window)


@bare
def set_state(tables: Tables, walker: Walker, site: Index, new: Index) -> None:
    """Change one site, which no tally counts. Sums and rates follow."""
    walker.change.fill(0.0)
    _change_site(tables, walker, site, new)
    for column in range(len(walker.sums)):
        walker.sums[column] += walker.change[column]


@bare_inline
def _change_site(tables: Tables, walker: Walker, site: Index, new: Index) -> None:
    old = walker.states[np.uint64(site)]
    if len(walker.sums):
        add_change(tables.quantities.terms, walker.states, site, old, new, walker.change)
    if len(walker.is_stale):
        disturb(tables.computed, walker, site, old, new)
    if len(walker.counters):
        recount(tables.computed, walker, site, old, new)
    if len(walker.cells):
        reclassify(tables.classes, walker, site, old, new)
    walker.states[np.uint64(site)] = new


@bare
def _enter_window(tables: Tables, walker: Walker, previous: int) -> None:
    if tables.guided:
        set_guided_ceilings(tables.classes, walker)
    if tables.windows.span[walker.now[0].window] != tables.windows.span[previous]:
        for leaf in range(len(walker.is_stale)):
            mark(walker, leaf)


@bare_inline
def attempt_rate(tables: Tables, walker: Walker) -> float:
    """The rate at which attempts now arrive. It holds until the next jump, or the end of the window."""
    if walker.now[0].stale:
        ranges = tables.windows.ranges[tables.windows.span[walker.now[0].window]]
        refresh(tables.rules, tables.computed, walker, ranges, tables.guided)
    ceiling = walker.ceiling if tables.guided else tables.classes.ceiling[np.uint64(walker.now[0].window)]
    total = walker.tree[0, 1]
    walker.cumulative[0] = total  # class 0 has no rate, so the computed cells take its place
    for kind in range(np.uint64(1), np.uint64(len(ceiling))):
        total += walker.size[kind] * ceiling[kind]
        walker.cumulative[kind] = total
    return total


@bare_inline
def unguided_rate(tables: Tables, walker: Walker) -> float:
    """What `attempt_rate` would be without a guide. Call it after that, or after an attempt and before its jump."""
    total = walker.tree[len(walker.tree) - 1, 1]
    for kind in range(1, len(walker.size)):
        total += walker.size[kind] * tables.classes.ceiling[walker.now[0].window, kind]
    return total


@bare_inline
def window_end(tables: Tables, walker: Walker) -> float:
    return walker.now[0].origin + tables.windows.times[np.uint64(walker.now[0].window + 1)]


@bare_inline
def wait_until(tables: Tables, walker: Walker, time: float) -> None:
    """Let time pass, at most to the end of the window."""
    now = walker.now[0]
    now.time = time
    if time >= window_end(tables, walker) and time < math.inf:
        previous = now.window
        next_window(tables.windows, walker.now)
        _enter_window(tables, walker, previous)


@bare_inline
def attempt(tables: Tables, walker: Walker, until: float, stream: np.ndarray) -> Index:
    """Move the clock on to the next attempt, and say whether it is a JUMP, which is then the caller's to make or not.

    If `until` or the end of the window comes first, it has only WAITED so long: waits have no memory.
    """
    now = walker.now[0]
    total = attempt_rate(tables, walker)
    end = min(until, window_end(tables, walker))
    wait = exponential(stream)
    if not wait < total * (end - now.time):  # always so where nothing can jump
        wait_until(tables, walker, end)
        return WAITED
    now.time = min(now.time + wait / total, end)
    return JUMP if pick(tables, walker, total, stream) else REJECTED


@bare_inline
def pick(tables: Tables, walker: Walker, total: float, stream: np.ndarray) -> bool:
    """Choose the cell and the rule of an attempt at the present time, and return whether it succeeds.

    `total` is what `attempt_rate` has just given.
    """
    drawn = uniform(stream) * total
    walker.now[0].gain = 0.0
    kind = np.int64(0)
    for index in range(len(walker.cumulative) - 1):
        kind += walker.cumulative[index] <= drawn
    if kind == 0:
        return _pick_computed(tables, walker, descend(walker.tree, drawn), stream)
    member = np.uint32(np.int64(uniform(stream) * walker.size[np.uint64(kind)]))
    walker.now[0].cell = walker.members[np.uint64(kind), member]
    return pick_outcome(tables, walker, kind, stream)


@bare_inline
def pick_outcome(tables: Tables, walker: Walker, kind: Index, stream: np.ndarray) -> bool:
    """Choose the rule of an attempt at a cell of this class, and return whether it succeeds."""
    classes = tables.classes
    now = walker.now[0]
    bounds = classes.bounds[np.uint64(now.window)]
    outcome = np.int64(classes.first_outcome[np.uint64(kind)])
    last = np.int64(classes.first_outcome[np.uint64(kind + 1)]) - 1
    if outcome < last:
        height = uniform(stream) * (walker.ceiling[kind] if tables.guided else classes.ceiling[now.window, kind])
        while outcome < last:
            height -= bounds[outcome, 1] * walker.outcome_gain[outcome, 1]
            if height < 0:
                break
            outcome += 1
    now.rule = classes.rule[np.uint64(outcome)]
    now.gain = walker.outcome_gain[np.uint64(outcome), 0]
    least = bounds[np.uint64(outcome), 0]
    most = bounds[np.uint64(outcome), 1]
    if least == most:
        return most > 0
    height = uniform(stream) * most
    if height < least:
        return True
    set_levels(tables.windows, walker.now, walker.levels)
    return height < outcome_rate(tables.rules, classes, outcome, walker.levels)


@bare
def _pick_computed(tables: Tables, walker: Walker, leaf: Index, stream: np.ndarray) -> bool:
    computed = tables.computed
    now = walker.now[0]
    total = walker.tree[0, np.uint64(first_leaf(walker.tree) + leaf)]
    if not total > 0:
        return False
    now.cell = len(walker.cells) + leaf
    exact = len(walker.levels) == 1
    first, stop = candidates(tables.rules, computed, walker, leaf)
    if exact and stop - first == 1 and not tables.guided:
        now.rule = computed.candidates[first]
        return True
    ranges = tables.windows.ranges[tables.windows.span[now.window]]
    height = uniform(stream) * total
    for candidate in range(first, stop):
        now.rule = computed.candidates[candidate]
        allowed, bound, gain = rule_bound(tables.rules, computed, walker, now.rule, leaf, ranges, tables.guided)
        height -= bound * math.exp(gain) if gain else bound
        if height < 0:
            now.gain = gain
            if exact:
                return True
            set_levels(tables.windows, walker.now, walker.levels)
            rule = tables.rules.rules[now.rule]
            place = now.cell - rule.first_cell
            rate = allowed * greatest_rate(tables.rules, rule, place, walker.delta, walker.levels, walker.levels)
            return uniform(stream) * bound < rate
    return False


@bare_inline
def jump_width(tables: Tables, walker: Walker) -> Index:
    """How many sites the jump of the latest attempt changes."""
    rule = tables.rules.rules[np.uint64(walker.now[0].rule)]
    return rule.stop_step - rule.first_step


@bare_inline
def jump_step(tables: Tables, walker: Walker, index: int) -> tuple[int, int]:
    """One of those sites, and what the jump adds to its state."""
    rules = tables.rules
    rule = rules.rules[np.uint64(walker.now[0].rule)]
    step = rules.steps[np.uint64(rule.first_step + index)]
    return site_at(rules, rule, walker.now[0].cell - rule.first_cell, step[0]), step[1]


@bare_inline
def foresee(tables: Tables, walker: Walker) -> None:
    """Fill the walker's `change` with what that jump would add to each column, without making it."""
    rule = tables.rules.rules[np.uint64(walker.now[0].rule)]
    place = walker.now[0].cell - rule.first_cell
    fill_change(tables.rules, rule, place, tables.quantities.terms, walker.states, walker.fields[:0], walker.change)


@bare_inline
def make_jump(tables: Tables, walker: Walker) -> None:
    allowed = 1.0
    if tables.quantities.with_entropy:
        rule = tables.rules.rules[walker.now[0].rule]
        place = walker.now[0].cell - rule.first_cell
        first, stop = rule.first_factor, rule.stop_factor
        allowed = constraint(tables.rules, rule, place, first, stop, walker.states, walker.counters)
    walker.change.fill(0.0)
    first_jumps = np.int64(0)
    for index in range(jump_width(tables, walker)):
        site, step = jump_step(tables, walker, index)
        _change_site(tables, walker, site, walker.states[np.uint64(site)] + step)
        if len(walker.changed):
            first_jumps += not walker.changed[site]
            walker.changed[site] = True
    for column in range(len(walker.sums)):
        walker.sums[column] += walker.change[column]
    tally(tables, walker, allowed, first_jumps)
