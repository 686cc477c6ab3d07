"""A model that the job spells out: `kind = "rules"`."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.clusters import PLACE_KEYS, TERM_KEYS, Effect, placed, read_places, read_term
from hpcstoch.jobfile.parameters import Parameters
from hpcstoch.jobfile.states import ANY, Labels, read_pattern, state_index, state_table
from hpcstoch.jobfile.table import Table
from hpcstoch.model.lattice import Places
from hpcstoch.model.library.rules import counts_of, possible, thermal_flips
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.model import MOST_STATES, Model
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rule import ACTIVITY, Neighbours, Rule

_ACCEPTANCES = ("glauber", "metropolis")
# For each site of a place, its state before and after. None is any state, and no change.
Pattern = list[tuple[int | None, int | None]]


def read_rules(table: Table, parameters: Parameters) -> Model:
    states = tuple(table.get("states", _labels))
    numbers = [label for label in states if isinstance(label, int)]
    given = table.take("values", numbers if len(numbers) == len(states) else list(range(len(states))))
    z = tuple(state_table(table.key("values"), given, len(states), 1).tolist())
    rules: list[Rule] = []
    for name, jump in named(table, "jumps").items():
        rules += _read_jump(name, jump, states, parameters, limits.JUMPS - len(rules))
    energy = LocalSum(tuple(_read_energy(term, states, z, parameters) for term in named(table, "energy").values()))
    if "rate" in table and "dynamics" not in table:
        raise InputError(table.key("rate"), "is the rate of thermal flips; give model.dynamics too, or remove it")
    if not rules and "dynamics" not in table:
        raise InputError(table.key("jumps"), "missing; give at least one jump, or model.dynamics for thermal flips")
    flips: tuple[Rule, ...] = ()
    if "dynamics" in table:
        acceptance: Any = table.get("dynamics", values.choice, _ACCEPTANCES)
        flips = thermal_flips(len(states), table.get("rate", values.number, 0, default=1), acceptance)
    counts = tuple(sorted(counts_of(rules)))
    return Model(states, z, flips + possible(rules, parameters.lattice), energy, parameters.beta(table), counts)


def named(table: Table, name: str) -> dict[str, Table]:
    """In the order of their names, so that the order in the file does not change the model's identity."""
    if isinstance(table.given.get(name), list):
        raise InputError(table.key(name), f"give each its own named table, as in [{table.key(name)}.NAME]")
    return dict(sorted(table.table(name, {}).named_tables().items()))


def read_factors(table: Table) -> tuple[float, ...]:
    key, given = table.key("factors"), table.get("factors", values.listed)
    if not given:
        raise InputError(key, "is empty; give the factor for 0, then for 1, and so on")
    return tuple(values.number(key, factor, 0) for factor in given)


def _labels(key: str, given: Any) -> list[int | str]:
    if not isinstance(given, list):
        return list(range(values.integer(key, given, 2, MOST_STATES)))
    labels = [values.name(key, label) if isinstance(label, str) else values.integer(key, label) for label in given]
    if not 2 <= len(labels) <= MOST_STATES or len(set(labels)) < len(labels) or ANY in labels:
        raise InputError(key, f'expected 2 to {MOST_STATES} different labels, none of them "{ANY}"')
    return labels


def _read_energy(table: Table, states: Labels, z: tuple[float, ...], parameters: Parameters) -> Term:
    table.allow(*TERM_KEYS, "strength")
    entries, places = read_term(table, parameters.lattice, states, z)
    return Term(entries, parameters.read(table, "strength", places, 1), places)


def _read_jump(name: str, table: Table, states: Labels, parameters: Parameters, room: int) -> list[Rule]:
    table.allow("from", "to", "rate", "mirror", "counts", "acceptance", "force", "neighbours", *PLACE_KEYS)
    before, after = read_pattern(table, "from", states), read_pattern(table, "to", states)
    values.listed(table.key("to"), after, len(before), "state of from")
    pattern = [(old, None if new == old else new) for old, new in zip(before, after, strict=True)]
    neighbours = _read_neighbours(table, states, len(pattern))
    places = read_places(table, len(pattern), parameters.lattice, _effect(pattern, neighbours), "from")
    acceptance: Any = table.get("acceptance", values.choice, _ACCEPTANCES) if "acceptance" in table else None
    force = parameters.read(table, "force", places) if "force" in table else None
    if force is not None and not (force.base.any() or force.drives):
        force = None
    if force is not None and acceptance is None:
        raise InputError(
            table.key("force"), 'acts only through an acceptance; add acceptance = "metropolis" or "glauber"'
        )
    rate = parameters.rate(table, "rate", places)
    ways = [(pattern, Rule(name, places, (), (), rate, _read_counts(table), acceptance, force, neighbours))]
    if table.get("mirror", values.flag, default=False):
        mirrored = _mirrored(neighbours, len(pattern))
        if _is_new(places, _effect(pattern, neighbours), _effect(pattern[::-1], mirrored)):
            ways.append((pattern[::-1], replace(ways[0][1], force=force and force.scaled(-1.0), neighbours=mirrored)))
        elif force is not None:
            raise InputError(table.key("mirror"), "gives a jump that the rule has already, with the opposite force")
    if len(ways) * math.prod(len(states) for old, _ in pattern if old is None) > room:
        raise InputError(table.name, f"with each {ANY} written out, passes the limit of {limits.JUMPS:,} jumps")
    rules = [each for pattern, rule in ways for each in _written_out(rule, pattern, len(states))]
    if not rules:
        raise InputError(table.name, "changes nothing: from and to are the same")
    return rules


def _read_counts(table: Table) -> tuple[tuple[str, float], ...]:
    increments = table.table("counts", {})
    if ACTIVITY in increments:
        raise InputError(increments.key(ACTIVITY), "is built in and counts every jump; choose another name")
    names = sorted(values.name(increments.name, count) for count in increments.given)
    return tuple((count, increments.get(count, values.number)) for count in names)


def _read_neighbours(table: Table, states: Labels, width: int) -> tuple[Neighbours, ...]:
    """One constraint, or a list of them."""
    if "neighbours" not in table:
        return ()
    given = table.take("neighbours")
    constraints = []
    for each in given if isinstance(given, list) else [given]:
        inner = Table(table.key("neighbours"), each)
        inner.allow("state", "factors", "around")
        labels = inner.take("state")
        counted = {
            state_index(inner.key("state"), one, states) for one in (labels if isinstance(labels, list) else [labels])
        }
        around = None
        if "around" in inner:
            positions = inner.given["around"] if isinstance(inner.given["around"], list) else [inner.given["around"]]
            around = tuple(sorted({values.integer(inner.key("around"), one, 0, width - 1) for one in positions}))
        if not counted or around == ():
            raise InputError(inner.key("around" if counted else "state"), "is empty")
        constraints.append(Neighbours(tuple(sorted(counted)), read_factors(inner), around))
    return tuple(constraints)


def _mirrored(neighbours: tuple[Neighbours, ...], width: int) -> tuple[Neighbours, ...]:
    return tuple(
        replace(each, around=each.around and tuple(sorted(width - 1 - position for position in each.around)))
        for each in neighbours
    )


def _effect(pattern: Pattern, neighbours: tuple[Neighbours, ...]) -> Effect:
    def at(position: int) -> tuple[object, ...]:
        watching = sorted((each.states, each.factors) for each in neighbours if position in (each.around or ()))
        return pattern[position], tuple(watching)

    return lambda order: tuple(map(at, order))


def _is_new(places: Places, effect: Effect, mirrored: Effect) -> bool:
    """Whether the mirrored rule does something that the rule does not do already, at its own place or an image's."""
    if places.clusters is None:
        return effect(range(places.width)) != mirrored(range(places.width))
    done = {placed(cluster, effect) for cluster in places.clusters}
    return not all(placed(cluster, mirrored) in done for cluster in places.clusters)


def _written_out(rule: Rule, pattern: Pattern, d: int) -> Iterator[Rule]:
    """The rule for each way to fill in the sites that may be in any state."""
    for before in itertools.product(*(range(d) if old is None else [old] for old, _ in pattern)):
        after = tuple(kept if new is None else new for kept, (_, new) in zip(before, pattern, strict=True))
        if after != before:
            yield replace(rule, before=before, after=after)
