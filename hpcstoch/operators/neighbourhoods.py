"""What the rate of a jump depends on beyond its own place, as tables over the sites that it sees."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.rule import Neighbours
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.distinct import distinct_rows

ROUNDING = 1e-14  # a difference of energies below this share of their size is taken to be 0
_NONE = -1  # pads the rows of places that see fewer sites than others


@dataclass(frozen=True)
class Group:
    """Places that see equally many sites, their own first. Those of one pattern have the same tables."""

    sites: np.ndarray  # (places, k)
    pattern: np.ndarray  # (places,)
    kind: np.ndarray  # (patterns,)
    energy: np.ndarray  # (patterns, d, …, d, levels): the terms that the jump can change, as multiples of the levels
    factors: np.ndarray  # (constraints, patterns, d, …, d)


@dataclass(frozen=True)
class _PlacedTerm:
    """A term of the energy, at those of its places where it has any strength."""

    table: np.ndarray
    sites: np.ndarray  # (places, width)
    strengths: np.ndarray  # (distinct, levels)
    strength: np.ndarray  # (places,): which of those


class Neighbourhoods:
    def __init__(self, lattice: Lattice, basis: Basis) -> None:
        self._lattice = lattice
        self._basis = basis

    @cached_property
    def _terms(self) -> list[_PlacedTerm]:
        terms = []
        for term in self._basis.model.energy:
            sites = term.places.on(self._lattice)
            strengths, strength = distinct_rows(self._basis.linear(term.strength))
            strength = np.broadcast_to(strength, len(sites))
            acts = (strengths != 0).sum(axis=1)[strength] * term.table.any() > 0
            terms.append(_PlacedTerm(term.tabulated(self._basis.model.d), sites[acts], strengths, strength[acts]))
        return [term for term in terms if len(term.sites)]

    def seen(self, places: np.ndarray, changed: Sequence[int], constraints: Sequence[Neighbours]) -> np.ndarray:
        """The sites that each place sees, (places, any), with repeats: its own, those of the energy's terms that touch
        the positions `changed`, and the neighbours that the constraints count. Nothing is tabulated."""
        seen = np.hstack(self._parts(places, changed, constraints)[0])
        return np.where(seen == _NONE, places[:, :1], seen)

    def tabulated(
        self, places: np.ndarray, changed: Sequence[int], constraints: Sequence[Neighbours], kind: np.ndarray
    ) -> list[Group]:
        """Places of one `kind` whose surroundings are alike share a pattern."""
        parts, strengths = self._parts(places, changed, constraints)
        seen = np.hstack(parts)
        axes = _order_of_appearance(seen)
        described = np.column_stack([kind, *strengths])
        layouts, layout = distinct_rows(axes)
        by_size = defaultdict(list)
        for number, axis in enumerate(layouts):
            members = np.flatnonzero(layout == number)
            patterns, pattern = distinct_rows(described[members])
            columns = [axis.tolist().index(each) for each in range(axis.max() + 1)]
            _, *of_parts = np.split(axis, np.cumsum([part.shape[1] for part in parts])[:-1])
            z = np.indices((self._basis.model.d,) * len(columns), sparse=True)
            energy = self._energy(z, of_parts[: len(strengths)], patterns[:, 1:])
            factors = np.empty((len(constraints), *energy.shape[:-1]))
            for factor, constraint, counted in zip(factors, constraints, of_parts[len(strengths) :], strict=True):
                factor[:] = constraint(
                    np.sum([0]) + sum(np.isin(z[a], constraint.states) for a in counted if a != _NONE)
                )
            by_size[len(columns)].append(Group(seen[members][:, columns], pattern, patterns[:, 0], energy, factors))
        return [_joined(by_size[size]) for size in sorted(by_size)]

    def _parts(
        self, places: np.ndarray, changed: Sequence[int], constraints: Sequence[Neighbours]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The sites of the places, of each term's places that they touch, and of each constraint; and the strengths."""
        parts, strengths = [places], []
        for term in self._terms if changed else ():
            touches = _marking(places[:, changed], self._lattice.size) @ _marking(term.sites, self._lattice.size).T
            row, place = touches.sorted_indices().nonzero()
            touched = _padded(row, place, len(places))
            sites = np.where(touched[..., None] == _NONE, _NONE, term.sites[touched])
            parts.append(sites.reshape(len(places), -1))
            strengths.append(np.where(touched == _NONE, _NONE, term.strength[touched]))
        parts += [_padded(*constraint.sites(self._lattice, places), len(places)) for constraint in constraints]
        return parts, strengths

    def _energy(self, z: Sequence[np.ndarray], axes_of_terms: list[np.ndarray], strengths: np.ndarray) -> np.ndarray:
        """`strengths` is (patterns, the touched places of all terms)."""
        energy = np.zeros((len(strengths), *(self._basis.model.d,) * len(z), self._basis.size))
        columns = iter(strengths.T)
        for number, axes in enumerate(axes_of_terms):
            term = self._terms[number]
            for place, strength in zip(axes.reshape(-1, term.table.ndim), columns, strict=False):
                if place[0] != _NONE:
                    levels = np.expand_dims(term.strengths[strength], tuple(range(1, 1 + len(z))))
                    energy += term.table[tuple(z[axis] for axis in place)][..., None] * levels
        return energy


def _marking(sites: np.ndarray, size: int) -> csr_array:
    """A row for each place, which marks its sites."""
    starts = np.arange(len(sites) + 1) * sites.shape[1]
    return csr_array((np.ones(sites.size, bool), sites.ravel(), starts), shape=(len(sites), size))


def _padded(row: np.ndarray, entry: np.ndarray, rows: int) -> np.ndarray:
    """Entries, in order of their rows, as a rectangle."""
    column = np.arange(len(row)) - np.searchsorted(row, row)
    padded = np.full((rows, column.max(initial=-1) + 1), _NONE)
    padded[row, column] = entry
    return padded


def _order_of_appearance(sites: np.ndarray) -> np.ndarray:
    """For each entry, how many distinct sites of its row appear before its own first does."""
    columns = np.arange(sites.shape[1])
    order = np.argsort(sites, axis=1, kind="stable")
    begins = np.diff(np.take_along_axis(sites, order, axis=1), axis=1, prepend=_NONE - 1) != 0
    first_of_sorted = np.take_along_axis(order, np.maximum.accumulate(begins * columns, axis=1), axis=1)
    first = np.empty_like(order)
    np.put_along_axis(first, order, first_of_sorted, axis=1)
    before = np.cumsum((first == columns) & (sites != _NONE), axis=1) - 1
    return np.where(sites == _NONE, _NONE, np.take_along_axis(before, first, axis=1))


def _joined(groups: list[Group]) -> Group:
    firsts = np.cumsum([0, *(len(group.kind) for group in groups)])
    sites = np.concatenate([group.sites for group in groups])
    pattern = np.concatenate([group.pattern + first for group, first in zip(groups, firsts, strict=False)])
    order = np.argsort(sites[:, 0], kind="stable")
    return Group(
        sites[order],
        pattern[order],
        np.concatenate([group.kind for group in groups]),
        np.concatenate([group.energy for group in groups]),
        np.concatenate([group.factors for group in groups], axis=1),
    )
