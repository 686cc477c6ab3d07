"""Sums whose mean in equilibrium is known to be zero, which serve as control variates."""

import math

import numpy as np

from hpcstoch.kernels.compiler import kernel
from hpcstoch.montecarlo.kernels.sums import fill_field
from hpcstoch.montecarlo.kernels.tables import Terms


@kernel
def add_surprises(terms: Terms, configurations: np.ndarray, field: np.ndarray, surprises: np.ndarray) -> None:
    """For both columns, Σ over sites of its terms there, less their mean given all other sites.

    Column 0 is ln of the weight. `field` is room of (2, states), and `surprises` is (configurations, 2).
    """
    for index in range(len(configurations)):
        states = configurations[index]
        for site in range(len(states)):
            fill_field(terms, states, site, field)
            own = states[site]
            peak = -math.inf
            for state in range(field.shape[1]):
                peak = max(peak, field[0, state])
            total = 0.0
            of_weight = 0.0
            of_gain = 0.0
            for state in range(field.shape[1]):
                odds = math.exp(field[0, state] - peak) if field[0, state] < peak else 1.0
                total += odds
                of_weight += odds * (field[0, own] - field[0, state])
                of_gain += odds * (field[1, own] - field[1, state])
            surprises[index, 0] += of_weight / total
            surprises[index, 1] += of_gain / total
