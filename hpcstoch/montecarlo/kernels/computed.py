"""Cells whose rates are worked out. They are the leaves of a tree of sums, in which one is picked in ln N steps.

A node is always summed afresh from its children, so rounding never piles up, however unlike the rates are.
"""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.montecarlo.kernels.rates import MOST_GAIN, constraint, fill_change, greatest_rate, site_at
from hpcstoch.montecarlo.kernels.sums import table_row
from hpcstoch.montecarlo.kernels.tables import BRANCHES, NONE, Computed, Index, Rules, Walker


@bare_inline
def first_leaf(tree: np.ndarray) -> Index:
    return tree.shape[1] // 2


@bare_inline
def sum_children(nodes: np.ndarray, node: Index) -> None:
    child = BRANCHES * node
    pair = nodes[np.uint64(child)] + nodes[np.uint64(child + 1)]
    nodes[np.uint64(node)] = pair + (nodes[np.uint64(child + 2)] + nodes[np.uint64(child + 3)])


@bare_inline
def descend(tree: np.ndarray, drawn: float) -> Index:
    """The leaf at which the running sum passes `drawn`. Rounding may lead to one that has no rate."""
    nodes = tree[0]
    node: Index = 1
    while node < first_leaf(tree):
        node *= BRANCHES
        one = nodes[np.uint64(node)]
        two = one + nodes[np.uint64(node + 1)]
        three = two + nodes[np.uint64(node + 2)]
        node += np.int64(drawn >= one) + np.int64(drawn >= two) + np.int64(drawn >= three)
        drawn -= max(max(one * (drawn >= one), two * (drawn >= two)), three * (drawn >= three))
    return node - first_leaf(tree)


@bare_inline
def candidates(rules: Rules, computed: Computed, walker: Walker, leaf: Index) -> tuple[int, int]:
    """The range of `computed.candidates` whose first site fits."""
    choices = computed.choices[computed.group[np.uint64(leaf)]]
    if len(choices) == 2:
        return choices[0], choices[1]
    rule = rules.rules[computed.candidates[choices[0]]]
    state = walker.states[site_at(rules, rule, len(walker.cells) + leaf - rule.first_cell, 0)]
    return choices[state], choices[state + 1]


@bare_inline
def rule_bound(
    rules: Rules, computed: Computed, walker: Walker, number: int, leaf: Index, ranges: np.ndarray, guided: bool
) -> tuple[float, float, float]:
    """A rule's constraint, its greatest rate in a span, and the logarithm of the guide's factor. Fills `delta`."""
    rule = rules.rules[number]
    place = len(walker.cells) + leaf - rule.first_cell
    allowed = constraint(rules, rule, place, rule.first_factor, rule.stop_factor, walker.states, walker.counters)
    if not allowed > 0:
        return 0.0, 0.0, 0.0
    if rule.acceptance or len(walker.guide):
        fill_change(rules, rule, place, computed.terms, walker.states, walker.fields, walker.delta)
    gain = 0.0
    if guided:
        gain = walker.rule_gain[number]
        for guide in range(len(walker.guide)):
            gain += walker.guide[guide] * walker.delta[len(walker.levels) + guide]
    return (
        allowed,
        allowed * greatest_rate(rules, rule, place, walker.delta, ranges[0], ranges[1]),
        min(gain, MOST_GAIN),
    )


@bare_inline
def set_leaf(rules: Rules, computed: Computed, walker: Walker, leaf: Index, ranges: np.ndarray, guided: bool) -> None:
    plain = 0.0
    boosted = 0.0
    first, stop = candidates(rules, computed, walker, leaf)
    for candidate in range(first, stop):
        _, bound, gain = rule_bound(rules, computed, walker, computed.candidates[candidate], leaf, ranges, guided)
        plain += bound
        boosted += bound * math.exp(gain) if gain else bound
    walker.tree[len(walker.tree) - 1, first_leaf(walker.tree) + leaf] = plain
    walker.tree[0, first_leaf(walker.tree) + leaf] = boosted


@bare
def refresh(rules: Rules, computed: Computed, walker: Walker, ranges: np.ndarray, guided: bool) -> None:
    """Work out the stale leaves, and the nodes above them."""
    stale = walker.now[0].stale
    walker.now[0].stale = 0
    for index in range(stale):
        leaf = np.int64(walker.stale[index])
        walker.is_stale[np.uint64(leaf)] = False
        set_leaf(rules, computed, walker, leaf, ranges, guided)
        walker.stale[index] = first_leaf(walker.tree) + leaf
    while stale and walker.stale[0] > 1:
        parents = 0
        previous: Index = 0
        for index in range(stale):  # cells that change together are mostly neighbours, whose paths soon join
            node = np.int64(walker.stale[index]) // BRANCHES
            walker.stale[parents] = node
            parents += node != previous
            previous = node
        stale = parents
        for row in range(len(walker.tree)):
            for index in range(stale):
                sum_children(walker.tree[row], np.int64(walker.stale[index]))


@bare_inline
def mark(walker: Walker, leaf: Index) -> None:
    now = walker.now[0]
    walker.stale[np.uint64(now.stale)] = leaf
    now.stale += not walker.is_stale[np.uint64(leaf)]
    walker.is_stale[np.uint64(leaf)] = True


@bare_inline
def _mark_readers(computed: Computed, walker: Walker, source: Index) -> None:
    for reader in range(computed.first[np.uint64(source)], computed.first[np.uint64(source + 1)]):
        mark(walker, np.int64(computed.readers[reader]))


@bare
def recount(computed: Computed, walker: Walker, site: Index, old: Index, new: Index) -> None:
    counters = computed.counters
    for link in range(counters.first[site], counters.first[site + 1]):
        counter = counters.links[link, 0]
        row = np.int64(counters.links[link, 1])
        step = np.int64(counters.digits[row + min(new, computed.states)])
        step -= np.int64(counters.digits[row + min(old, computed.states)])
        walker.counters[counter] += step
        if step and computed.counter_leaf[counter] != NONE:
            mark(walker, computed.counter_leaf[counter])


@bare
def disturb(computed: Computed, walker: Walker, site: Index, old: Index, new: Index) -> None:
    """Before a site changes: update the fields that it puts on others, and mark the leaves that depend on either."""
    terms = computed.terms
    states = walker.states
    _mark_readers(computed, walker, site)
    for index in range(terms.first[np.uint64(site)], terms.first[np.uint64(site + 1)]):
        entry = terms.entries[index]
        row = table_row(terms, entry, states) if len(walker.fields) else 0
        for other in range(np.uint32(entry.first_other), np.uint32(entry.stop_other)):
            neighbour = terms.others[other, 0]
            stride = np.int64(terms.others[other, 1])
            for state in range(walker.fields.shape[2]):
                at = row + stride * (state - states[neighbour])
                step = (
                    terms.tables[np.uint32(at + entry.stride * new)] - terms.tables[np.uint32(at + entry.stride * old)]
                )
                walker.fields[neighbour, np.uint32(entry.column), state] += entry.strength * step
            _mark_readers(computed, walker, len(states) + np.int64(neighbour))
