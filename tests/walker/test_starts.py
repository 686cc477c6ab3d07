"""Every kind of start against enumeration."""

from dataclasses import replace

import numpy as np
import pytest

from hpcstoch.model.drive import Parameter
from hpcstoch.model.process import Gibbs, Occupied, Process, Product, Stationary
from hpcstoch.montecarlo.starts.draws import ChainStarts, make_starts
from hpcstoch.montecarlo.streams import new_stream
from tests.jobs import system_of
from tests.walker.master_equation import MasterEquation
from tests.walker.test_walker import (
    assert_distribution,
    assert_means,
    disordered,
    driven_gas,
    plaquettes,
    potts,
    reactions,
    stream,
)

UNEVEN = np.array([[0.2, 0.3, 0.5], [0.9, 0.1, 0.0], [0.1, 0.1, 0.8], [0.4, 0.5, 0.1]])
STARTS = [
    (plaquettes, Gibbs(3.0)),
    (plaquettes, Gibbs(3.0, (4, 2))),
    (plaquettes, Gibbs(0.0, (4, 2))),
    (disordered, Gibbs()),
    (disordered, Gibbs(None, (1, 2, 1))),
    (potts, Gibbs()),
    (potts, Product(UNEVEN)),
    (potts, Product(UNEVEN, (1, 1, 2))),
    (potts, Product(UNEVEN[:1], (1, 1, 2))),
]


def drawn(starts, count):
    random = stream()
    return starts.draw(count, random, starts.begin(random))


def weights_of(process, states):
    start = process.start
    if isinstance(start, Gibbs):
        weights = np.exp(-process.start_energy().values(process.lattice, states))
    else:
        table = np.broadcast_to(start.probabilities, (states.shape[1], process.model.d))
        weights = table[np.arange(states.shape[1]), states].prod(axis=1)
    for state, number in enumerate(start.numbers or ()):
        weights *= (states == state).sum(axis=1) == number
    return weights / weights.sum()


@pytest.mark.parametrize(("system", "start"), STARTS)
def test_starts_have_their_weights(system, start):
    process = Process(*system(), start)
    truth = MasterEquation(process.lattice, process.model)
    chains = [ChainStarts(process, 0, None)] if isinstance(start, Gibbs) else []
    for starts in [make_starts(process, 0), *chains]:
        independent = drawn(starts, 100_000)[::19]
        assert not starts.doubtful
        assert_distribution(truth.index(independent), weights_of(process, truth.states))


def test_a_burn_in_reaches_the_steady_state_of_its_numbers():
    process = Process(*driven_gas(), Stationary(Product(np.array([[0.5, 0.5]]), (3, 3))))
    prelude = process.prelude()
    truth = MasterEquation(prelude.lattice, prelude.model)
    steady = truth.evolve(weights_of(prelude, truth.states), 100.0)[0]
    assert_distribution(truth.index(drawn(make_starts(process, 0), 2000)), steady)


def test_a_burn_in_of_reactions():
    lattice, model = reactions()
    model = model.mapped(lambda rate: Parameter.constant(rate(0.0)))
    model = replace(model, rules=model.rules[:2])
    starts = make_starts(Process(lattice, model, Stationary(Occupied(np.array([20, 2])))), 0)
    assert_means(drawn(starts, 2000), [model.rules[0].rate.base[0] / 2, 2.0])
    assert not starts.doubtful


def test_a_burn_in_outlasts_a_change_that_happens_only_once():
    """Two molecules merge after some seven time units, while hops forget their past within one."""
    model = {"kind": "reactions", "species": ["A"], "reactions": {"merge": {"equation": "2 A -> A", "rate": 0.6}}}
    process = system_of(
        lattice={"kind": "chain", "size": 4, "boundary": "periodic"},
        model=model | {"hops": {"A": {"right": 1.0, "left": 0.5}}},
        initial={"kind": "stationary", "configuration": {"A": [1, 0, 0, 1]}},
    ).process
    for seed in range(4):
        starts = make_starts(process, seed)
        stream = new_stream(seed, process, "test")
        assert (starts.draw(500, stream, starts.begin(stream)).sum(axis=1) == 1).all() and not starts.doubtful
