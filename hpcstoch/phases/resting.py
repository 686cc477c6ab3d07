"""A lower bound on θ(s): the growth of the weight of paths that rest in a configuration, or come back to it."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Integral
from hpcstoch.montecarlo.pace import update_time
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.phases.graph import coupled_places, graph_of, pieces_of
from hpcstoch.phases.landscapes import escape_rate, fits_a_table
from hpcstoch.phases.stepwise import Steps, StepwiseUnit
from hpcstoch.planning.protocol import Arrays, Rounds

if TYPE_CHECKING:  # a plan imports no kernels
    from hpcstoch.phases.walks import Walks

_LAST_PULL = (8.0, 1000.0)  # long enough for particles to diffuse, though the attempts are limited
_RETURN_UPDATES = 32  # of the lattice: with fewer, ending in the very same configuration costs much; with more, few do
_RETURN_ATTEMPTS = 200_000  # from each configuration; on a large lattice no path would come back
_MOST_RETURNS = 256
_ERRORS = 4.0  # by which the sampled bound is lowered
_SECONDS_PER_SITE = 2e-5
_BYTES_PER_SITE = 4000


def least_growth(process: Process, weight: PathWeight, targets: np.ndarray, seed: int) -> Rounds[float]:
    """Of a process whose rates are constant, from configurations as near to the targets as its rules lead."""
    model = process.model
    tabulated = all(fits_a_table(rule, model.d) for rule in model.rules)
    if not (len(targets) and tabulated):
        return -math.inf
    (result,) = yield [RestingGrowth(process, weight, targets, seed)]
    return float(result["growth"])


@dataclass(frozen=True, eq=False)
class RestingGrowth(StepwiseUnit):
    process: Process
    weight: PathWeight
    targets: np.ndarray
    seed: int

    label = "bound on the growth of the weights"

    @property
    def cost(self) -> float:
        return 0.05 + _SECONDS_PER_SITE * self.process.lattice.size

    @property
    def memory(self) -> int:
        return (64 << 20) + _BYTES_PER_SITE * self.process.lattice.size

    def steps(self) -> Steps[Arrays]:
        from hpcstoch.montecarlo.starts.draws import make_starts
        from hpcstoch.phases.proposals import PULLS, pulled
        from hpcstoch.phases.walks import Walks

        starts = make_starts(self.process, self.seed)
        while not starts.prepare():
            yield
        stream = new_stream(self.seed, self.process, self.label)
        drawn = starts.draw(len(self.targets), stream, starts.begin(stream))
        walks = Walks(stream)
        reached = yield from pulled(walks, self.process, drawn, self.targets, (*PULLS, _LAST_PULL))
        growth, tilted_sites = _growth_at_rest(self.process, self.weight, reached)
        for states in reached:
            growth = max(growth, (yield from self._growth_on_return(walks, states, tilted_sites)))
        return {"growth": np.array(growth)}

    def _growth_on_return(self, walks: "Walks", states: np.ndarray, tilted_sites: np.ndarray) -> Steps[float]:
        """The mean weight of the paths that end where they began is at most e^{θt}."""
        from hpcstoch.montecarlo.walker.dynamics import Dynamics

        process = self.process
        count = min(_MOST_RETURNS, _RETURN_ATTEMPTS // (_RETURN_UPDATES * process.lattice.size))
        if count < _ERRORS**2 or self.weight.quantity is None:
            return -math.inf
        time = _RETURN_UPDATES * update_time(process)
        dynamics = Dynamics(process.lattice, process.model, (self.weight.quantity,))
        paths = yield from walks.run(dynamics, np.tile(states, (count, 1)), [time])
        returned = (paths.states[:, 0] == states)[:, tilted_sites].all(axis=1)
        if not returned.any():
            return -math.inf
        logs = np.where(returned, -self.weight.s.real * paths.values[:, 0, 0], -np.inf)
        weights = np.exp(logs - logs.max())
        least = weights.mean() - _ERRORS * math.sqrt((weights.var() + 1 / count) / count)
        return float(logs.max() + math.log(least)) / time if least > 0 else -math.inf


def _growth_at_rest(process: Process, weight: PathWeight, configurations: np.ndarray) -> tuple[float, np.ndarray]:
    """Each piece of the lattice rests in its best configuration.

    One that an integral leaves out need not rest. The sites of the others are returned too.
    """
    lattice = process.lattice
    model = process.model
    integrated = model.local_sum(weight.quantity.of) if isinstance(weight.quantity, Integral) else None
    tilt = (integrated or LocalSum()).mapped(lambda strength: strength.scaled(weight.s.real))
    seen = [term.places.on(lattice) for term in tilt]
    seen = [sites[np.broadcast_to(term.strength(0.0) != 0, len(sites))] for term, sites in zip(tilt, seen, strict=True)]
    pieces = pieces_of(graph_of(lattice.size, [*coupled_places(lattice, model), *seen]))
    losses = np.zeros((len(configurations), pieces.max() + 1))
    for term in tilt + _most_escape_rate(process):
        sites = term.places.on(lattice)
        for loss, states in zip(losses, configurations, strict=True):
            values = term.strength(0.0) * term.tabulated(model.d)[tuple(states[sites].T)]
            loss += np.bincount(pieces[sites[:, 0]], values, len(loss))
    tilted = np.unique(pieces[np.concatenate([sites[:, 0] for sites in seen])] if seen else pieces)
    return float(-losses.min(axis=0)[tilted].sum()), np.isin(pieces, tilted)


def _most_escape_rate(process: Process) -> LocalSum:
    """With each acceptance and each constraint at its greatest."""
    rules = []
    for rule in process.model.rules:
        greatest = math.prod(max(constraint.factors) for constraint in rule.neighbours)
        rules.append(replace(rule, rate=rule.rate.scaled(greatest), neighbours=()))
    return escape_rate(replace(process, model=replace(process.model, rules=tuple(rules))), 0.0)
