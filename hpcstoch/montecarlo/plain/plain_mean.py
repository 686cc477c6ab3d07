"""A short cut for formulas that turn out to be the plain mean of one number for each row.

A profile reads N·d marginals, and an autocorrelation d² sums. The covariances of all those would cost far more than
the paths. If a formula is linear in them, as a trial shows, each path gives its whole contribution as one feature.
"""

from dataclasses import replace

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import SiteChanges
from hpcstoch.montecarlo.plain.estimator import Estimator, Linearised
from hpcstoch.montecarlo.plain.limits import one_configuration, starts_within
from hpcstoch.montecarlo.plain.moments import PLAIN, Moments
from hpcstoch.montecarlo.plain.of_formula import evaluated, marginal_shapes, reads, trial_numbers
from hpcstoch.montecarlo.plain.sample import Sample
from hpcstoch.montecarlo.plain.sums import PathSums, named_sites
from hpcstoch.observables.formula import Formula, Source

_LINEAR_TO = 1e-11  # the mismatch in the trial that is still rounding


class PlainMean(Estimator):
    """Σ over sources of the share times table[the states at each site or edge], or times a number if `over` is None.

    The marginals are those of one sum, which is then the condition, or of sums that between them hold every path.
    """

    def __init__(
        self, formula: Formula, process: Process, times: tuple[float, ...], tables: dict[Source, np.ndarray], over: str
    ) -> None:
        self._tables, self._over, self._sums = tables, over, PathSums(process, times, list(tables), averaged=True)
        self.result = formula.result  # type: ignore[method-assign, assignment]
        symmetry, pinned = self._sums.symmetry, any(map(named_sites, tables))
        states = over == "edges" or (over == "sites" and (pinned or not symmetry.translations))
        self.wanted = replace(self._sums.wanted, states=self._sums.wanted.states or states)
        self._certain = one_configuration(process, times) | all(starts_within(process, s.tilt.until) for s in tables)
        self._product = _as_product(tables) if over == "sites" and len(tables) > 1 else None
        if not over:
            self._certain = self._certain | np.array([[self._is_decided(t, process.model.d)] for t in times])
            return
        self.conditional = pinned and len(tables) == 1
        self.carriers, self.at = np.full(1 + self.conditional, PLAIN), np.array([formula.at])
        orbits = symmetry.edge_orbits if over == "edges" else symmetry.site_orbits
        self.cell_of = np.arange(len(orbits)) if pinned else orbits
        for site in set().union(*map(named_sites, tables)):
            own = [table[p.state] for source, table in tables.items() for p in source.probe.pins if p.site == site]
            self._certain = self._certain | (self.cell_of == site) & (np.ptp(own) == 0)

    def read(self, sample: Sample, centres: np.ndarray) -> list[np.ndarray]:
        sums = self._sums
        if self._product is not None:  # one convolution in place of one for each state
            (site,), (first, second) = named_sites(next(iter(self._tables))), self._product[:, sums.states(sample)]
            return [sums.products(first, site, second)]
        if not self._over:
            return [np.asarray(sum(sums.share(source, sample) * x for source, x in self._tables.items()))]
        total = sum(sums.at_places(self._over, source, sample, table) for source, table in self._tables.items())
        return [np.asarray(total), *(sums.share(source, sample) for source in self._tables if self.conditional)]

    def linearised(self, moments: Moments, centres: np.ndarray) -> Linearised:
        share = moments.mean[1] if self.conditional else np.ones_like(moments.mean[0])
        value, step = moments.mean[0] / share, np.ptp(np.append(list(self._tables.values()), 0.0))
        gradient = np.array([1 / share, -value / share][: len(self.carriers)])
        return Linearised(value, gradient, step / share, self._certain)

    def _is_decided(self, t: float, d: int) -> bool:
        """Whether at time t the number depends on the state of one site alone, and is the same for each."""
        totals = np.zeros(d)
        for source, coefficient in self._tables.items():
            tilt = source.tilt
            watched = tilt.until and not (t == 0 and isinstance(tilt.until, SiteChanges))
            if watched or (tilt.earlier and t > tilt.since):
                return False
            pins = [*source.probe.pins, *([tilt.earlier] if tilt.earlier and t == tilt.since else [])]
            totals += [coefficient * all(pin.state == state for pin in pins) for state in range(d)]
        return len(set().union(*map(named_sites, self._tables))) == 1 and float(np.ptp(totals)) < _LINEAR_TO


def _as_product(tables: dict[Source, np.ndarray]) -> np.ndarray | None:
    """u and v, if the table of the source that pins state a is u[a]·v."""
    matrix = np.array([tables[source] for source in sorted(tables, key=lambda source: source.probe.pins[0].state)])
    row, column = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
    factors = np.array([matrix[:, column], matrix[row]]) / np.sqrt(abs(matrix[row, column]) or 1.0)
    return factors if np.allclose(np.outer(*factors), matrix, rtol=_LINEAR_TO, atol=0) else None


def as_plain_mean(formula: Formula, process: Process, times: tuple[float, ...]) -> PlainMean | None:
    """None if the formula is not one."""
    sources, count = list(dict.fromkeys(formula.sources)), len(times)
    weighted = any(s.tilt.s or s.tilt.order or s.tilt.knots or s.probe.a or s.probe.moments for s in sources)
    if weighted or formula.logarithmic:
        return None
    trial, shapes = trial_numbers(formula, process, count), marginal_shapes(process)
    sums = np.exp([trial[source, "log_sum"] for source in sources])
    if not any(source.probe.marginals for source in sources):
        alone = ({(s, "log_sum"): np.full(count, 0 if s == one else -np.inf) for s in sources} for one in sources)
        tables, over = [evaluated(formula, count, numbers)[0, 0] for numbers in alone], ""
        linear = np.dot(tables, sums)[:, None]
    elif all(source.probe.marginals for source in sources) and _hold_every_path_or_one_sum(sources, process.model.d):
        over = "sites" if reads(formula, count, trial, sources[0], "sites") else "edges"
        if len(formula.at) != shapes[over][0] or (over == "edges" and named_sites(sources[0])):
            return None
        tables = [len(sources) * _table(formula, count, source, over, shapes) for source in sources]
        terms = [np.tensordot(trial[s, over][0], table, table.ndim) for s, table in zip(sources, tables, strict=True)]
        linear = (sums / sums.sum(axis=0)).T @ np.array(terms)
    else:
        return None
    value = evaluated(formula, count, trial)
    if value.shape != linear.shape or not (np.abs(value - linear) <= _LINEAR_TO * np.abs(tables).max()).all():
        return None
    return PlainMean(formula, process, times, dict(zip(sources, tables, strict=True)), over)


def _hold_every_path_or_one_sum(sources: list[Source], d: int) -> bool:
    """Whether there is one source, or one for each state of a site, with no condition on the past."""
    pins = [pin for source in sources for pin in source.probe.pins]
    if any(source.tilt.until or source.tilt.earlier for source in sources) or any(pin.site < 0 for pin in pins):
        return False
    each_state = len({pin.site for pin in pins}) == 1 and sorted(pin.state for pin in pins) == list(range(d))
    return len(sources) == 1 or (each_state and all(len(source.probe.pins) == 1 for source in sources))


def _table(formula: Formula, times: int, source: Source, over: str, shapes: dict[str, tuple[int, ...]]) -> np.ndarray:
    """The first row's value, if just one entry of this source's marginals is 1 at every place."""
    numbers = {(s, name): np.broadcast_to(0.0, (times, *shapes[name])) for s in formula.sources for name in shapes}
    table = np.zeros(shapes[over][1:])
    for entry in np.ndindex(table.shape):
        unit = np.zeros_like(table)
        unit[entry] = 1
        marginals = np.broadcast_to(unit, (times, *shapes[over]))
        table[entry] = evaluated(formula, times, numbers | {(source, over): marginals})[0, 0]
    return table
