"""Long chains that never leave their Gibbs start, whose sums need no evolution."""

from dataclasses import dataclass, replace
from decimal import MAX_PREC, Context, Decimal

import numpy as np

from hpcstoch.equilibrium.chain import Tables, UniformChain
from hpcstoch.model.process import Gibbs
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.observables.formula import Estimate, unrefined
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays, Rounds, Slice, Unit
from hpcstoch.tensor.tebd.long_chain import LONG
from hpcstoch.tensor.tebd.runs import Runs

_ROUNDING = 1e-15  # of the tables that go in, and of the doubles that come out
_STEEPEST = 1e3  # beyond this β × coupling no wall has any weight, and so its rounding has no effect


def at_rest(runs: Runs) -> bool:
    """Whether `from_transfer_sums` serves. Short chains are left to the evolution, which is exact for them too."""
    process, lattice, model = runs.process, runs.process.lattice, runs.process.model
    if lattice.kind != "chain" or not (lattice.infinite or lattice.size >= LONG):
        return False
    if not process.uniform or not isinstance(process.start, Gibbs):
        return False
    stays = runs.times[-1] == 0 or (process.starts_in_equilibrium and not model.curves and not model.jumps)
    return stays and all(s.tilt == PathWeight() and not (s.probe.marginals or s.probe.a.imag) for s in runs.sources)


def from_transfer_sums(runs: Runs, tolerance: float) -> Rounds[Estimate]:
    sources = runs.sources
    evolution = Evolution(
        runs.process, PathWeight(), runs.times, tuple(dict.fromkeys(source.probe for source in sources))
    )
    (result,) = yield [RestingChain(evolution)]
    value = runs.formula.evaluate(sources, [evolution] * len(sources), [result] * len(sources))
    return unrefined(runs.formula, value, tolerance, "from transfer sums")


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
        edges = process.start_log_weights()[1]
        chains = {kind: self._chain(kind) for kind in {Probe(), *(replace(probe, pins=()) for probe in probes)}}
        log_z, rows = chains[Probe()].total()[0], []
        for probe in probes:
            chain = chains[replace(probe, pins=())]
            log, mean, variance = chain.total(probe.pins)
            per = chain.size if process.lattice.infinite and not probe.pins else 1
            variance = Decimal(per) if process.lattice.infinite else variance  # it only sets the rounding
            rows.append([float(x / per) for x in (Context(MAX_PREC).subtract(log, log_z), mean, variance)])
        logs, means, variances = np.tile(np.transpose(rows)[:, None], (1, len(self.evolution.times), 1))
        errors = _ROUNDING * (1 + np.nan_to_num(np.abs(logs), posinf=0.0)) * (1 + min(np.ptp(edges), _STEEPEST))
        return Slice({"log_sum": logs + 0j, "log_error": errors, "mean": means, "variance": variances}, finished=True)

    def _chain(self, probe: Probe) -> UniformChain:
        process = self.evolution.process
        values, (sites, edges) = np.array(process.model.values), process.start_log_weights()
        measured: Tables = (values, 0 * edges[0])
        if probe.energy:
            energies = process.model.energy_tables(0.0)
            measured = (energies[0][0], energies[1][0])
        weights = [(sites[0], edges[0]), (probe.a.real * values, 0 * edges[0])]
        return UniformChain(process.lattice, weights, measured if probe.moments else None)
