"""The growth of the weight of a path that never jumps. With constant rates it bounds θ from below."""

import numpy as np

from hpcstoch.montecarlo.guided import collective, equations
from hpcstoch.montecarlo.guided.kernels.learning import examine
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.operators.concern import concerned_sites


def growth_at_rest(layout: Layout, configuration: np.ndarray, random: np.random.Generator) -> float:
    """Over one cycle. The pieces of the lattice that the tilt leaves out need not rest."""
    target = layout.target
    paths = layout.paths(configuration[None])
    no_moves = equations.flips(layout, paths.states, 0, random)
    must_rest = concerned_sites(layout.process, target.concerns)[layout.spots.sites[:, 0]]
    rates = np.zeros((1, len(must_rest), layout.spots.slots))
    growths = []
    for time in collective.survey_times(layout):
        unguided = layout.engine(np.zeros(layout.features.size), (time, time), share=0.0)
        examine(unguided, paths, no_moves, rates, np.zeros(0))
        integrand = target.integrand.values(layout.process.lattice, paths.states, time)
        growths.append(-target.s * integrand - rates[0, must_rest].sum())
    return float(np.mean(growths))
