"""A lower bound on θ(s): the growth of the weight of a path that rests in a configuration that it can reach."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Integral
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.phases.graph import coupled_places, graph_of, pieces_of
from hpcstoch.phases.landscapes import MOST_ENTRIES, escape_rate
from hpcstoch.phases.stepwise import Steps, StepwiseUnit
from hpcstoch.planning.protocol import Arrays, Rounds

_LAST_PULL = (8.0, 1000.0)  # long enough for particles to diffuse, though the attempts are limited
_SECONDS_PER_SITE = 2e-5
_BYTES_PER_SITE = 4000


def least_growth(process: Process, weight: PathWeight, targets: np.ndarray, seed: int) -> Rounds[float]:
    """Of a process whose rates are constant, from configurations as near to the targets as its rules lead."""
    model = process.model
    tabulated = all((model.d + 1) ** rule.places.width <= MOST_ENTRIES for rule in model.rules)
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
        reached = yield from pulled(Walks(stream), self.process, drawn, self.targets, (*PULLS, _LAST_PULL))
        return {"growth": np.array(_growth_at_rest(self.process, self.weight, reached))}


def _growth_at_rest(process: Process, weight: PathWeight, configurations: np.ndarray) -> float:
    """Each piece of the lattice rests in its best configuration. One that an integral leaves out need not rest."""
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
    tilted = np.unique(pieces[np.concatenate([sites[:, 0] for sites in seen])]) if seen else slice(None)
    return float(-losses.min(axis=0)[tilted].sum())


def _most_escape_rate(process: Process) -> LocalSum:
    """With each acceptance and each constraint at its greatest."""
    rules = []
    for rule in process.model.rules:
        greatest = math.prod(max(constraint.factors) for constraint in rule.neighbours)
        rules.append(replace(rule, rate=rule.rate.scaled(greatest), neighbours=()))
    return escape_rate(replace(process, model=replace(process.model, rules=tuple(rules))), 0.0)
