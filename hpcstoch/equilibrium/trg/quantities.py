"""The equilibrium numbers that observables are made of, and the contractions that give them."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcstoch.equilibrium.svd import svd
from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.tiling import sheltered
from hpcstoch.equilibrium.trg.unit import Contraction, Insertion, Scheme, halvings
from hpcstoch.model.identity import Content
from hpcstoch.planning.protocol import Arrays

_NUMBERS_PER_UNIT = 2**25  # in the tensors with insertions that one level of one contraction holds
_MOST_INSERTIONS_PER_UNIT = 256
_LEAST_WEIGHTED_SIDE = 16  # on smaller tori HOTRG is as quick, and exact sooner
_NEGLIGIBLE = 1e-14  # of a table: a term this small in its expansion is rounding
_CONSTANT = 1e-15  # of an operator: one that varies by less is a constant


@dataclass(frozen=True, eq=False)
class Expectation(Content):
    """ln Z if there is no table, or else the mean of table[states of one or two sites].

    A last site of None stands for the sum over all sites.
    """

    ensemble: Ensemble
    sites: tuple[int | None, ...] = ()
    table: np.ndarray | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        if self.table is None:
            return -math.inf, math.inf
        terms = self.ensemble.lattice.size if None in self.sites else 1
        return terms * float(self.table.min()), terms * float(self.table.max())

    @property
    def scale(self) -> float:
        """The size against which its errors are measured."""
        return 1.0 if self.table is None else max(map(abs, self.bounds))


@dataclass(frozen=True)
class Combination:
    """The rows `at` all have the value formula(*needs), which is a logarithm if a tolerance bounds one.

    If `sampled`, the observable's `sampled_part` divides the value if that is a logarithm, and otherwise adds to it.
    """

    needs: tuple[Expectation, ...]
    formula: Callable[..., float]
    at: Sequence[int | None] = (None,)
    sampled: bool = False


@dataclass(frozen=True)
class Expansion:
    """A mean as a constant plus a weighted sum of insertions; `terms` is None for ln Z."""

    ensemble: Ensemble
    scheme: Scheme
    constant: float = 0.0
    terms: Mapping[Insertion, float] | None = None

    @classmethod
    def of(cls, quantity: Expectation, scheme: Scheme | None) -> "Expansion":
        """Without a scheme, the one that is best for this quantity."""
        ensemble = quantity.ensemble
        if quantity.table is None:
            return cls(ensemble, scheme or _best_for_log_z(ensemble))
        averaged = scheme not in (None, "hotrg") and halvings(ensemble.lattice.shape) > 0
        terms: dict[Insertion, float] = defaultdict(float)
        for factor, operators in _products(ensemble, quantity.table):
            for share, sites in _placements(ensemble, quantity.sites, averaged):
                weight, insertion = _insertion(ensemble, zip(sites, operators, strict=True))
                terms[insertion] += factor * share * weight
        constant = terms.pop(Insertion(), 0.0)
        return cls(ensemble, scheme or "hotrg", constant, dict(terms))

    @property
    def known(self) -> bool:
        """Whether symmetry alone gives the value."""
        return self.terms is not None and not self.terms


class Contractions:
    """The units that give some expansions at one χ. Expansions of one ensemble share theirs."""

    def __init__(self, expansions: Iterable[Expansion], chi: int) -> None:
        wanted: dict[tuple[Ensemble, Scheme], dict[Insertion, None]] = defaultdict(dict)
        for expansion in expansions:
            if not expansion.known:
                wanted[expansion.ensemble, expansion.scheme].update(dict.fromkeys(expansion.terms or ()))
        self._places: dict[tuple[Ensemble, Scheme, Insertion | None], tuple[Contraction, int]] = {}
        most = int(np.clip(_NUMBERS_PER_UNIT // chi**4, 4, _MOST_INSERTIONS_PER_UNIT))
        for (ensemble, scheme), insertions in wanted.items():
            listed = tuple(insertions)
            for start in range(0, len(listed) or 1, most):
                unit = Contraction(ensemble, chi, listed[start : start + most], scheme)
                self._places.setdefault((ensemble, scheme, None), (unit, 0))
                self._places |= {(ensemble, scheme, item): (unit, index) for index, item in enumerate(unit.insertions)}

    def units(self, expansion: Expansion) -> list[Contraction]:
        keys: Iterable[Insertion | None] = [None] if expansion.terms is None else expansion.terms
        return [self._places[expansion.ensemble, expansion.scheme, key][0] for key in keys]

    def value(self, expansion: Expansion, results: Mapping[Contraction, Arrays]) -> float:
        if expansion.terms is None:
            return float(results[self.units(expansion)[0]]["log_z"])
        places = (self._places[expansion.ensemble, expansion.scheme, insertion] for insertion in expansion.terms)
        means = [results[unit]["means"][index] for unit, index in places]
        return expansion.constant + float(np.dot(list(expansion.terms.values()), means))


def _best_for_log_z(ensemble: Ensemble) -> Scheme:
    """Bond weights reach the error of HOTRG in χ⁶ operations, not χ⁷, where their steps tile the whole lattice."""
    shape = ensemble.lattice.shape
    tiles = ensemble.translation_invariant and min(shape) >= _LEAST_WEIGHTED_SIDE and min(shape) >> halvings(shape) == 2
    return "bond-weighted" if tiles else "hotrg"


def _products(ensemble: Ensemble, table: np.ndarray) -> list[tuple[float, tuple[np.ndarray, ...]]]:
    """The table, symmetrized, as a weighted sum of products of operators that are each even or odd."""
    table = ensemble.symmetrized(table)
    if table.ndim == 1:
        return [(1.0, (table,))]
    products: list[tuple[float, tuple[np.ndarray, ...]]] = []
    for basis in ensemble.parity_bases:
        u, s, vh = svd(basis.T @ table @ basis)
        kept = np.flatnonzero(s > _NEGLIGIBLE * np.abs(table).max())
        products += [(float(s[index]), (basis @ u[:, index], basis @ vh[index])) for index in kept]
    return products


class _InEveryCell(NamedTuple):
    """The sum over these sites of every cell."""

    places: Sequence[int]


def _placements(
    ensemble: Ensemble, sites: tuple[int | None, ...], averaged: bool
) -> list[tuple[float, tuple[int | _InEveryCell, ...]]]:
    """Weights and sites that give the same mean. On a uniform torus, sites move to where truncation hurts least.

    Ordered phases may differ by a shift of one cell. The mean of two such placements is the same in both.
    """
    everywhere = _InEveryCell(range(ensemble.cell_sites))
    if not ensemble.translation_invariant:
        return [(1.0, tuple(everywhere if site is None else site for site in sites))]
    first, *others = sites
    if averaged and first is None:
        return [(1.0, (everywhere,))]
    (x, y), place = ensemble.located(first or 0)
    if averaged:
        return [(1 / ensemble.cells, (_InEveryCell([place]),))]
    width, height = ensemble.lattice.shape

    def moved(site: int | None, shift: int) -> int | _InEveryCell:
        if site is None:
            return everywhere
        (across, along), place = ensemble.located(site)
        cell = ensemble.number((across - x + sheltered(width), along - y + sheltered(height) + shift)) or 0
        return cell * ensemble.cell_sites + place

    shifts = (0,) if ensemble.favours_alignment else (0, 1)
    weight = (ensemble.cells if first is None else 1) / len(shifts)
    firsts = everywhere.places if first is None else [first]
    return [(weight, tuple(moved(site, shift) for site in (each, *others))) for each in firsts for shift in shifts]


def _insertion(ensemble: Ensemble, placed: Iterable[tuple[int | _InEveryCell, np.ndarray]]) -> tuple[float, Insertion]:
    """A product of operators at sites, with those that are constants taken out as a factor."""
    factor = 1.0
    insertion = Insertion()
    for site, operator in placed:
        if np.ptp(operator) <= _CONSTANT * np.abs(operator).max():
            factor *= float(operator[0]) * (1 if isinstance(site, int) else ensemble.cells * len(site.places))
        elif isinstance(site, int):
            insertion = replace(insertion, factors=(*insertion.factors, (site, tuple(operator.tolist()))))
        else:
            summed = (operator * (place in site.places) for place in range(ensemble.cell_sites))
            insertion = replace(insertion, summed=tuple(tuple(each.tolist()) for each in summed))
    return factor, insertion
