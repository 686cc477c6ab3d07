"""Problems for solver tests, built without a job file."""

from hpcstoch.model.drive import Curve, Parameter
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.library.ising import ising
from hpcstoch.model.process import Gibbs, Process


def chain(size, periodic=False):
    return Lattice("chain", (size,), periodic)


def square(lx, ly, periodic=True):
    return Lattice("square", (lx, ly), periodic)


def quench(lattice, coupling=1.0, bias=(0.0, 1.0), tau=10.0, curve=None, start=None, **settings):
    """An Ising process, by default the paper's. A tuple (from, to) is ramped; a number or an array is constant."""
    curve = Curve.tanh(tau) if curve is None else curve

    def parameter(value):
        return Parameter.ramp(*value, curve) if isinstance(value, tuple) else Parameter.constant(value)

    return Process(lattice, ising(parameter(coupling), parameter(bias), **settings), start or Gibbs())
