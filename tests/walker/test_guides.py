"""A kernel that drives the walker under a guide, and undoes the guide by weights."""

import math

import numpy as np
import pytest

from hpcstoch.kernels.compiler import kernel
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.montecarlo.kernels import walker as walk
from hpcstoch.montecarlo.kernels.reference import by_reference
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from tests.walker.master_equation import MasterEquation
from tests.walker.test_walker import PATHS, assert_means, driven_gas, plaquettes, reactions, stream


@kernel
def guided_paths(all_tables, whole_walker, start, until, stream, ends, log_weights):
    """Returns the greatest mismatch between what a jump was foreseen to change, and what it did."""
    tables = by_reference(all_tables)
    walker = by_reference(whole_walker)
    now = walker.now[0]
    mismatch = 0.0
    walk.begin(tables, walker, start, 0.0, True)
    for path in range(len(ends)):
        walk.move_to(tables, walker, start, 0.0)
        while now.time < until:
            excess = walk.attempt_rate(tables, walker) - walk.unguided_rate(tables, walker)
            before = now.time
            outcome = walk.attempt(tables, walker, until, stream)
            log_weights[path] += excess * (now.time - before) - (now.gain if outcome != walk.WAITED else 0.0)
            if outcome == walk.JUMP:
                walk.foresee(tables, walker)
                foreseen = walker.sums[0] + walker.change[0]
                gain = walker.guide[0] * walker.change[0] + walker.rule_gain[now.rule]
                walk.make_jump(tables, walker)
                mismatch = max(mismatch, math.fabs(walker.sums[0] - foreseen), math.fabs(gain - now.gain))
        for site in range(len(start)):
            ends[path, site] = walker.states[site]
    return mismatch


@pytest.mark.parametrize("system", [plaquettes, driven_gas, reactions])
def test_weights_undo_a_guide(system):
    lattice, rules = system()
    truth = MasterEquation(lattice, rules, 12 if rules.unbounded else None)
    start = np.resize([1, 0, 0], lattice.size)
    probabilities = truth.evolve(np.eye(len(truth.states))[truth.index(start)], 1.0)[0]
    guide = LocalSum((Term.of([[0.0, 0.0], [0.0, 1.0]]), Term.of([0.0, 0.5])))
    for classes in (96, 0):
        dynamics = Dynamics(lattice, rules, [guide], guides=[guide], most_classes=classes)
        walker = dynamics.new_walker()
        walker.guide[0] = 0.3
        walker.rule_gain[0] = -0.2
        ends = np.zeros((PATHS, lattice.size), np.int64)
        log_weights = np.zeros(PATHS)
        assert guided_paths(dynamics.tables, walker, start, 1.0, stream(), ends, log_weights) < 1e-10
        weighted = np.exp(log_weights)[:, None] * np.column_stack([np.ones(PATHS), ends])
        assert_means(weighted, [1.0, *(probabilities @ truth.states)])
