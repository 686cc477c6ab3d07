"""Long chains that have no time to leave their Gibbs start, or no cause, and whose sums so need no evolution."""

from dataclasses import dataclass, replace
from decimal import MAX_PREC, Context, Decimal

import numpy as np

from hpcstoch.equilibrium.chain import Tables, UniformChain
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Gibbs, Process
from hpcstoch.model.quantities import Work
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.observables.formula import Estimate, Source, unrefined
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays, Rounds, Slice, Unit
from hpcstoch.tensor.tebd.long_chain import LONG, is_a_mean, is_single_row
from hpcstoch.tensor.tebd.runs import Runs

_ROUNDING = 1e-15  # of the tables that go in, and of the doubles that come out
_STEEPEST = 1e3  # beyond this β × coupling no wall has any weight, and so its rounding has no effect


def at_rest(runs: Runs) -> bool:
    """Whether `from_transfer_sums` serves. Short chains are left to the evolution, which is exact for them too."""
    process, lattice, model = runs.process, runs.process.lattice, runs.process.model
    if not is_single_row(lattice) or not (lattice.infinite or lattice.size >= LONG):
        return False
    if not (process.uniform and isinstance(process.start, Gibbs) and model.energy.on_sites_and_edges):
        return False
    if lattice.infinite and not is_a_mean(runs.formula):
        return False
    stays = runs.times[-1] == 0 or (process.starts_in_equilibrium and not model.curves and model.balanced)
    return stays and all(_is_of_pairs(process, source) for source in runs.sources)


def _is_of_pairs(process: Process, source: Source) -> bool:
    """Whether the sum's weight is a product over sites and edges, and it asks for no more than a variance."""
    tilt, probe = source.tilt, source.probe
    summed = process.model.local_sum(probe.of)
    if summed is None or not (summed.uniform and summed.on_sites_and_edges):
        return False
    of_work = isinstance(tilt.quantity, Work) and tilt == PathWeight(tilt.quantity, tilt.s.real)
    simple = not (probe.marginals or probe.factors or probe.a.imag or probe.moments > 2)
    return simple and (of_work or tilt == PathWeight())


def from_transfer_sums(runs: Runs, tolerance: float) -> Rounds[Estimate]:
    sources = runs.sources
    probes = {one.tilt: tuple(dict.fromkeys(s.probe for s in sources if s.tilt == one.tilt)) for one in sources}
    evolutions = [Evolution(runs.process, source.tilt, runs.times, probes[source.tilt]) for source in sources]
    results = yield list(map(RestingChain, evolutions))
    return unrefined(runs.formula, runs.formula.evaluate(sources, evolutions, results), tolerance, "from transfer sums")


@dataclass(frozen=True, eq=False)
class RestingChain(Unit):
    """The readings of the start, at every time. On the infinite chain, those of a probe without pins are per site."""

    evolution: Evolution

    @property
    def label(self) -> str:
        return "transfer sums of a chain in equilibrium"

    @property
    def cost(self) -> float:
        return 0.01 * len(self.evolution.probes)

    @property
    def memory(self) -> int:
        return 2**24

    def advance(self, state: Arrays | None) -> Slice:
        process, probes = self.evolution.process, self.evolution.probes
        start = self._tables(process.start_energy(), -1.0)
        untilted = UniformChain(process.lattice, [start])
        log_z = untilted.total()[0]
        chains = {kind: self._chain(start, kind) for kind in {replace(probe, pins=()) for probe in probes}}
        rows = []
        for probe in probes:
            chain = chains[replace(probe, pins=())]
            log, mean, variance = chain.total(probe.pins)
            if not process.lattice.infinite:
                rows.append([Context(MAX_PREC).subtract(log, log_z), mean, variance])
            elif probe.pins:  # its variance has too few digits, and only sets the rounding
                rows.append([Context(MAX_PREC).subtract(log, log_z), mean, Decimal(1)])
            else:
                rows.append([log / chain.size - log_z / untilted.size, mean / chain.size, Decimal(1)])
        logs, means, variances = np.tile(np.array(rows, float).T[:, None], (1, len(self.evolution.times), 1))
        errors = _ROUNDING * (1 + np.nan_to_num(np.abs(logs), posinf=0.0)) * (1 + min(np.ptp(start[1]), _STEEPEST))
        return Slice({"log_sum": logs + 0j, "log_error": errors, "mean": means, "variance": variances}, finished=True)

    def _chain(self, start: Tables, probe: Probe) -> UniformChain:
        """A work is that of the jump at t = 0, since a chain that rests for longer is not driven."""
        model, tilt = self.evolution.process.model, self.evolution.tilt
        measured = model.local_sum(probe.of)
        assert measured is not None
        weights = [start, self._tables(measured, probe.a.real)]
        if isinstance(tilt.quantity, Work):
            for sign, before in ((-1, False), (1, True)):
                beta = model.betas(0.0, before)[0] if tilt.quantity.reduced else 1.0
                weights.append(self._tables(model.energy, sign * tilt.s.real * beta, before))
        lattice = self.evolution.process.lattice
        return UniformChain(lattice, weights, self._tables(measured, 1.0) if probe.moments else None)

    def _tables(self, summed: LocalSum, factor: float, before: bool = False) -> Tables:
        sites, edges = summed.pair_tables(self.evolution.process.model.d, 0.0, before)
        return factor * sites[0], factor * edges[0]
