"""Solvers by the name of their method, imported only when asked for."""

from importlib import import_module

from hpcstoch.planning.protocol import Solver

METHODS = ("tebd", "exact", "kmc", "trg", "dmrg", "guided")


def solver_class(method: str) -> type[Solver]:
    return getattr(import_module(f"hpcstoch.solvers.{method}.solver"), method.capitalize())
