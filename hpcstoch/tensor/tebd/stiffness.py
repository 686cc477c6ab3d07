"""Whether an evolution has jumps so rare that a cut drops them, though a later weight may make up for their rarity."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.observables.evolution import Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays, Slice, Unit
from hpcstoch.tensor.tebd.circuit import circuit_for
from hpcstoch.tensor.tebd.grid import coarse_grid
from hpcstoch.tensor.tebd.layout import layout_for

_MOST_RATES = 2**22  # channels times the steps that are looked at


@dataclass(frozen=True, eq=False)
class Stiffness(Unit):
    """Gives `rarest`: the least ratio, in any step, of the slowest tilted rate that is not zero to the fastest."""

    process: Process
    tilt: PathWeight
    probe: Probe
    times: tuple[float, ...]

    label = "rarest jump of an evolution"

    @property
    def cost(self) -> float:
        return 1e-5 * self.process.lattice.size

    @property
    def memory(self) -> int:
        return 64 * _MOST_RATES

    def advance(self, state: Arrays | None) -> Slice:
        process, tilt = self.process, self.tilt
        circuit = circuit_for(process.model, layout_for(process, tilt, [self.probe], self.probe), tilt)
        grid = coarse_grid(process, tilt, self.times[-1:], False)
        looks = min(grid.steps, 1 + _MOST_RATES // max(circuit.generator.channels, 1))
        steps = (np.arange(looks) + 0.5) * grid.steps / max(looks, 1)
        middles = np.interp(steps, np.append(0, np.cumsum(grid.counts)), grid.edges)
        rates, increments = circuit.generator.rates(circuit.levels(middles))
        with np.errstate(all="ignore"):
            rates = rates * np.exp(-tilt.s.real * increments)
            ratios = rates / rates.max(axis=1, keepdims=True, initial=0.0)
        return Slice({"rarest": np.array(ratios[ratios > 0].min(initial=1.0))}, finished=True)
