"""Configurations from which to run the process, in the hope that it stays near one of them."""

import math
from dataclasses import replace

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.model import COLDEST, Model
from hpcstoch.model.pieces import depths_of, ranks_of
from hpcstoch.model.process import Process
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.phases.phase import overlap_with
from hpcstoch.phases.stepwise import Steps
from hpcstoch.phases.typical import Typical
from hpcstoch.phases.walks import Walks

# The strengths of the pull and how long each lasts. The first lets paths find a way round constraints.
PULLS = ((2.0, 8.0), (8.0, 0.1))
_PULL_UPDATES = 8
_LEAST_PULL_ATTEMPTS = 2000
_GROWTHS = (4, 64)  # jumps for each molecule that typical paths have, by which numbers are pushed up
_MOST_PUSHES = 10**6
_MOST_SPECIES = 12


def marginals_of(states: np.ndarray, d: int) -> np.ndarray:
    """From (…, sites) to (sites, d)."""
    readings = states.reshape(-1, states.shape[-1])
    return np.stack([np.count_nonzero(readings == state, axis=0) for state in range(d)], axis=1) / len(readings)


def propose(walks: Walks, typical: Typical) -> Steps[np.ndarray]:
    """Crystals, and each site in its rarest and in its commonest state, as nearly as the rules can reach them."""
    process = typical.process
    model = process.model
    if model.unbounded:
        return (yield from _pushed(walks, typical))
    crystals = typical.crystals
    marginals = marginals_of(typical.states[:, len(typical.times) // 2 :], model.d)
    marginals += walks.random.random(marginals.shape) * 1e-9  # ties must not go by the names of the states
    targets = _distinct([*crystals, marginals.argmin(axis=1), marginals.argmax(axis=1)])
    if model.mixes_freely and not model.freezes:
        return targets
    if len(crystals) > 1:  # where something is conserved, two crystals coexist
        pieces = typical.pieces
        near = 2 * ranks_of(pieces, depths_of(typical.graph, pieces)) < np.bincount(pieces)[pieces]
        targets = np.vstack(
            [targets, np.where(near, crystals[0], crystals[1]), np.where(near, crystals[1], crystals[0])]
        )
    return (yield from pulled(walks, process, typical.starts, targets))


def pulled(
    walks: Walks,
    process: Process,
    starts: np.ndarray,
    targets: np.ndarray,
    pulls: tuple[tuple[float, float], ...] = PULLS,
) -> Steps[np.ndarray]:
    """Starts, drawn towards each target by the rules' own jumps. Whatever those conserve is then kept."""
    lattice = process.lattice
    model = process.model
    guides = [overlap_with(target, model.d) for target in targets]
    dynamics = Dynamics(lattice, _without_barriers(model), guides=guides, most_classes=0)
    most_attempts = max(_PULL_UPDATES * lattice.size, _LEAST_PULL_ATTEMPTS)
    reached = []
    for index, direction in enumerate(np.eye(len(targets))):
        states = starts[[index % len(starts)]]
        for strength, time in pulls:
            guide = strength * direction
            states = (yield from walks.run(dynamics, states, [time], guide=guide, most_attempts=most_attempts)).states[
                0
            ]
        reached.append(states[0])
    return _distinct(reached)


def _pushed(walks: Walks, typical: Typical) -> Steps[np.ndarray]:
    """For occupation numbers: none at all, many of all species, and many of one species and few of the others."""
    lattice = typical.process.lattice
    model = typical.process.model
    count = min(len(model.species), _MOST_SPECIES) or 1
    group = np.arange(lattice.size) % max(len(model.species), 1) % count
    guides = [LocalSum.of_sites(np.outer(group == species, [0.0, 1.0])) for species in range(count)]
    dynamics = Dynamics(lattice, _without_barriers(model), guides=guides)
    molecules = typical.states.sum(axis=2).mean() + lattice.size
    alone = 2 * np.eye(count) - 1
    reached = []
    for direction in np.unique([*alone, *-alone, np.ones(count), -np.ones(count)], axis=0):
        for growth in _GROWTHS:
            leg = {"guide": PULLS[-1][0] * direction, "most_attempts": int(min(growth * molecules, _MOST_PUSHES))}
            reached.append((yield from walks.run(dynamics, typical.starts[:1], [math.inf], **leg)).states[0, 0])
    return _distinct(reached)


def _distinct(configurations: list[np.ndarray]) -> np.ndarray:
    """In their order, so that a phase is described by a crystal if one leads to it."""
    return np.array(list({states.tobytes(): states for states in configurations}.values()))


def _without_barriers(model: Model) -> Model:
    """Every jump that is possible at some time, at the rate 1. At a constant zero temperature, none goes uphill."""
    frozen = model.beta_range()[0] > COLDEST / 2
    rules = []
    for rule in model.rules:
        rule = replace(rule, rate=Parameter.constant(rule.rate.bounds()[1] > 0))
        rules.append(rule if frozen else replace(rule, acceptance=None, force=None))
    if frozen:
        return replace(model, rules=tuple(rules)).held(float(model.breaks()[-1]))
    return replace(model, rules=tuple(rules), energy=LocalSum(), beta=1.0, period=None)
