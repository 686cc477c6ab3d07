"""A model's jumps, tabulated over the few sites that each sees and sorted into channels."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.quantities import Quantity
from hpcstoch.model.rule import Rule
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.channels import Channels
from hpcstoch.operators.distinct import distinct_rows
from hpcstoch.operators.jumps import Increments, PlacedRule, increments_of, place_rules
from hpcstoch.operators.neighbourhoods import ROUNDING, Group, Neighbourhoods

_FLAGS = 5  # the columns of `described_places` before those that are driven


@dataclass(frozen=True)
class Transitions:
    """The states z of a place become z + change through channel[pattern[place]][z], which is −1 if they cannot."""

    name: str
    sites: np.ndarray  # (places, k)
    change: tuple[int, ...]  # (k,)
    pattern: np.ndarray  # (places,)
    channel: np.ndarray  # (patterns, d, …, d)


def tabulate(lattice: Lattice, basis: Basis, quantity: Quantity | None) -> tuple[list[Transitions], Channels]:
    around = Neighbourhoods(lattice, basis)
    kinds = [np.empty((0, _FLAGS + 5 * basis.size))]
    possible: list[Transitions] = []  # whose `channel` only says yet which there are
    rows = [np.empty((0, 3 + basis.size))]
    surroundings: dict[object, list[Group]] = {}
    for placed, increments, rules in _alike_but_for_their_states(lattice, basis, quantity):
        rule = placed.rule
        described, kind = distinct_rows(described_places(placed, increments))
        acts = np.broadcast_to(placed.amplitude.any(axis=1), len(placed.sites))
        undoing = increments.way_back.rule if increments.way_back else None
        changed = rule.changed if rule.acceptance or increments.heat else []
        constraints = rule.neighbours + (undoing.neighbours if undoing else ())
        key = (rule.places, tuple(changed), constraints, kind.tobytes(), acts.tobytes())
        if key not in surroundings:
            kind = np.broadcast_to(kind, len(acts))[acts]
            surroundings[key] = around.tabulated(placed.sites[acts], changed, constraints, kind) if acts.any() else []
        for group in surroundings[key]:
            transitions, described_each = _possible(placed.name, rules, undoing, group)
            described_each[:, 0] += sum(map(len, kinds))
            possible.append(transitions)
            rows.append(described_each)
        kinds.append(described)
    distinct_kinds, merged = distinct_rows(np.concatenate(kinds))
    all_rows = np.concatenate(rows)
    all_rows[:, 0] = merged[all_rows[:, 0].astype(int)]
    distinct, channel_of_row = distinct_rows(all_rows)
    found = []
    for some, channels in zip(possible, np.split(channel_of_row, np.cumsum(list(map(len, rows[1:])))), strict=False):
        channel = np.full(some.channel.shape, -1)
        channel[some.channel] = channels
        found.append(replace(some, channel=channel))
    return found, channels_of(basis, distinct_kinds[distinct[:, 0].astype(int)], distinct[:, 1:])


def _alike_but_for_their_states(
    lattice: Lattice, basis: Basis, quantity: Quantity | None
) -> Iterator[tuple[PlacedRule, Increments, list[Rule]]]:
    """Rules that add the same change to different states share one table, as a spin of many states needs."""
    placed = [each for each in place_rules(lattice, basis) if len(each.sites)]
    families = defaultdict(list)
    for each, increments in zip(placed, increments_of(placed, basis.model, quantity), strict=True):
        rule = each.rule
        undoing = increments.way_back.rule if increments.way_back else None
        constraints = [(some.neighbours, some.propensities) for some in (rule, undoing) if some]
        key = (rule.name, rule.places, rule.change, *constraints, described_places(each, increments).tobytes())
        families[key].append((each, increments))
    for members in families.values():
        yield *members[0], [each.rule for each, _ in members]


def described_places(placed: PlacedRule, increments: Increments) -> np.ndarray:
    """All but the surroundings that fixes the rate and the increment of a jump from each place, as a row."""
    acceptance = placed.rule.acceptance
    counted = increments.counted[:, None]
    way = increments.way_back
    nothing = np.zeros_like(placed.force[:1])
    columns = [
        np.array([[acceptance == "glauber", acceptance == "metropolis"]]),
        counted * np.array([increments.fixed, increments.heat, way is not None]),
        placed.amplitude,
        placed.bath,
        placed.force,
        counted * (way.forth if way else nothing),
        counted * (way.back if way else nothing),
    ]
    return np.hstack([np.broadcast_to(part, (max(map(len, columns)), part.shape[1])) for part in columns])


def _possible(name: str, rules: list[Rule], undoing: Rule | None, group: Group) -> tuple[Transitions, np.ndarray]:
    """The jumps that can happen, and a row for each: its kind, its constraint, the entropy of that, and its ΔE."""
    rule = rules[0]
    d = group.energy.shape[1]
    others = group.sites.shape[1] - rule.places.width
    change = rule.change + (0,) * others
    axes = tuple(range(1, 1 + len(change)))

    def of_own_sites(some: Rule) -> np.ndarray:
        table = reduce(np.multiply.outer, some.site_factors(d))
        return table.reshape(1, *table.shape, *[1] * others)

    def after_the_jump(table: np.ndarray) -> np.ndarray:
        return np.roll(table, np.negative(change), axes)

    of_neighbours = group.factors[: len(rule.neighbours)].prod(axis=0)
    constraint = sum(map(of_own_sites, rules)) * of_neighbours
    possible = constraint > 0
    forth, back = of_neighbours, group.factors[len(rule.neighbours) :].prod(axis=0)
    if undoing and rule.propensities:
        forth, back = forth * of_own_sites(rule), back * after_the_jump(of_own_sites(undoing))
    reversible = (back[possible] > 0) & (undoing is not None)
    entropy = np.log(np.where(reversible, forth[possible], 1.0) / np.where(reversible, back[possible], 1.0))
    energy = after_the_jump(group.energy) - group.energy
    energy[np.abs(energy) <= ROUNDING * np.abs(group.energy).max(axis=axes, keepdims=True)] = 0.0
    kind = np.broadcast_to(np.expand_dims(group.kind, axes), possible.shape)
    rows = np.column_stack([kind[possible], constraint[possible], entropy, energy[possible]])
    return Transitions(name, group.sites, change, group.pattern, possible), rows


def channels_of(basis: Basis, described: np.ndarray, surroundings: np.ndarray) -> Channels:
    """One for each row of both: a row of `described_places`; and the constraint, its entropy, and ΔE by level."""
    glauber, metropolis, fixed, heat, entropy = described[:, :_FLAGS].T
    amplitude, bath, force, forth, back = np.split(described[:, _FLAGS:], 5, axis=1)
    constraint, entropy_of_constraint, energy = surroundings[:, :1], surroundings[:, 1], surroundings[:, 2:]
    uphill = (energy - force) * (glauber + metropolis)[:, None]
    uphill[np.abs(uphill) <= ROUNDING * np.abs(force)] = 0.0
    return Channels(
        basis=basis,
        glauber=glauber > 0,
        metropolis=metropolis > 0,
        amplitude=amplitude * constraint,
        bath=bath,
        uphill=uphill,
        fixed=fixed + entropy * entropy_of_constraint,
        heat=heat[:, None] * energy,
        entropy=entropy > 0,
        forth=forth,
        back=back,
    )
