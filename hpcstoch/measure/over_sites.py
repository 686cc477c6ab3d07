"""A mean over sites written out site by site, for solvers that follow one site in each evolution."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcstoch.generator.symmetry import Symmetry
from hpcstoch.measure.evolution import EACH_SITE
from hpcstoch.measure.formula import Formula, Reading, Source, Value
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Pin, SiteChanges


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


def over_each_site(formula: Formula) -> bool:
    return any(_at_site(source, 0) != source for source in formula.sources)


def written_out(formula: Formula, process: Process) -> Formula:
    """The formula with no `EACH_SITE` left in it. Sites that a symmetry makes alike are followed once."""
    if not over_each_site(formula):
        return formula
    symmetry = Symmetry.of(process)
    if process.lattice.infinite or symmetry.translations:
        return OverSites(formula, [0], np.ones(1))
    _, sites, counts = np.unique(symmetry.site_orbits, return_index=True, return_counts=True)
    return OverSites(formula, sites.tolist(), counts / process.lattice.size)


def _at_site(source: Source, site: int) -> Source:
    tilt, probe = source.tilt, source.probe
    if isinstance(tilt.until, SiteChanges) and tilt.until.site == EACH_SITE:
        tilt = replace(tilt, until=SiteChanges(site))
    if tilt.earlier is not None and tilt.earlier.site == EACH_SITE:
        tilt = replace(tilt, earlier=Pin(site, tilt.earlier.state))
    pins = tuple(Pin(site, pin.state) if pin.site == EACH_SITE else pin for pin in probe.pins)
    return replace(source, tilt=tilt, probe=replace(probe, pins=pins))
