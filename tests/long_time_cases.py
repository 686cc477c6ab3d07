"""Long-time problems on which `exact` and `dmrg` are both tested."""

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Places
from hpcstoch.model.library.asep import RESERVOIRS
from hpcstoch.model.library.asep import asep as asep_model
from hpcstoch.model.library.contact import contact as contact_model
from hpcstoch.model.library.facilitated import east as east_model
from hpcstoch.model.library.facilitated import fredrickson_andersen
from hpcstoch.model.local_sum import Term
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.model.quantities import Count
from hpcstoch.model.rule import Rule
from hpcstoch.observables.kinds import LongTime
from tests.builders import chain, integral, model_of, quench, square

ACTIVITY = Count("activity")
DENSITY = integral(Places(1), np.array([0.0, 1.0]))
PARTS = ("scgf", "rate", "rate_function", "profile")
constant = Parameter.constant


def fixed(*states, d=2):
    return Product(np.eye(d)[list(states)])


def density(value):
    return Product(np.array([[1 - value, value]]))


def east(size, c=0.3):
    return Process(chain(size), east_model(chain(size), constant(c)), density(c))


def fa(lattice, start, c=0.3):
    return Process(lattice, fredrickson_andersen(lattice, constant(c)), start)


def asep(lattice, start=None, **rates):
    rates = {name: constant(rates.get(name, 0.0)) for name in ("right", "left", *RESERVOIRS)}
    return Process(lattice, asep_model(lattice, rates), start or Gibbs())


def tasep(size):
    return asep(chain(size), right=1.0, enter_left=1.0, exit_right=1.0)


def contact(size, infection):
    return Process(chain(size), contact_model(chain(size), constant(infection), constant(1.0), constant(0.0)), fixed(1))


def rules(lattice, start, *jumps, d=2, **more):
    made = tuple(Rule(f"j{n}", Places(len(old)), old, new, constant(rate)) for n, (old, new, rate) in enumerate(jumps))
    return Process(lattice, model_of(tuple(range(d)), tuple(map(float, range(d))), made, **more), start)


def problem(process, quantity, s, parts=PARTS):
    return Problem(process, (0.0,), {part: LongTime(part, quantity, s) for part in parts})


def expected(s, theta, rate, profile):
    """The values of the rows of `problem`."""
    return np.array([theta, rate, -theta - s * rate, *profile])


_PAIRS = (((1, 1), (0, 0), 0.7), ((0, 0), (1, 1), 0.2), ((1, 0), (0, 1), 1.0))
_STIRRED = {"flips": (0.5, "glauber"), "energy": (Term.of(-np.eye(3), constant(1.5)),)}
CASES = {
    "one spin": (quench(chain(1)), ACTIVITY, 0.4),
    "east, active": (east(8), ACTIVITY, -0.2),
    "east, inactive": (east(6), ACTIVITY, 0.1),
    "ising ring after a ramp": (quench(chain(7, True), 0.6, (0.0, 0.3), dynamics="metropolis"), ACTIVITY, -0.5),
    "ising strip": (quench(square(4, 2, False), np.linspace(-0.5, 0.5, 10), 0.2), DENSITY, 0.3),
    "tasep, high current": (tasep(8), Count("entries"), -3.0),
    "tasep, stationary": (tasep(7), Count("current"), 0.0),
    "asep, low current": (asep(chain(8), right=1, left=0.3, enter_left=0.4, exit_right=0.7), Count("exits"), 0.8),
    "ring with 3 particles": (asep(chain(8, True), fixed(1, 1, 0, 1, 0, 0, 0, 0), right=1.0), Count("current"), 0.1),
    "ring with any number": (asep(chain(6, True), density(0.2), right=1.0, left=0.2), Count("current"), -0.3),
    "parity conserved": (rules(chain(7), fixed(0), *_PAIRS), DENSITY, -0.4),
    "contact, surviving": (contact(7, 2.0), ACTIVITY, -0.1),
    "contact, dying": (contact(7, 1.0), DENSITY, 0.2),
    "fa, the empty state out of reach": (fa(chain(7), fixed(1)), DENSITY, -0.2),
    "fa, the empty state leading": (fa(chain(7), density(0.3)), ACTIVITY, 0.2),
    "three states, stirred": (rules(chain(5), Gibbs(), ((0, 1, 2), (2, 0, 1), 1.0), d=3, **_STIRRED), ACTIVITY, 0.2),
}
