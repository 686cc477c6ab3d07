"""Recognising cells whose rates take few values, and giving them codes.

Each place of a term that overlaps a cell, and each neighbour that a constraint counts, is a *link*. The states of its
sites outside the cell decide its *effect*: what it adds to each rule's ΔE and guides, and to each count of neighbours.
A code is a number whose digits are the kind of cell, the states of its own sites, and how many links have each effect.
On a square Ising lattice there is one effect, that of an up neighbour, and ten codes.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.rule import Neighbours
from hpcstoch.montecarlo.walker.cells import Group
from hpcstoch.montecarlo.walker.layout import PlacedTerm, grouped
from hpcstoch.operators.distinct import distinct_rows

# Past any of these limits cells are computed instead, which gives the same paths in law at a few times the cost.
MOST_CLASSES = 96  # every attempt scans them all; about here a tree is as quick
_MOST_OUTCOMES = 1024  # each has bounds in every window
_MOST_CODES = 1 << 20  # a bigger table is slow to build, and leaves the cache
_MOST_LINKS = 128  # of one cell, which a hub has more of
_MOST_KINDS = 256  # of cells, of links, and of a cell's surroundings times 16
_MOST_EFFECTS = 20  # each at least doubles the codes
_PER_NEIGHBOUR = 3  # classes and links that a dense graph may have, where a tree works out each neighbour's rate


class TooManyValuesError(Exception):
    """The cells must be computed."""


@dataclass(frozen=True)
class Link:
    """Links that have the same effects."""

    cells: np.ndarray
    sources: np.ndarray  # (links, 1 or width): a site, or the sites of a place, whose joint state chooses the effect
    effects: np.ndarray  # (states, features)


@dataclass(frozen=True)
class Outcome:
    rule: int
    parameters: np.ndarray  # (3, levels), as in `Classes`
    gains: np.ndarray  # (guides,)


@dataclass(frozen=True)
class Tabulated:
    origin: np.ndarray  # (cells,)
    links: list[tuple[np.ndarray, np.ndarray, np.ndarray]]  # sources, cells and digits
    class_of: np.ndarray  # 0, or 1 + an index into the next
    classes: list[list[Outcome]]


def scaled_to(lattice: Lattice, most: int) -> int:
    """A limit on classes or links; 0 stays 0."""
    return most and max(most, int(_PER_NEIGHBOUR * lattice.mean_degree))


def _limited(count: float, most: int) -> None:
    if count > most:
        raise TooManyValuesError


def _rounded(values: np.ndarray) -> np.ndarray:
    """To 40 bits, since sums in another order differ a little."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.rint(mantissa * 2.0**40), exponent - 40) + 0.0


class Tabulation:
    """Of one group. The columns of `terms` are the energy's for each of `levels` levels, and then `guides` more.

    The features of a cell are each rule's change of each column, and then the counts of neighbours.
    """

    def __init__(
        self, lattice: Lattice, d: int, group: Group, terms: Sequence[PlacedTerm], levels: int, guides: int
    ) -> None:
        self._lattice = lattice
        self._most_links = scaled_to(lattice, _MOST_LINKS)
        self._d = d
        self._group = group
        self._terms = terms
        self._levels = levels
        self._columns = levels + guides
        constraints = (constraint for rule in group.rules for constraint in rule.neighbours)
        self._counted = list(dict.fromkeys((each.states, each.around) for each in constraints))
        self._changes = len(group.rules) * self._columns
        self._features = self._changes + len(self._counted)
        self._tiny = 1e-13 * max((np.abs(term.table).max() * np.abs(term.strength).max() for term in terms), default=0)

    def tabulate(self, most_classes: int) -> Tabulated:
        sites = self._group.sites
        own_codes = self._d ** sites.shape[1]
        _limited(own_codes, _MOST_CODES)
        parameters = [each for placed in self._group.placed for each in (placed.amplitude, placed.bath, placed.force)]
        varying = [each for each in parameters if len(each) > 1]
        for each in varying:
            _limited(len(np.unique(each[:, 0])), _MOST_KINDS)
        links = [link for term in self._terms for link in self._term_links(term)] + list(self._neighbour_links())
        effects, effect_of = self._distinct_effects(links)

        # Links of one sort start from the same effect, and can have the same others.
        sorts: dict[tuple[bytes, tuple[int, ...]], list[Link]] = defaultdict(list)
        for link, effect in zip(links, effect_of, strict=True):
            sorts[_rounded(link.effects[0]).tobytes(), tuple(np.unique(effect).tolist())].append(link)
        _limited(len(sorts), _MOST_KINDS)
        degrees = np.zeros((len(sites), len(sorts)), np.int16)
        for sort, alike in enumerate(sorts.values()):
            degrees[:, sort] = np.bincount(np.concatenate([link.cells for link in alike]), minlength=len(sites))
        _, kind = distinct_rows(np.column_stack([degrees, *varying]))
        _limited(kind.max() + 1, _MOST_KINDS)
        examples = np.unique(kind, return_index=True)[1]

        possible = np.array([np.isin(np.arange(1, len(effects)), can) for _, can in sorts], np.int64)
        radices = 1 + (degrees[examples] @ possible.reshape(len(sorts), len(effects) - 1)).max(axis=0)
        _limited(np.prod(radices, dtype=float) * own_codes * len(examples), _MOST_CODES)
        digit = np.append(0, own_codes * np.cumprod(np.append(1, radices))[:-1])  # of each effect
        block = own_codes * int(np.prod(radices))
        starts = np.array([alike[0].effects[0] for alike in sorts.values()]).reshape(len(sorts), self._features)

        class_of = np.zeros((len(examples), block), np.int64)
        found: dict[bytes, list[Outcome]] = {}
        for row, cell in zip(class_of, examples, strict=True):
            codes = np.zeros(1, np.int64)
            for (_, can), degree in zip(sorts, degrees[cell], strict=True):
                for _ in range(degree if len(can) > 1 else 0):
                    codes = np.unique(np.add.outer(codes, digit[list(can)]))
                    _limited(len(codes), 16 * _MOST_KINDS)
            features = degrees[cell] @ starts + (codes[:, None] // digit[1:] % radices) @ effects[1:]
            for own, rules in self._matching().items():
                row[own + codes] = self._classify(cell, rules, features, found, most_classes)
        _limited(sum(map(len, found.values())), _MOST_OUTCOMES)

        cells = np.arange(len(sites))
        strides = self._d ** np.arange(sites.shape[1])
        own_links = [(sites[:, [p]], cells, stride * np.arange(self._d)) for p, stride in enumerate(strides)]
        outer = [(link.sources, link.cells, digit[effect]) for link, effect in zip(links, effect_of, strict=True)]
        return Tabulated(kind * block, own_links + outer, class_of.ravel(), list(found.values()))

    def _matching(self) -> dict[int, list[int]]:
        """The rules that fit each code of the cell's own sites."""
        matching = defaultdict(list)
        for index, rule in enumerate(self._group.rules):
            matching[sum(state * self._d**position for position, state in enumerate(rule.before))].append(index)
        return matching

    def _cleaned(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.abs(values) > self._tiny, values, 0.0)

    def _distinct_effects(self, links: list[Link]) -> tuple[np.ndarray, list[np.ndarray]]:
        """What links add beyond their effect in state 0, beginning with nothing, and which of those each state has."""
        effects = [np.zeros(self._features)]
        number = {effects[0].tobytes(): 0}
        effect_of = []
        for link in links:
            beyond = link.effects - link.effects[0]
            beyond[:, : self._changes] = self._cleaned(beyond[:, : self._changes])
            keys, example, which = np.unique(_rounded(beyond), axis=0, return_index=True, return_inverse=True)
            for key, state in zip(keys, example, strict=True):
                if number.setdefault(key.tobytes(), len(effects)) == len(effects):
                    effects.append(beyond[state])
            _limited(len(effects), _MOST_EFFECTS)
            effect_of.append(np.array([number[key.tobytes()] for key in keys])[which.ravel()])
        return np.array(effects), effect_of

    def _term_links(self, term: PlacedTerm) -> Iterator[Link]:
        rules = self._group.rules
        felt = [index for index, rule in enumerate(rules) if rule.acceptance or term.column >= self._levels]
        changed = sorted({position for index in felt for position in rules[index].changed})
        if not changed:
            return
        _limited(len(np.unique(term.strength)), _MOST_KINDS)
        _limited(term.table.size * self._features, _MOST_CODES)
        cells, places = _overlaps(self._group.sites[:, changed], term.sites, self._lattice.size, self._most_links)
        sites = term.sites[places]
        inside = np.full(sites.shape, -1, np.int8)  # the position in the cell of each site of the place
        for position, own in enumerate(self._group.sites.T):
            inside[sites == own[cells, None]] = position
        described, kind = distinct_rows(
            np.column_stack([inside, np.broadcast_to(term.strength, len(term.sites))[places]])
        )
        _limited(len(described), _MOST_KINDS)
        for number, (*positions, strength) in enumerate(described):
            effects = np.zeros((*term.table.shape, self._features))
            for index in felt:
                before, after = (_held(term.table, positions, own) for own in (rules[index].before, rules[index].after))
                effects[..., index * self._columns + term.column] = strength * (after - before)
            outside = [axis for axis, position in enumerate(positions) if position < 0]
            chosen = kind == number
            if len(outside) > 1:
                yield Link(cells[chosen], sites[chosen], effects.reshape(-1, self._features))
            else:
                axis = outside[0] if outside else 0
                along = np.moveaxis(effects, axis, 0).reshape(self._d, -1, self._features)[:, 0]
                yield Link(cells[chosen], sites[chosen, axis, None], along)

    def _neighbour_links(self) -> Iterator[Link]:
        for feature, (states, around) in enumerate(self._counted, self._changes):
            _limited(np.diff(self._lattice.neighbours.indptr)[self._group.sites].max(), self._most_links)
            cells, sites = Neighbours(states, (), around).sites(self._lattice, self._group.sites)
            effects = np.zeros((self._d, self._features))
            effects[list(states), feature] = 1.0
            yield Link(cells, sites[:, None], effects)

    def _classify(
        self, cell: int, rules: list[int], features: np.ndarray, found: dict[bytes, list[Outcome]], most: int
    ) -> np.ndarray:
        """The class of a cell like this one, where these rules fit, in each of some surroundings. Adds to `found`."""
        rates = np.stack([self._rates(cell, index, features) for index in rules], axis=1)
        keys, example, which = np.unique(
            _rounded(rates).reshape(len(rates), -1), axis=0, return_index=True, return_inverse=True
        )
        _limited(len(keys), most + 1)
        classes = []
        for rows in rates[example]:
            possible = rows[rows[:, 1 : 1 + self._levels].any(axis=1)]
            key = _rounded(possible).tobytes()
            if len(possible) and key not in found:
                split = 1 + 3 * self._levels
                found[key] = [Outcome(int(row[0]), row[1:split].reshape(3, -1), row[split:]) for row in possible]
                _limited(len(found), most)
            classes.append(1 + list(found).index(key) if len(possible) else 0)
        return np.array(classes)[which.ravel()]

    def _rates(self, cell: int, index: int, features: np.ndarray) -> np.ndarray:
        """For each of some surroundings, the rule's number and the rest of its `Outcome`; 0 if it is blocked."""
        placed = self._group.placed[index]
        allowed = np.ones(len(features))
        for constraint in placed.rule.neighbours:
            feature = self._changes + self._counted.index((constraint.states, constraint.around))
            allowed *= constraint(np.rint(features[:, feature]).astype(np.int64))
        amplitude, bath, force = (
            each[min(cell, len(each) - 1)] for each in (placed.amplitude, placed.bath, placed.force)
        )
        changes = self._cleaned(features[:, index * self._columns : (index + 1) * self._columns])
        columns = [
            np.full(len(features), self._group.numbers[index]),
            np.outer(allowed, amplitude),
            np.tile(bath, (len(features), 1)),
            changes[:, : self._levels] - force,
            changes[:, self._levels :],
        ]
        return np.column_stack(columns) * (allowed > 0)[:, None]


def _held(table: np.ndarray, positions: Sequence[float], states: tuple[int, ...]) -> np.ndarray:
    """The table where the sites at these positions of a cell have its `states`. Their axes stay, with length 1."""
    for axis, position in enumerate(positions):
        if position >= 0:
            table = table.take([states[int(position)]], axis)
    return table


def _overlaps(cells: np.ndarray, places: np.ndarray, size: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a row of `cells` and a row of `places` that share a site."""
    order, first = grouped(places.ravel(), size)
    first = first.astype(np.int64)
    degrees = np.diff(first)[cells.ravel()]
    _limited(degrees.max(), most)
    entry = np.repeat(first[cells.ravel()] - np.cumsum(degrees) + degrees, degrees) + np.arange(degrees.sum())
    cell = np.repeat(np.arange(cells.size) // cells.shape[1], degrees)
    place = order[entry] // places.shape[1]
    if cells.shape[1] == 1:
        return cell, place
    pairs = np.sort(cell * len(places) + place)
    return np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], len(places))
