"""The guided start P₀ψ.

Starts are drawn from the nearest model that adds only tables on sites and edges, the *base*, and annealed the rest of
the way. The base's partition function over that of P₀ comes from a closed form, from transfer sums, from TRG or from
thermodynamic integration. Where none can give it cheaply, the base is P₀ itself, and the annealing is longer.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from hpcstoch.equilibrium.transfer import GibbsSums
from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.quantities import Combination, Expectation
from hpcstoch.equilibrium.trg.refinement import Refinement
from hpcstoch.model.drive import Parameter
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.model import Model
from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.montecarlo.guided.integration import integrated
from hpcstoch.planning.protocol import Arrays, Rounds

_MOST_TRANSFER_SECONDS = 4.0
_MOST_DISORDERED_SITES = 2**14  # for TRG, which then has a tensor for each
_MOST_LEG_STATES = 16
_UNIFORM_CHI = 48  # beyond these two, TRG costs more than the annealing that it spares
_DISORDERED_CHI = 16
_AIM = 0.25  # TRG's share of the tolerance
_SAMPLED_AIM = 0.6  # and that of the integration, whose cost is like that of the paths
SECONDS_PER_SWEPT_SITE = 1.5e-8
_FEWEST_PATHS = 700  # of a sum, with its pilots
_LEAST_SPARED_SECONDS = 6.0  # twice what the first round of an integration takes
_NEEDED_SECONDS = 30.0  # that an integration may take where annealing is no way out,
_NEEDED_HALVINGS = 12  # and how finely it may look at a change of phase
_MOST_SHARE = 0.7  # with more, too little is left for the paths


def base_of(process: Process, sites: np.ndarray, edges: np.ndarray) -> Process:
    """A process whose start is that of this one, with these tables added to its logarithm."""
    start = process.start
    if isinstance(start, Product):
        with np.errstate(divide="ignore"):
            logs = np.log(start.probabilities) + sites
        return replace(
            process, start=replace(start, probabilities=np.exp(logs - logsumexp(logs, axis=1, keepdims=True)))
        )
    energy = process.start_energy()
    if energy.on_sites_and_edges:
        own_sites, own_edges = energy.pair_tables(process.model.d, 0.0)
        energy = _pair_sum(own_sites - sites, own_edges - edges)
    else:
        energy += _pair_sum(-sites, -edges)
    model = Model(process.model.states, process.model.values, energy=energy)
    return Process(process.lattice, model, Gibbs(numbers=start.numbers))


def _pair_sum(sites: np.ndarray, edges: np.ndarray) -> LocalSum:
    terms = []
    for tables in (sites, edges):
        if len(tables) == 1:
            terms.append(Term.of(tables[0]))
            continue
        for unit, column in zip(np.eye(tables[0].size), tables.reshape(len(tables), -1).T, strict=True):
            terms.append(Term.of(unit.reshape(tables[0].shape), Parameter.constant(column)))
    return LocalSum(tuple(terms))


def log_ratio(
    process: Process, learned: Arrays, tolerance: float, seed: int, needed: bool = False
) -> Rounds[tuple[float, float] | None]:
    """ln(Z of the learned base/Z of P₀) with its error, or None where only annealing will do.

    It is `needed` if annealing has failed, and is then worth more work.
    """
    sites = learned["sites"]
    edges = learned["edges"]
    if not (sites.any() or edges.any()):
        return 0.0, 0.0
    if process.start.numbers is not None:
        return None
    if isinstance(process.start, Product):
        logs = logsumexp(sites + 0 * process.start.probabilities, axis=1, b=process.start.probabilities)
        return float(logs.mean() * process.lattice.size), 0.0
    both = [base_of(process, sites, edges), base_of(process, 0 * sites[:1], 0 * edges[:1])]
    sums = [GibbsSums(each, ()) for each in both]
    if all(each.refusal is None and each.cost <= _MOST_TRANSFER_SECONDS for each in sums):
        base, plain = yield sums
        return float(base["log_z0"] - plain["log_z0"]), float(base["log_z_error"] + plain["log_z_error"])
    found = yield from _by_trg(both, tolerance)
    return found or (yield from _by_integration(process, learned, tolerance, seed, needed))


def _by_integration(
    process: Process, learned: Arrays, tolerance: float, seed: int, needed: bool
) -> Rounds[tuple[float, float] | None]:
    """Unless it is needed, only if it takes less time than the annealing that it spares."""
    sites = learned["sites"]
    edges = learned["edges"]
    paths = max(_FEWEST_PATHS, tolerance**-2)
    spared = paths * np.ptp(learned["sweeps"]) * process.lattice.size * SECONDS_PER_SWEPT_SITE
    if spared < _LEAST_SPARED_SECONDS and not needed:
        return None
    limits = (max(spared, _NEEDED_SECONDS), _NEEDED_HALVINGS) if needed else (spared, 0)

    def on_the_way(share: float) -> Process:
        return base_of(process, share * sites, share * edges)

    return (yield from integrated(on_the_way, _pair_sum(sites, edges), seed, _SAMPLED_AIM * tolerance, *limits))


def _by_trg(both: list[Process], tolerance: float) -> Rounds[tuple[float, float] | None]:
    lattice = both[0].lattice
    uniform = both[0].uniform
    if lattice.axes != 2 or not both[0].model.energy.on_sites_and_edges:
        return None
    if not uniform and lattice.size > _MOST_DISORDERED_SITES:
        return None
    ensembles = [Ensemble.of(each, 0.0) for each in both]
    if max(ensembles[0].leg_states) > _MOST_LEG_STATES:
        return None
    combination = Combination(tuple(map(Expectation, ensembles)), lambda base, plain: base - plain)
    refinement = Refinement([combination], None)
    yield from refinement.climb(_AIM * tolerance, _UNIFORM_CHI if uniform else _DISORDERED_CHI)
    found = refinement.finding(combination)
    return None if found.failure or not found.error <= _MOST_SHARE * tolerance else (found.value, found.error)
