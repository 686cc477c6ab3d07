"""Running paths that carry the scores of many perturbations, for as long as need be."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcstoch.model.drive import Curve, Drive, Knots, Parameter
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import Model
from hpcstoch.model.perturbation import plain
from hpcstoch.model.quantities import ENERGY, Count, Event, Quantity
from hpcstoch.model.rule import ACTIVITY
from hpcstoch.montecarlo.kernels.tables import ENTROPY, HEAT, NONE
from hpcstoch.montecarlo.plain.kernels.responses import AMPLITUDE, DRAIN, LINK, Responses, Travellers, sample_responses
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.montecarlo.walker.layout import grouped, lay_out_terms, place_terms
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.jumps import increments_of, place_rules


class Responding:
    """Paths of a model without its perturbations. Each of `knots` has one direction, and gets a column.

    With `late`, the drives have ended, unless they repeat.
    """

    def __init__(
        self,
        lattice: Lattice,
        model: Model,
        knots: Sequence[Knots],
        quantity: Quantity | None,
        events: Sequence[Event],
        late: bool,
    ) -> None:
        directions = [some.directions[0] for some in knots]
        walked = model.mapped(plain)
        steady = [len(way.pieces) == 0 or (late and not model.period) for way in directions]
        if late and not model.period:
            walked = walked.held(float(model.breaks()[-1]))
        walked = _with_levels(walked, [way for way, still in zip(directions, steady, strict=True) if not still])
        sizes = np.array([way.final if still else 1.0 for way, still in zip(directions, steady, strict=True)])
        level_of = Basis(walked).level_of
        direction = np.array([0 if still else level_of[way] for way, still in zip(directions, steady, strict=True)])

        basis = Basis(model)
        levels = [basis.level_of[some.curve] for some in knots]
        terms = [
            replace(term, strength=term.strength * sizes[column])
            for column, level in enumerate(levels)
            for term in place_terms(lattice, basis, model.energy, level, column)
        ]
        slopes = [parts[:, :, levels] * sizes for parts in _parameters(lattice, basis, quantity)]
        thermal = any(rule.acceptance for rule in model.rules)
        quantities = [quantity or Count(ACTIVITY), *[ENERGY] * thermal]
        self.dynamics = Dynamics(lattice, walked, quantities, events)
        thinned = self._thinned(slopes, bool(terms))
        if thinned.any():
            self.dynamics = Dynamics(lattice, walked, quantities, events, guides=())
        for rule, slope, thin in zip(walked.rules, slopes, thinned, strict=True):
            if not thin and slope.any():
                slope /= rule.rate.base[0]
        self._responses = Responses(
            thinned,
            *_links(slopes),
            drains := self._drains(slopes, thinned),
            lay_out_terms(lattice.size, terms),
            direction.astype(np.int64),
            self.dynamics.number(ENERGY) if thermal else NONE,
            np.zeros((len(self.dynamics.tables.classes.first_outcome) - 1) * bool(len(drains))),
            np.zeros((2, len(knots))),
        )

    def run(
        self,
        states: np.ndarray,
        times: np.ndarray,
        stream: np.ndarray,
        most_attempts: int,
        clock: np.ndarray | None = None,
        tallies: np.ndarray | None = None,
    ) -> Travellers:
        """One path from each of `states`, from its time on the `clock` or from 0, and with these tallies so far."""
        count = len(states)
        paths = Travellers(
            states=np.array(states, np.int64),
            clock=np.zeros(count) if clock is None else np.array(clock, float),
            tallies=np.zeros((count, len(self.dynamics.quantities))) if tallies is None else np.array(tallies, float),
            event=np.empty(count, np.int64),
            attempts=np.full(count, most_attempts, np.int64),
            times=np.array(times, float),
            values=np.empty((count, len(times))),
            totals=np.empty((count, len(times), *self._responses.totals.shape)),
        )
        walker = self.dynamics.new_walker()
        walker.rule_gain[self._responses.thinned] = np.log(2.0)
        responses = self._responses._replace(
            occupancy=np.zeros_like(self._responses.occupancy), totals=np.zeros_like(self._responses.totals)
        )
        sample_responses(self.dynamics.tables, walker, responses, paths, stream)
        return paths

    def _thinned(self, slopes: list[np.ndarray], energy_varies: bool) -> np.ndarray:
        """The rules that feel a perturbation, unless it scales their rate alike in all cells of every class."""
        tables = self.dynamics.tables
        tallies = tables.quantities.form[0] in (HEAT, ENTROPY)
        coded = tables.rules.rules["first_cell"] < len(tables.classes.origin)
        thinned = []
        for rule, slope, has_codes in zip(self.dynamics.model.rules, slopes, coded, strict=True):
            by_energy = energy_varies and (rule.acceptance is not None or tallies)
            by_class = has_codes and self.dynamics.basis.size == 1 and len(slope) == 1 and not tallies
            thinned.append(by_energy or (slope.any() and (not by_class or slope[:, AMPLITUDE + 1 :].any())))
        return np.array(thinned, bool)

    def _drains(self, slopes: list[np.ndarray], thinned: np.ndarray) -> np.ndarray:
        classes = self.dynamics.tables.classes
        kinds = np.repeat(np.arange(len(classes.first_outcome) - 1), np.diff(classes.first_outcome))
        of_rules = np.array([slope[0, AMPLITUDE] * (not thin) for slope, thin in zip(slopes, thinned, strict=True)])
        rates = np.zeros((len(classes.first_outcome) - 1, of_rules.shape[1]))
        np.add.at(rates, kinds, classes.bounds[0, :, 1:] * of_rules[classes.rule])
        kind, column = np.nonzero(rates)
        drains = np.zeros(len(kind), DRAIN)
        drains["rate"] = rates[kind, column]
        drains["column"] = column
        drains["kind"] = kind
        return drains


def _with_levels(model: Model, curves: list[Curve]) -> Model:
    """These become levels that nothing follows, so that the walker knows their values."""
    first, *others = model.rules
    idle = tuple(Drive(np.zeros_like(first.rate.base), curve) for curve in dict.fromkeys(curves))
    return replace(model, rules=(replace(first, rate=Parameter(first.rate.base, first.rate.drives + idle)), *others))


def _parameters(lattice: Lattice, basis: Basis, quantity: Quantity | None) -> list[np.ndarray]:
    """For each rule, (1 or places, the parts of a link, levels)."""
    placed = place_rules(lattice, basis)
    found = []
    for each, increments in zip(placed, increments_of(placed, basis.model, quantity), strict=True):
        way = increments.way_back
        parts = [each.amplitude, each.force, each.bath, *((way.forth, way.back) if way else ())]
        found.append(np.stack(np.broadcast_arrays(*parts), axis=1))
    return found


def _links(slopes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `rows`, `first` and `links` of `Responses`."""
    offsets = np.cumsum([0, *map(len, slopes)])
    owners = []
    blocks = []
    for slope, offset in zip(slopes, offsets, strict=False):
        place, part, column = np.nonzero(slope)
        links = np.zeros(len(place), LINK)
        links["slope"] = slope[place, part, column]
        links["column"] = column
        links["part"] = part
        blocks.append(links)
        owners.append(offset + place)
    order, first = grouped(np.concatenate(owners), int(offsets[-1]))
    rows = np.stack([offsets[:-1], np.diff(offsets) > 1], axis=1).astype(np.int64)
    return rows, first, np.concatenate(blocks, dtype=LINK)[order]
