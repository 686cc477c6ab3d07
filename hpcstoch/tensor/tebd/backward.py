"""A sum from the other end: the probe is evolved back to t = 0, and meets the start there.

A tilt can favour paths that are a relaxation played backwards, as when a cold magnet is made to end in its metastable
phase. Forwards, their weight is still tiny when the cuts must choose what to keep, and no frame is known well enough
to make up for that. Backwards, and times the Boltzmann weight, they are the typical paths of a plain relaxation.
"""

import numpy as np

from hpcstoch.model.process import Process, Stationary
from hpcstoch.observables.evolution import Evolution
from hpcstoch.observables.formula import Source
from hpcstoch.planning.protocol import Arrays
from hpcstoch.tensor.tebd.circuit import work_tilt
from hpcstoch.tensor.tebd.forward import Forward
from hpcstoch.tensor.tebd.frame import EXCLUDED, Frame
from hpcstoch.tensor.tebd.grid import Grid
from hpcstoch.tensor.tebd.start import InitialState

# The βΔE that the couplings ask for a flip within an ordered phase, below which this witness is not worth its cost.
# It is 4βJ on an Ising chain, where forward frames have been seen to lose such paths from 8 on.
_COLD = 4.5


def may_relax_backwards(process: Process, source: Source, time: float) -> bool:
    """Whether a weighted sum needs this evolution as a witness, and can have it."""
    model, tilt, probe = process.model, source.tilt, source.probe
    if not (model.thermal and time and (tilt.s or probe.a)) or model.freezes or isinstance(process.start, Stationary):
        return False
    if tilt.until or tilt.earlier or probe.contradictory:
        return False
    couplings = [term for term in model.energy if term.table.ndim == 2]
    bond = sum(np.ptp(term.table) * np.abs(term.strength.bounds()).max() for term in couplings)
    neighbours = np.bincount(process.lattice.edges.ravel()).max(initial=0)
    return bool(model.beta_range()[1] * bond * neighbours >= _COLD)


def can_be_reversed(sources: tuple[Source, ...], times: tuple[float, ...]) -> bool:
    """Whether this evolution gives all that is asked of these sums."""
    probes = [source.probe for source in sources]
    beyond = any(probe.moments or probe.marginals or probe.a.imag for probe in probes)
    return len(times) == 1 and not beyond and not any(source.tilt.knots for source in sources)


class Backward(Forward):
    """For one time, one probe without moments or marginals, and a start in closed form. `step` counts from the end."""

    def __init__(
        self, evolution: Evolution, grid: Grid, frame: Frame | None, supernodes: bool, origin: InitialState | Arrays
    ) -> None:
        super().__init__(evolution, grid, frame, supernodes, origin)
        if isinstance(origin, InitialState):
            (probe,) = evolution.probes
            self.state = self.turned(self.probe_bands(probe)[0], pairs=not evolution.tilt.s.imag)
            self.state.log_scale += origin.state.log_scale  # the start's normalisation

    def reads_all(self, allowed: int) -> bool:
        steps = self.course.steps
        last = min(self.step + allowed, steps)
        while self.step < last:
            count = self.course.batch_end(0, last - self.step, numbers=1)
            batch = self.course.backward(steps - self.step - count, steps - self.step, self._order)
            self.state.evolve(self.circuit, batch.steps, batch.log_scale)
            self.step += count
        if self.step < steps:
            return False
        circuit, held = self.circuit, self.course.held(1)
        work = circuit.work_band(held.work_levels - circuit.work_levels(0.0, before=True))
        sites, edges = self.evolution.process.start_log_weights()
        start = circuit.line.band(np.where(np.isfinite(sites), sites, EXCLUDED), edges)
        self._read_probe(0, [start + held.frame - work_tilt(self.evolution.tilt) * work], work, None)
        return True
