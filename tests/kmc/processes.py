"""Small processes that between them use every kind of table that the sampler builds."""

from dataclasses import replace

import numpy as np

from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.model.rule import Rule
from tests.builders import chain, model_of, quench, square

TAU = 1.5
TANH, SINE = Curve.tanh(TAU), Curve.sine(0.9, 0.4, TAU)
STEPS = Curve.table([0.0, 0.0, 0.6, 0.6, 1.1, TAU, TAU], [0.2, 0.5, 1.0, -0.4, 0.3, 0.3, 0.9], TAU)
_random = np.random.default_rng(1)


def graph(size, edges):
    return Lattice.graph(size, np.array(edges).reshape(-1, 2))


def potts(lattice, q, coupling, bias=0.0, start=None):
    def parameter(value):
        return Parameter.ramp(*value, TANH) if isinstance(value, tuple) else Parameter.constant(value)

    energy = (Term.of(-np.eye(q), parameter(coupling)), Term.of(-np.eye(q)[0], parameter(bias)))
    model = model_of(tuple(range(q)), tuple(map(float, range(q))), flips=(1.0, "glauber"), energy=energy)
    return Process(lattice, model, start or Gibbs())


def exclusion(lattice, right):
    hops = (
        Rule("right", Places(2), (1, 0), (0, 1), right, (("current", 1.0),)),
        Rule("left", Places(2), (0, 1), (1, 0), Parameter.constant(0.4), (("current", -1.0),)),
    )
    return Process(lattice, model_of((0, 1), (0.0, 1.0), hops, counts=("current",)), Product(np.array([[0.6, 0.4]])))


def contact(sites, infection):
    spread = [Rule(str(pair), Places(2), pair, (1, 1), Parameter.constant(infection)) for pair in ((0, 1), (1, 0))]
    jumps = (*spread, Rule("recover", Places(1), (1,), (0,), Parameter.constant(1.0)))
    return Process(chain(sites), model_of((0, 1), (0.0, 1.0), jumps), Product(np.array([[0.0, 1.0]])))


def _two_curves():
    process = quench(chain(4, periodic=True), tau=TAU)
    coupling, bias = process.model.energy
    energy = (
        replace(coupling, strength=Parameter.driven(0.3, 0.6, SINE)),
        replace(bias, strength=Parameter.ramp(-0.5, 0.8, STEPS)),
    )
    return replace(process, model=replace(process.model, energy=LocalSum(energy)))


def _everything():
    """Three states, a lopsided energy, thermal moves, and jumps on one, two and three sites."""
    jumps = (
        Rule("enter", Places(1, (0, -1)), (0,), (2,), Parameter.driven([0.9, 0.6], 0.5, SINE), (("current", 2.0),)),
        Rule("swap", Places(2), (1, 2), (2, 1), Parameter.ramp(0.5, 1.5, STEPS), (("current", -1.0),)),
        Rule("triple", Places(3), (0, 2, 0), (1, 2, 2), Parameter.constant(2.0)),
    )
    energy = (Term.of(_random.normal(size=(3, 3)), Parameter.ramp(0.2, 0.9, TANH)),)
    model = model_of((0, 1, 2), (-1.0, 0.0, 2.0), jumps, (0.5, "metropolis"), energy, 0.8, ("current",))
    return Process(chain(3), model, Gibbs(0.5))


def _many_rates():
    """Too many distinct rates for each to have a class."""
    rules = [((a, b), (1 - a, b ^ c)) for a in (0, 1) for b in (0, 1) for c in (0, 1)]
    rates = [Parameter.driven(0.5 + _random.random(5), _random.random(5) - 0.5, SINE) for _ in rules]
    jumps = tuple(Rule(str(rule), Places(2), *rule, rate) for rule, rate in zip(rules, rates, strict=True))
    return Process(chain(5, periodic=True), model_of((0, 1), (0.0, 1.0), jumps), Product(np.array([[0.9, 0.1]])))


def _lopsided():
    process = potts(chain(3), 3, (0.8, -0.3))
    skew = Term.of(np.triu(np.ones((3, 3)), 1), Parameter.constant(0.7))
    return replace(process, model=replace(process.model, energy=process.model.energy + LocalSum((skew,))))


STAR = graph(6, [(0, 1), (2, 0), (0, 3), (3, 2), (4, 0)])  # and one lone site
PROCESSES = {
    "one spin": quench(chain(1), bias=(-2.0, 2.0), tau=TAU, rate=2.0),
    "paper": quench(chain(5), tau=TAU),
    "metropolis": quench(square(2, 3, False), (0.6, -0.4), (0.5, -1.0), TAU, beta=1.3, dynamics="metropolis"),
    "disorder": quench(
        STAR, (_random.normal(size=5), _random.normal(size=5)), (0.0, _random.normal(size=6)), TAU, SINE
    ),
    "glass": quench(graph(5, np.transpose(np.triu_indices(5, 1))), _random.normal(size=10), tau=TAU, beta=0.7),
    "two curves": _two_curves(),
    "potts": potts(chain(3, periodic=True), 4, 0.9, (0.0, 1.2)),
    "lopsided": _lopsided(),
    "exclusion": exclusion(chain(5, periodic=True), Parameter.driven(1.0, 1.0, SINE)),
    "many rates": _many_rates(),
    "everything": _everything(),
}
