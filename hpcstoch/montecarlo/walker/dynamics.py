"""A model on a lattice, compiled for the walker."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.model import Model
from hpcstoch.model.quantities import Count, Event, Quantity, Threshold
from hpcstoch.model.rule import ENTROPY
from hpcstoch.montecarlo.kernels.tables import BRANCHES, NONE, NOW, PERSISTENT, Tables, Walker, Windows
from hpcstoch.montecarlo.walker.cells import Counters, Group, RuleBuilder, group_rules
from hpcstoch.montecarlo.walker.classes import lay_out_classes, with_bounds
from hpcstoch.montecarlo.walker.computed import lay_out_computed
from hpcstoch.montecarlo.walker.layout import PlacedTerm, place_terms
from hpcstoch.montecarlo.walker.quantities import as_threshold, lay_out_quantities
from hpcstoch.montecarlo.walker.tabulation import MOST_CLASSES, Tabulated, Tabulation, TooManyValuesError, scaled_to
from hpcstoch.montecarlo.walker.windows import cut_time, level_ranges, make_windows, reach_of, swings_of
from hpcstoch.operators.basis import Basis
from hpcstoch.operators.jumps import increments_of, place_rules

_NEGLIGIBLE = 1e-10  # of the greatest term in a site's energy: above the rounding that piles up in the longest path


class Dynamics:
    """Its walkers keep `quantities` up to date, and can test `events`; both are known to kernels by their numbers.

    If `guides` is not None, even if it is empty, a walker's `guide` and `rule_gain` multiply its rates. Guides are not
    driven. Every one of `cuts` is the end of a window. On a sparse lattice, at most `most_classes` are tabulated.
    """

    def __init__(
        self,
        lattice: Lattice,
        model: Model,
        quantities: Sequence[Quantity] = (),
        events: Sequence[Event] = (),
        guides: Sequence[LocalSum] | None = None,
        *,
        cuts: Sequence[float] = (),
        most_classes: int = MOST_CLASSES,
    ) -> None:
        self.lattice = lattice
        self.model = model
        self.basis = basis = Basis(model)
        self.dtype = np.int64 if model.unbounded else np.uint8  # which holds any state
        self.events = tuple(events)
        thresholds = [as_threshold(event, lattice, model) for event in events]
        self.quantities = tuple(dict.fromkeys([*quantities, *(threshold.of for threshold in thresholds)]))
        self._guides = len(guides or ())
        kept = lay_out_quantities(lattice, basis, self.quantities, thresholds)

        placed = place_rules(lattice, basis)
        self.groups = group_rules(placed)
        self.energy = [term for n in range(basis.size) for term in place_terms(lattice, basis, model.energy, n, n)]
        terms = list(self.energy)
        for column, guide in enumerate(guides or (), basis.size):
            terms += place_terms(lattice, basis, guide, 0, column)
        coded, uncoded = self._sorted_groups(terms, scaled_to(lattice, most_classes))

        counters = Counters(lattice, model.d)
        builder = RuleBuilder(
            basis, counters, increments_of(placed, model, Count(ENTROPY)) if kept.with_entropy else None
        )
        for group, _ in coded:
            builder.add(group, NONE)
        leaves = 0
        for group in uncoded:
            builder.add(group, leaves)
            leaves += len(group.sites)
        rules = builder.build(_NEGLIGIBLE * self._greatest_term())

        windows = self._windows(cuts, tight=guides is not None)
        classes, self._wide = lay_out_classes(lattice.size, basis, [table for _, table in coded], self._guides)
        classes = with_bounds(classes, basis, level_ranges(basis, windows.times), rules.negligible)
        computed = lay_out_computed(lattice.size, model, uncoded, terms, bool(guides), counters)
        self.tables = Tables(rules, classes, computed, windows, kept, guides is not None)

    def number(self, quantity: Quantity) -> int:
        return self.quantities.index(quantity)

    def column(self, quantity: Quantity) -> int:
        """Where an undriven sum is in a walker's `sums` and `change`."""
        return int(self.tables.quantities.columns[self.number(quantity), 0])

    def set_level(self, event: int, level: float) -> None:
        """Move a threshold."""
        test = self.tables.quantities.events[event]
        test.level = test.sign * level - (
            Threshold(self.quantities[test.quantity], level, True).slack if np.isfinite(level) else 0.0
        )

    def new_walker(self) -> Walker:
        """Kernels must `begin` it."""
        classes, computed, quantities = self.tables.classes, self.tables.computed, self.tables.quantities
        size = self.lattice.size
        cells = len(classes.origin)
        kinds = len(classes.first_outcome) - 1
        leaves = len(computed.group)
        room = 1
        while room < leaves:
            room *= BRANCHES
        columns = self.basis.size + self._guides
        with_fields = len(computed.terms.entries) > 0 and not self.model.unbounded
        sums = int(quantities.columns.max(initial=NONE)) + 1
        return Walker(
            now=np.zeros(1, NOW),
            states=np.zeros(size, np.int64),
            tallies=np.zeros(len(self.quantities)),
            changed=np.zeros(size * (PERSISTENT in quantities.form), bool),
            sums=np.zeros(sums),
            change=np.zeros(sums),
            levels=np.ones(self.basis.size),
            cells=np.zeros((cells, 2), np.uint32),
            wide=np.zeros(self._wide, np.uint32),
            members=np.empty((kinds, cells), np.uint32),  # only the pages that are used take up memory
            size=np.zeros(kinds, np.uint32),
            cumulative=np.zeros(kinds),
            tree=np.zeros((1 + self.tables.guided, 2 * room)),
            stale=np.zeros(leaves + 1, np.uint32),
            is_stale=np.zeros(leaves, bool),
            counters=np.zeros(len(computed.counter_leaf), np.int32),
            fields=np.zeros((size, columns, self.model.d) if with_fields else (0, 0, 0)),
            delta=np.zeros(columns),
            guide=np.zeros(self._guides),
            rule_gain=np.zeros(len(self.model.rules)),
            outcome_gain=np.tile([0.0, 1.0], (len(classes.rule), 1)),
            ceiling=np.zeros(kinds),
        )

    def _sorted_groups(self, terms: list[PlacedTerm], room: int) -> tuple[list[tuple[Group, Tabulated]], list[Group]]:
        """Those that get codes, of which the largest have the first claim on classes, and the rest."""
        coded, uncoded = [], []
        for group in sorted(self.groups, key=lambda group: -len(group.sites)):
            table = None
            if room and not self.model.unbounded:
                with suppress(TooManyValuesError):
                    tabulation = Tabulation(self.lattice, self.model.d, group, terms, self.basis.size, self._guides)
                    table = tabulation.tabulate(room)
            if table is None:
                uncoded.append(group)
            else:
                coded.append((group, table))
                room -= len(table.classes)
        return coded, uncoded

    def _greatest_term(self) -> float:
        extent = np.abs(reach_of(self.basis)).max(axis=0)
        sizes = (np.abs(term.table).max() * np.abs(term.strength).max() * extent[term.column] for term in self.energy)
        return float(max(sizes, default=0.0))

    def _windows(self, cuts: Sequence[float], tight: bool) -> Windows:
        basis = self.basis
        placed = [each for group in self.groups for each in group.placed]
        extent = np.abs(reach_of(basis)).max(axis=0)
        uphill = np.zeros(basis.size)
        for term in self.energy:
            on_a_site = term.sites.size / self.lattice.size
            uphill[term.column] += np.ptp(term.table) * np.abs(term.strength).max() * max(on_a_site, 1.0)
        uphill += np.max([np.zeros(basis.size), *(np.abs(each.force).max(axis=0) for each in placed)], axis=0)
        uphill *= any(each.rule.acceptance for each in placed)
        in_amplitudes = np.any([np.zeros(basis.size), *(each.amplitude.any(axis=0) for each in placed)], axis=0)
        fastest = [float((np.abs(each.amplitude) @ extent).max()) for each in placed]
        attempts = sum(rate * len(each.sites) for rate, each in zip(fastest, placed, strict=True))
        last = self.model.breaks()[-1]
        times = np.unique([*(t for t in cuts if t < last), last])
        swings = swings_of(basis, uphill, in_amplitudes)[1:]
        ends = cut_time(self.model, times, swings, np.inf if self.model.unbounded else attempts / 2)
        return make_windows(basis, ends, np.inf if tight or self.model.unbounded else max(fastest, default=0.0))
