"""A mean over sites written out site by site, for solvers that follow one site in each evolution."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.observables.evolution import EACH_SITE
from hpcstoch.observables.formula import Formula, Reading, Source, Value
from hpcstoch.operators.symmetry import Symmetry


class OverSites(Formula):
    """The weighted mean of a formula that is linear in its sums, with each of some sites in place of `EACH_SITE`."""

    def __init__(self, formula: Formula, sites: Sequence[int], weights: np.ndarray) -> None:
        self._formula, self._weights = formula, weights
        self.at, self.method_limit = formula.at, formula.method_limit
        self.growth = formula.growth if len(sites) == 1 else None
        self.sources = tuple(_at_site(source, site) for site in sites for source in formula.sources)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        each = len(self._formula.sources)
        values = [self._formula(readings[first : first + each]) for first in range(0, len(readings), each)]
        raw, rounding = (np.array([getattr(value, name) for value in values]) for name in ("raw", "rounding"))
        method = np.array([np.broadcast_to(value.method, value.raw.shape) for value in values])
        return Value(*(np.tensordot(self._weights, part, 1) for part in (raw, rounding, method)))


def written_out(formula: Formula, process: Process) -> Formula:
    """The formula with no `EACH_SITE` left in it. Sites that a symmetry makes alike are followed once."""
    if EACH_SITE not in formula.sites:
        return formula
    symmetry = Symmetry.of(process)
    if process.lattice.infinite or symmetry.translations:
        return OverSites(formula, [0], np.ones(1))
    _, sites, counts = np.unique(symmetry.site_orbits, return_index=True, return_counts=True)
    return OverSites(formula, sites.tolist(), counts / process.lattice.size)


def _at_site(source: Source, site: int) -> Source:
    return source.moved(lambda named: site if named == EACH_SITE else named)
