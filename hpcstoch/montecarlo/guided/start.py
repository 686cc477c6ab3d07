"""The guided start P₀ψ.

Starts are drawn from the nearest model of sites and edges, the *base*, and annealed the rest of the way. The base's
partition function over that of P₀ comes from a closed form, from transfer sums or from TRG. Where none can give it, the
base is P₀ itself, and the annealing is longer.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from hpcstoch.equilibrium.transfer import GibbsSums, frontier_width, refusal
from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.quantities import Combination, Expectation
from hpcstoch.equilibrium.trg.refinement import Refinement
from hpcstoch.model.drive import Parameter
from hpcstoch.model.library.rules import thermal_flips
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.model import Model
from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.planning.protocol import Arrays, Rounds

_MOST_TRANSFER_ENTRIES = 2e8  # a few seconds
_MOST_DISORDERED_SITES, _MOST_TRG_STATES = 2**14, 16
_MOST_SWEEPS = 5000
# With less variance a site than this, more sweeps than these cost more time than they save paths.
_NEARLY_RIGHT, _ENOUGH_SWEEPS = 1e-3, 12


def sweeps_for(variance: float, size: int) -> int:
    """Annealing steps for a start whose weights would have this variance without any. Their number divides it."""
    sweeps = max(10 * math.sqrt(variance), 2 * variance)
    if variance < _NEARLY_RIGHT * size:
        sweeps = min(sweeps, max(_ENOUGH_SWEEPS, 3 * math.sqrt(variance)))
    return min(math.ceil(sweeps), _MOST_SWEEPS)


def base_of(process: Process, sites: np.ndarray, edges: np.ndarray) -> Process:
    """A process whose start is that of this one, with these tables added to its logarithm."""
    own_sites, own_edges = process.start_log_weights()
    if isinstance(process.start, Product):
        logs = own_sites + sites
        return replace(process, start=Product(np.exp(logs - logsumexp(logs, axis=1, keepdims=True))))
    terms = []
    for logs in (own_sites + sites, own_edges + edges):
        if len(logs) == 1:
            terms.append(Term.of(-logs[0], Parameter.constant(1.0)))
            continue
        for unit, column in zip(np.eye(logs[0].size), logs.reshape(len(logs), -1).T, strict=True):
            terms.append(Term.of(-unit.reshape(logs[0].shape), Parameter.constant(column)))
    return Process(
        process.lattice,
        Model(process.model.states, process.model.values, thermal_flips(process.model.d), LocalSum(tuple(terms))),
        Gibbs(),
    )


def log_ratio(process: Process, learned: Arrays, tolerance: float) -> Rounds[tuple[float, float] | None]:
    """ln(Z of the learned base/Z of P₀) with its error, or None where only annealing will do."""
    lattice, d, tables = process.lattice, process.model.d, (learned["sites"], learned["edges"])
    if not any(table.any() for table in tables):
        return 0.0, 0.0
    if isinstance(process.start, Product):
        logs = logsumexp(process.start_log_weights()[0] + tables[0], axis=1)
        return float(logs.mean() * lattice.size), 0.0
    both = [base_of(process, *tables), base_of(process, np.zeros((1, d)), np.zeros((1, d, d)))]
    if (
        refusal(lattice, d, uniform=False) is None
        and lattice.size * d ** frontier_width(lattice) <= _MOST_TRANSFER_ENTRIES
    ):
        base, plain = yield [GibbsSums(one, (0.0,)) for one in both]
        return float(base["log_z0"] - plain["log_z0"]), float(base["log_z_error"] + plain["log_z_error"])
    if (
        lattice.kind != "square"
        or d > _MOST_TRG_STATES
        or (not both[0].uniform and lattice.size > _MOST_DISORDERED_SITES)
    ):
        return None
    combination = Combination(
        tuple(Expectation(Ensemble.of(one, 0.0)) for one in both), lambda base, plain: base - plain
    )
    ladder = Refinement([combination], None)
    yield from ladder.climb(tolerance / 4, 48 if both[0].uniform else 16)
    found = ladder.finding(combination)
    return None if found.failure or not found.error <= 0.7 * tolerance else (found.value, found.error)
