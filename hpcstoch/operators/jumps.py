"""The one compiler from rules to jumps: each rule at its places, with its rate and what it adds to a count.

Nothing is tabulated here, so this serves lattices of any size and degree. Whatever is driven is given as multiples of
the basis's levels, with shape (1 or places, levels).
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache

import numpy as np

from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.model import Model
from hpcstoch.model.quantities import Count, Quantity
from hpcstoch.model.rule import ENTROPY, HEAT, Rule
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.distinct import distinct_rows


@dataclass(frozen=True)
class PlacedRule:
    """A jump's rate is max(amplitude, 0) × the rule's constraint × its acceptance of betas(bath)·(ΔE − force)."""

    rule: Rule
    sites: np.ndarray  # (places, width)
    amplitude: np.ndarray
    bath: np.ndarray  # 0 without an acceptance
    force: np.ndarray

    @property
    def name(self) -> str:
        return f"rule {self.rule.name!r}"


@dataclass(frozen=True)
class WayBack:
    """What the entropy of a rule's jumps needs. With β = 0 if the rule has no acceptance, it is

        ln(forth/back) + ln(the rule's constraint before / that of `rule` after) − β(ΔE − force).

    Both constraints are read on the sites of the jump's own place, in their order.
    """

    forth: np.ndarray  # the summed amplitude of all rules that make this jump
    back: np.ndarray  # and of all that undo it; 0 where there are none
    rule: Rule | None  # one of the latter


@dataclass(frozen=True)
class Increments:
    """A jump from a place adds counted·(fixed + heat·ΔE + its entropy, if there is a `way_back`) to a count."""

    counted: np.ndarray  # (1 or places,), boolean
    fixed: float = 0.0
    heat: bool = False
    way_back: WayBack | None = None


def place_rules(lattice: Lattice, basis: Basis) -> list[PlacedRule]:
    """One for each of the model's rules, in order. Rules with the same places share their array of sites."""

    @cache
    def sites_of(places: Places) -> np.ndarray:
        return places.on(lattice)

    nothing = np.zeros((1, basis.size))
    placed = []
    for rule in basis.model.rules:
        sites = sites_of(rule.places)
        bath = basis.bath if rule.acceptance else nothing
        if len(bath) > 1:
            bath = bath[sites[:, rule.changed]].mean(axis=1)
        force = nothing if rule.force is None else basis.linear(rule.force)
        placed.append(PlacedRule(rule, sites, basis.linear(rule.rate), bath, force))
    return placed


def increments_of(placed: list[PlacedRule], model: Model, quantity: Quantity | None) -> list[Increments]:
    """What each rule's jumps add to a quantity: nothing, unless that is a count."""
    everywhere = np.ones(1, bool)
    if not isinstance(quantity, Count):
        return [Increments(everywhere)] * len(placed)
    built_in = quantity.name not in model.counts
    heat = built_in and quantity.name == HEAT
    ways_back = _ways_back(placed) if built_in and quantity.name == ENTROPY else [None] * len(placed)
    increments = []
    for each, way_back in zip(placed, ways_back, strict=True):
        changed = each.sites[:, each.rule.changed]
        counted = everywhere if quantity.sites is None else np.isin(changed, quantity.sites).any(axis=1)
        increments.append(Increments(np.asarray(counted), each.rule.increment(quantity.name), heat, way_back))
    return increments


def fixed_increments(model: Model, count: Count) -> np.ndarray | None:
    """Every value that one jump can add to the count; None for the heat and the entropy, which vary."""
    if count.name in (HEAT, ENTROPY) and count.name not in model.counts:
        return None
    uncounted = [0.0] if count.sites is not None or not model.rules else []
    return np.array([rule.increment(count.name) for rule in model.rules] + uncounted)


def one_way_rule(lattice: Lattice, model: Model, count: Count) -> str | None:
    """The name of a counted rule whose jump, at some place and time, has a rate while the jump back has none."""
    basis = Basis(model)
    breaks = model.breaks()
    times = np.concatenate([breaks, (breaks[1:] + breaks[:-1]) / 2])
    levels = np.concatenate([basis.levels(times), basis.levels(breaks[1:], before=True)]).T
    placed = place_rules(lattice, basis)
    for each, increments in zip(placed, increments_of(placed, model, count), strict=True):
        way = increments.way_back
        assert way is not None
        possible = (way.forth @ levels > 0) & increments.counted[:, None]
        back = way.back @ levels
        undone = back > 1e-14 * np.abs(back).max(initial=0)
        if (possible & ~undone).any() or (possible.any() and way.rule and _blocks_more(way.rule, each.rule)):
            return each.name
    return None


def _blocks_more(back: Rule, forth: Rule) -> bool:
    """Whether the constraints may forbid the jump back where they allow the jump."""
    for constraint in back.neighbours:
        alike = [own for own in forth.neighbours if (own.states, own.around) == (constraint.states, constraint.around)]
        n = np.arange(max(len(each.factors) for each in (constraint, *alike)))
        if ((constraint(n) == 0) & np.all([own(n) > 0 for own in alike], axis=0)).any():
            return True
    for there, again, step in zip(forth.propensities, back.propensities, forth.change, strict=False):
        n = np.arange(there.order, there.order + len(there.factors) + len(again.factors) + 2)
        if ((there(n) > 0) & (again(n + step) == 0)).any():
            return True
    return False


def _ways_back(placed: list[PlacedRule]) -> list[WayBack]:
    """Rules make the same jump if they turn the same states of the same sites into the same others.

    Those of another acceptance or force are a bath apart, and the way back has the opposite force.
    """
    forwards = [_jump_names(each, 1) for each in placed]
    making: dict[object, list[int]] = defaultdict(list)
    for number, (change, _) in enumerate(forwards):
        making[change].append(number)

    def summed(change: object, jumps: np.ndarray, levels: int) -> tuple[np.ndarray, Rule | None]:
        """The amplitude of the rules that make each jump, and one of them; none if their constraints differ."""
        candidates = making.get(change, [])
        kinds = distinct_rows(np.concatenate([jumps, *(forwards[number][1] for number in candidates)]))[1]
        wanted, *theirs = np.split(kinds, np.cumsum([len(jumps), *(len(placed[n].sites) for n in candidates)])[:-1])
        total = np.zeros((len(kinds), levels))
        rules = []
        for number, kind in zip(candidates, theirs, strict=True):
            np.add.at(total, kind, placed[number].amplitude)
            rules += [placed[number].rule] * bool(np.isin(kind, wanted).any())
        if len({(rule.neighbours, rule.propensities) for rule in rules}) != 1:
            return np.zeros((len(jumps), levels)), None
        return total[wanted], rules[0]

    ways = []
    for each, names in zip(placed, forwards, strict=True):
        levels = each.amplitude.shape[1]
        forth, alike = summed(*names, levels)
        back, rule = summed(*_jump_names(each, -1), levels)
        ways.append(WayBack(forth, back, rule) if alike else WayBack(each.amplitude, np.zeros_like(back), None))
    return ways


def _jump_names(placed: PlacedRule, way: int) -> tuple[object, np.ndarray]:
    """What tells a rule's jumps (way = 1), or those back (−1), from others: its change, and a row for each place."""
    rule = placed.rule
    steps = list(zip(*(rule.before, rule.after)[::way], strict=True))
    sites = placed.sites
    if not rule.propensities and all(each.around is None for each in rule.neighbours):  # the sites' order is free
        kinds = sorted(set(steps))
        sites = np.hstack([np.sort(sites[:, [step == kind for step in steps]], axis=1) for kind in kinds])
        steps = sorted(steps)
    force = np.broadcast_to(way * placed.force + 0.0, (len(sites), placed.force.shape[1]))
    return (rule.acceptance, *steps), np.hstack([sites, force])
