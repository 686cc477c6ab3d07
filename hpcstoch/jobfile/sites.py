"""Sites by the names that users write: a number, a label, or the coordinates of a cell."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.network import node_name
from hpcstoch.jobfile.series import read_series
from hpcstoch.jobfile.table import Table
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.refusals import InputError


@dataclass(frozen=True)
class SiteNames:
    """Turns the names of the job's lattice into sites of the process, where each species has its own."""

    lattice: Lattice
    species: tuple[str, ...] = ()

    @property
    def keys(self) -> tuple[str, ...]:
        """Those that `one` reads."""
        return ("site", "species") if self.species else ("site",)

    def one(self, table: Table) -> int:
        """From the key `site`, which a single vessel does not need, and `species` if there are several."""
        given = table.take("site", 0) if self.species and self.lattice.size == 1 else table.take("site")
        site = site_number(table.key("site"), given, self.lattice)
        if isinstance(given, float) and not self.lattice.labels:
            table.filled["site"] = site
        return site * len(self.species) + self.one_species(table) if self.species else site

    def one_species(self, table: Table, name: str = "species") -> int:
        given = table.take(name, self.species[0]) if len(self.species) == 1 else table.take(name)
        return species_number(table.key(name), given, self.species)

    def several(self, table: Table, name: str) -> tuple[int, ...]:
        """From a list or a range, with all species there."""
        key, given = table.key(name), table.take(name)
        if self.lattice.infinite:
            raise InputError(key, "needs a finite lattice")
        if isinstance(given, dict):
            given = [values.Generated(site) for site in read_series(table, name)]
        if not values.listed(key, given):
            raise InputError(key, "must name at least one site")
        layers = max(len(self.species), 1)
        sites = sorted({site_number(key, site, self.lattice) for site in given})
        return tuple(site * layers + layer for site in sites for layer in range(layers))


def species_number(key: str, given: Any, species: tuple[str, ...]) -> int:
    if given not in species:
        raise InputError(key, f"unknown species {values.shown(given)}; {values.suggestion(str(given), species)}")
    return species.index(given)


def site_number(key: str, given: Any, lattice: Lattice) -> int:
    """A label if the sites have any; otherwise a number, or the cell along each axis and then the site of the basis."""
    if lattice.labels:
        return _labelled(key, given, lattice)
    if lattice.cell is None or lattice.infinite or not isinstance(given, list):
        return values.integer(key, given, 0, (limits.CHAIN_SITES if lattice.infinite else lattice.size) - 1)
    sides = lattice.shape if lattice.cell.sites == 1 else (*lattice.shape, lattice.cell.sites)
    values.listed(key, given, len(sides), "axis" if lattice.cell.sites == 1 else "axis and then the site of the basis")
    coordinates = [values.integer(key, x, 0, side - 1) for x, side in zip(given, sides, strict=True)]
    return int(np.ravel_multi_index(coordinates, sides))


def _labelled(key: str, given: Any, lattice: Lattice) -> int:
    """A number and its digits as text name the same node, since a file cannot tell them apart."""
    if not isinstance(given, str):
        given = node_name(key, given)
    number = int(given) if isinstance(given, str) and given.isdecimal() and len(given) < 20 else given
    for spelling in (given, str(given), number):
        if spelling in lattice.site_of_label:
            return lattice.site_of_label[spelling]
    hint = values.suggestion(str(given), map(str, lattice.labels[:1000]))
    hint = hint if hint.startswith("did") else f"the first are {values.shown(list(lattice.labels[:5]))}"
    raise InputError(key, f"no node is named {values.shown(given)}; {hint}")
