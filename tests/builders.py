"""Problems for solver tests, built without a job file."""

import numpy as np

from hpcstoch.model.cell import SQUARE
from hpcstoch.model.drive import ONE, Curve, Parameter
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.library.rules import thermal_flips
from hpcstoch.model.library.spins import ising
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.model import Model
from hpcstoch.model.process import Gibbs, Process
from hpcstoch.model.quantities import Integral


def chain(size, periodic=False):
    return Lattice.chain(size, periodic)


def square(lx, ly, periodic=True):
    return Lattice.of(SQUARE, (lx, ly), periodic)


def quench(lattice, coupling=1.0, bias=(0.0, 1.0), tau=10.0, curve=None, start=None, **settings):
    """An Ising process, by default the paper's. A tuple (from, to) is ramped; a number or an array is constant."""
    curve = Curve.tanh(tau) if curve is None else curve

    def parameter(value):
        return Parameter.ramp(*value, curve) if isinstance(value, tuple) else Parameter.constant(value)

    return Process(lattice, ising(parameter(coupling), parameter(bias), **settings), start or Gibbs())


def model_of(states, values, rules=(), flips=None, energy=(), beta=1.0, counts=()):
    """`flips` is the rate and the acceptance of thermal flips, if there are any."""
    thermal = thermal_flips(len(states), *flips) if flips else ()
    return Model(states, values, thermal + tuple(rules), LocalSum(tuple(energy)), beta, counts)


def integral(places, table):
    return Integral(LocalSum((Term(np.asarray(table, float), ONE, places),)))
