"""Solvers by the name of their method, imported only when asked for."""

from importlib import import_module

from hpcstoch.planning.protocol import Solver

_PACKAGES = {
    "tebd": "tensor.tebd",
    "exact": "exact",
    "kmc": "montecarlo.plain",
    "trg": "tensor.trg",
    "dmrg": "tensor.dmrg",
    "guided": "montecarlo.guided",
    "splitting": "montecarlo.splitting",
}
METHODS = tuple(_PACKAGES)
AUTO = "auto"  # which chooses among them


def solver_class(method: str) -> type[Solver]:
    package = "methods.auto" if method == AUTO else _PACKAGES[method]
    return getattr(import_module(f"hpcstoch.{package}.solver"), method.capitalize())
