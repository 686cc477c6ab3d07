"""Reactions between molecules: `kind = "reactions"`. An equation is parsed, never evaluated."""

import re
from collections import Counter

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.parameters import Parameters, listable
from hpcstoch.jobfile.rules import named, read_factors
from hpcstoch.jobfile.sites import species_number
from hpcstoch.jobfile.table import Table
from hpcstoch.model.lattice import EDGES, SITES
from hpcstoch.model.library import reactions
from hpcstoch.model.library.rules import counts_of, possible
from hpcstoch.model.model import Model
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rule import ACTIVITY, ENTROPY, HEAT, MOST_SITES, Rule

_ARROW = re.compile(r"-+>|→")
_SPECIES = re.compile(r"[^\W\d][\w.']*")
_AMOUNT = re.compile(rf"(\d{{1,9}})?\s*\*?\s*({_SPECIES.pattern})")
_NOTHING = ("", "0", "∅")
_BUILT_IN = (ACTIVITY, HEAT, ENTROPY, "current", "work", "magnetization", "energy", "persistent")
_STEEPEST = 100  # a Hill factor's power; a step already


def read_reactions(table: Table, parameters: Parameters) -> Model:
    species = _read_species(table)
    if len(species) > 1:
        listable(table.key("species"), SITES, parameters.lattice)
    rules = []
    for name, reaction in named(table, "reactions").items():
        if name in (*species, *_BUILT_IN):
            raise InputError(reaction.name, "names a count, and so may not share its name with a quantity; rename it")
        rules.append(_read_reaction(name, reaction, species, parameters))
    for name, hop in named(table, "hops").items():
        rules += _read_hops(name, hop, species, parameters)
    if not rules:
        raise InputError(table.key("reactions"), "missing; give at least one reaction, or model.hops")
    stacked = parameters.lattice.stacked(len(species))
    return Model((0, 1), (0.0, 1.0), possible(rules, stacked), counts=counts_of(rules), species=species, unbounded=True)


def _read_species(table: Table) -> tuple[str, ...]:
    key = table.key("species")
    species = tuple(values.name(key, name) for name in table.get("species", values.listed))
    if not 1 <= len(species) <= limits.SPECIES or len(set(species)) < len(species):
        raise InputError(key, f"expected 1 to {limits.SPECIES:,} different names")
    for name in species:
        if not _SPECIES.fullmatch(name):
            raise InputError(key, f"{values.shown(name)} must be a letter followed by letters, digits or _")
        if name in _BUILT_IN:
            raise InputError(key, f"{values.shown(name)} is the name of a built-in quantity; choose another")
    return species


def _read_reaction(name: str, table: Table, species: tuple[str, ...], parameters: Parameters) -> Rule:
    table.allow("equation", "rate", "hill")
    key, equation = table.key("equation"), table.get("equation", values.name)
    sides = _ARROW.split(equation)
    if len(sides) != 2 or "<" in equation:
        remedy = 'it needs one arrow, as in "2 U -> V"; write the way back as a reaction of its own'
        raise InputError(key, f"{values.shown(equation)} is no equation: {remedy}")
    reactants, products = (_read_side(key, side, species) for side in sides)
    if reactants == products:
        raise InputError(key, "changes nothing: both sides are the same")
    hills = _read_hills(table, species)
    if len({*reactants, *products, *hills}) > MOST_SITES:
        raise InputError(key, f"involves more than {MOST_SITES} species")
    rate = parameters.rate(table, "rate", SITES)
    return reactions.reaction(name, parameters.lattice, len(species), reactants, products, rate, hills)


def _read_side(key: str, side: str, species: tuple[str, ...]) -> Counter[int]:
    amounts: Counter[int] = Counter()
    for part in [] if side.strip() in _NOTHING else side.split("+"):
        if (found := _AMOUNT.fullmatch(part.strip())) is None:
            raise InputError(key, f'{values.shown(part.strip())} is not a whole number and a species, as in "2 U"')
        amounts[species_number(key, found[2], species)] += values.integer(key, int(found[1] or 1), 1, limits.REACTANTS)
    return amounts


def _read_hills(table: Table, species: tuple[str, ...]) -> dict[int, tuple[float, float]]:
    """One factor, or a list of them for different species."""
    given = table.take("hill") if "hill" in table else []
    hills = {}
    for each in given if isinstance(given, list) else [given]:
        hill = Table(table.key("hill"), each)
        hill.allow("of", "threshold", "power")
        which = species_number(hill.key("of"), hill.take("of"), species)
        power = hill.get("power", values.number, -_STEEPEST, _STEEPEST)
        if which in hills:
            raise InputError(hill.key("of"), f"{species[which]} has a factor already")
        if not power:
            raise InputError(hill.key("power"), "must be positive for activation, or negative for repression")
        hills[which] = hill.get("threshold", values.positive), power
    return hills


def _read_hops(name: str, table: Table, species: tuple[str, ...], parameters: Parameters) -> list[Rule]:
    table.allow("right", "left", "factors")
    lattice, which = parameters.lattice, species_number(table.name, name, species)
    if not lattice.infinite and not lattice.count(2):
        raise InputError(table.name, "needs a [lattice] with edges to hop along")
    rates = [parameters.rate(table, way, EDGES, 0) for way in ("right", "left")]
    factors = read_factors(table) if "factors" in table else ()
    if factors and factors[0]:
        raise InputError(table.key("factors"), "must begin with 0, the factor of an empty site")
    return reactions.hops(f"hop of {name}", lattice, len(species), which, rates, factors)
