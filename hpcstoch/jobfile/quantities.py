"""The [quantities] table, and the names by which observables and events refer to any quantity."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.clusters import TERM_KEYS, read_term
from hpcstoch.jobfile.parameters import listable
from hpcstoch.jobfile.states import labels_of, read_state
from hpcstoch.jobfile.system import Setup
from hpcstoch.jobfile.table import REQUIRED, Table
from hpcstoch.model.drive import ONE, Parameter
from hpcstoch.model.lattice import SITES, Places
from hpcstoch.model.library import reactions
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.quantities import (
    ENERGY,
    MAGNETIZATION,
    AllIn,
    Count,
    Integral,
    LargestCluster,
    ModelSum,
    Persistent,
    Pin,
    Quantity,
    StateQuantity,
    Threshold,
    Work,
)
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rule import ACTIVITY, ENTROPY, HEAT
from hpcstoch.operators.jumps import one_way_rule

_BUILT_IN: dict[str, StateQuantity] = {"magnetization": MAGNETIZATION, "energy": ENERGY, "persistent": Persistent()}
_OF_MAGNETIZATION = ("magnetization_at_least", "magnetization_at_most")
_SHORT_SIDE = 64  # cells that stand in for a long uniform lattice's side, where only its rules matter


@dataclass
class Quantities:
    """All that one job can name."""

    system: Setup
    own: dict[str, StateQuantity] = field(default_factory=dict)  # the user's, and the totals of the species

    @classmethod
    def read(cls, table: Table, system: Setup) -> "Quantities":
        quantities = cls(system)
        lattice, species = system.process.lattice, system.process.model.species
        quantities.own |= {name: reactions.total(lattice, len(species), n) for n, name in enumerate(species)}
        for name, entry in table.named_tables().items():
            if name in quantities.names:
                raise InputError(entry.name, "is already the name of a quantity or a count; choose another")
            quantities.own[name] = quantities._read_own(entry)
        return quantities

    @property
    def counts(self) -> tuple[str, ...]:
        own = self.system.process.model.counts
        return ACTIVITY, *own, *(name for name in (HEAT, ENTROPY) if not any(values.is_word(x, name) for x in own))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.own, *self.counts, *_BUILT_IN, "work"]))

    def named(self, table: Table, name: str, given: Any = REQUIRED) -> Quantity:
        """The quantity that a key names, or { integral }. A count may have `sites` beside it."""
        key = table.key(name)
        given = table.take(name) if given is REQUIRED else given
        if isinstance(given, dict):
            inner = Table(key, given)
            inner.allow("integral")
            return self.integral(inner)
        word = given if given in self.names else values.choice(key, given, self.names)
        if word in self.own:
            return self.own[word]
        if word in self.counts:
            return self._count(table, name, word)
        if word in ("work", "energy") and not self.system.process.model.energy:
            raise InputError(key, f"the {word} needs a model with an energy")
        return Work() if word == "work" else _BUILT_IN[word]

    def count(self, table: Table, default: Any = REQUIRED) -> Count:
        """From the keys `count` and `sites`."""
        if (word := table.take("count", default)) not in self.counts:
            word = table.get("count", values.choice, self.counts)
        return self._count(table, "count", word)

    def integral(self, table: Table) -> Integral:
        """From the key `integral`: the name of a sum over places, or such a sum."""
        if isinstance(table.take("integral"), dict):
            return self.integral_of(table.key("integral"), self._read_own(table.table("integral")))
        return self.integral_of(table.key("integral"), self.named(table, "integral"))

    def integral_of(self, key: str, integrand: Quantity) -> Integral:
        if not isinstance(integrand, LocalSum | ModelSum):
            raise InputError(key, "only a sum over places, such as the magnetization, can be integrated over time")
        return Integral(self.system.process.model.local_sum(integrand) or integrand if integrand != ENERGY else ENERGY)

    def event(self, table: Table) -> Pin | AllIn | Threshold:
        sites = self.system.sites
        table.allow(*sites.keys, "state", "all", "of", "sites", "at_least", "at_most", *_OF_MAGNETIZATION)
        if table.given.keys() & {"of", "at_least", "at_most"}:
            table.allow("of", "sites", side := table.one_of("at_least", "at_most"))
            quantity = self.named(table, "of")
            self.check_sites(table, quantity)
            return Threshold(quantity, table.get(side, values.number), side == "at_least")
        if table.given.keys() <= {*sites.keys, "state"} and table.given:
            return self.pin(table)
        table.allow(form := table.one_of("site", "all", "of", *_OF_MAGNETIZATION))
        if form == "all":
            return AllIn(read_state(table, form, labels_of(self.system.process.model)))
        return Threshold(MAGNETIZATION, table.get(form, values.number), form == _OF_MAGNETIZATION[0])

    def pin(self, table: Table) -> Pin:
        table.allow(*self.system.sites.keys, "state")
        return Pin(self.system.sites.one(table), read_state(table, "state", labels_of(self.system.process.model)))

    def check_sites(self, table: Table, *quantities: Quantity) -> None:
        if "sites" in table and not any(isinstance(quantity, Count) for quantity in quantities):
            raise InputError(table.key("sites"), "is for a count; a sum over places takes `at` or `weights`")

    def _count(self, table: Table, name: str, word: str) -> Count:
        model = self.system.process.model
        count = Count(word, self.system.sites.several(table, "sites") if "sites" in table else None)
        if word == HEAT and word not in model.counts and not model.energy:
            raise InputError(table.key(name), "the heat needs a model with an energy")
        if word == ENTROPY and word not in model.counts:
            self._check_reversible(table.key(name), count)
        return count

    def _check_reversible(self, key: str, count: Count) -> None:
        lattice, model = self.system.process.lattice, self.system.process.model
        if model.freezes and any(rule.acceptance and (model.energy or rule.force) for rule in model.rules):
            raise InputError(key, "at zero temperature the thermal dynamics has no way back, and so no entropy")
        if model.balanced:
            return
        if model.uniform and lattice.cell is not None and (lattice.infinite or lattice.size > limits.LISTED_PLACES):
            lattice = lattice.resized([min(side, _SHORT_SIDE) for side in lattice.shape] or [_SHORT_SIDE])
            count = Count(count.name)
        if rule := one_way_rule(lattice, model, count):
            raise InputError(key, f"{rule} has no way back, so its entropy would be infinite")

    def _read_own(self, table: Table) -> StateQuantity:
        lattice, model = self.system.process.lattice, self.system.process.model
        if model.species:
            return self._read_molecules(table)
        table.allow("largest_cluster", "weights", *TERM_KEYS)
        if "largest_cluster" in table:
            table.allow("largest_cluster")
            if lattice.infinite:
                raise InputError(table.key("largest_cluster"), "needs a finite lattice")
            return LargestCluster(read_state(table, "largest_cluster", model.states))
        entries, places = read_term(table, lattice, model.states, model.values)
        return LocalSum((Term(entries, self._read_weights(table, places), places),))

    def _read_molecules(self, table: Table) -> LocalSum:
        """Σ weight·table[n] over the sites of one species; by default the table is n itself."""
        table.allow("species", "table", "weights")
        sites = self.system.sites
        places = reactions.sites_of(self.system.process.lattice, len(sites.species), sites.one_species(table))
        key, given = table.key("table"), table.get("table", values.listed, default=[0, 1])
        if len(given) < 2:
            raise InputError(key, "needs the values for 0 and 1 molecules at least; it goes on in a straight line")
        entries = np.array([values.number(key, entry) for entry in given])
        return LocalSum((Term(entries, self._read_weights(table, SITES), places),))

    def _read_weights(self, table: Table, places: Places) -> Parameter:
        if "weights" not in table:
            return ONE
        key, lattice = table.key("weights"), self.system.parameters.lattice
        if not values.is_word(table.take("weights"), "staggered"):
            return Parameter.constant(replace(self.system.parameters).numbers(table, "weights", places, key, 1))
        listable(key, places, lattice)
        if (halves := lattice.halves()) is None:
            raise InputError(key, '"staggered" needs a bipartite lattice, but this one has a loop of odd length')
        return Parameter.constant(halves[places.on(lattice)[:, 0]])
