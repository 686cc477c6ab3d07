"""TEBD's gradient by the knots of a drive, against the value alone."""

import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import fastest, report
from hpcstoch.model.drive import Curve, Knots, Parameter
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.library.spins import ising
from hpcstoch.model.process import Gibbs, Process
from hpcstoch.model.quantities import Work
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays, complete
from hpcstoch.tensor.tebd.frame import Frame
from hpcstoch.tensor.tebd.grid import fixed_grid
from hpcstoch.tensor.tebd.kept import KEPT
from hpcstoch.tensor.tebd.unit import TebdEvolution


def gradient(knots: int = 50, tau: float = 10.0) -> None:
    """One run for ln⟨e^{−2βW}⟩ of a reversal of 200 spins, with and without its gradient; each makes its own frame."""
    times = np.linspace(0, tau, knots).tolist()
    curve = Curve.table(times, np.linspace(-1, 1, knots).tolist(), tau)
    varied = Knots(curve, tuple(Curve.table(times, unit, tau) for unit in np.eye(knots).tolist()))
    process = Process(Lattice.chain(200), ising(Parameter.constant(1.0), Parameter.driven(0, 1, curve)), Gibbs())
    tilt, grid = PathWeight(Work(), 2.0), fixed_grid(process, (tau,), tau / (4 * (knots - 1)))

    def run(chi: int, wanted: PathWeight) -> Arrays:
        KEPT.clear()
        return complete(TebdEvolution(Evolution(process, wanted, (tau,), (Probe(),)), grid, chi, Frame(tilt, Probe())))

    for chi in (4, 8, 16, 32):
        runs = partial(run, chi, tilt), partial(run, chi, replace(tilt, knots=(varied,)))
        value, both = fastest(*runs, repeats=3 if chi < 32 else 1)
        tracemalloc.start()
        runs[1]()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        name = f"gradient by {knots} knots, N = 200, chi = {chi}"
        report(f"{name}: time / the value's", both / value, f"{both:.2f} s, {grid.steps} steps", at_most=4)
        report(f"{name}: GB", peak / 1e9, at_most=1)


if __name__ == "__main__":
    with threadpool_limits(1):
        gradient()
