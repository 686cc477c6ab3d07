"""The growth of the weight of a path that never jumps. With constant rates it bounds θ from below."""

import numpy as np

from hpcstoch.model.quantities import Count, Integral
from hpcstoch.montecarlo.guided import collective, equations
from hpcstoch.montecarlo.guided.kernels.learning import examine
from hpcstoch.montecarlo.guided.layout import Layout
from hpcstoch.operators.jumps import fixed_increments
from hpcstoch.phases.graph import acting, coupled_places, graph_of, pieces_of


def growth_at_rest(layout: Layout, configuration: np.ndarray, random: np.random.Generator) -> float:
    """Over one cycle. The pieces of the lattice that the tilt leaves out need not rest."""
    target = layout.target
    paths = layout.paths(configuration[None])
    no_moves = equations.flips(layout, paths.states, 0, random)
    must_rest = _tilted_pieces(layout)[layout.spots.sites[:, 0]]
    rates = np.zeros((1, len(must_rest), layout.spots.slots))
    growths = []
    for time in collective.survey_times(layout):
        unguided = layout.engine(np.zeros(layout.features.size), (time, time), share=0.0)
        examine(unguided, paths, no_moves, rates, np.zeros(0))
        integrand = target.integrand.values(layout.process.lattice, paths.states, time)
        growths.append(-target.s * integrand - rates[0, must_rest].sum())
    return float(np.mean(growths))


def _tilted_pieces(layout: Layout) -> np.ndarray:
    """For each site, whether the tilt counts anything in its piece."""
    lattice = layout.process.lattice
    counted = _counted_places(layout)
    pieces = pieces_of(graph_of(lattice.size, [*coupled_places(lattice, layout.model), *counted]))
    return np.isin(pieces, [piece for sites in counted for piece in pieces[sites[:, 0]]])


def _counted_places(layout: Layout) -> list[np.ndarray]:
    """Arrays (places, width) of sites. Of the work and the heat, any site may have a part."""
    lattice = layout.process.lattice
    quantity = layout.target.quantity
    if isinstance(quantity, Integral):
        counting = [(term.places, term.strength) for term in layout.target.integrand]
    elif isinstance(quantity, Count) and quantity.sites:
        return [np.array(quantity.sites)[:, None]]
    elif isinstance(quantity, Count) and fixed_increments(layout.model, quantity) is not None:
        counting = [(rule.places, rule.rate) for rule in layout.model.rules if rule.increment(quantity.name)]
    else:
        return [np.arange(lattice.size)[:, None]]
    return [acting(parameter, places.on(lattice)) for places, parameter in counting]
