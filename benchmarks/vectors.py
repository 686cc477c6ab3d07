"""Do the hot kernels use vector instructions? Compiles each afresh, and counts in its assembly."""

import platform
import re
from importlib import import_module
from typing import Any

import numba

from benchmarks.timing import report
from hpcstoch import jobfile
from hpcstoch.planning.protocol import solve

RAMP = {"kind": "ising", "coupling": 0.4, "bias": {"ramp": "tanh", "from": 0, "to": 1}}
CHAIN = {"kind": "chain", "size": 14}
# The solvers that exercise each kernel. The hot loops of trg and dmrg are in BLAS.
KERNELS: dict[str, list[dict[str, Any]]] = {
    "tensor.tebd.kernels.sweep.evolve": [{"method": "tebd", "chi": chi, "dt": 0.5} for chi in (2, 4, 8, 16)],
    "exact.kernels.propagate.runge_kutta": [{"method": "exact"}],
    "montecarlo.walker.kernels.spins.sample_spin_paths": [{"method": "kmc", "paths": 100}],
}
PACKED = {  # sums and products on vectors, of doubles or of integers
    "x86_64": r"\bv?(?:(?:fn?m(?:add|sub)\w*|mul|add)pd|p(?:add|mul)\w+)\b",
    "aarch64": r"\bf?(?:ml[as]|mul|add)\b.*\.(?:2d|4s)",
}


def assemblies(dispatcher: Any) -> list[str]:
    """Code loaded from the cache cannot be inspected, so the same signatures are compiled again."""
    options = {key: dispatcher.targetoptions[key] for key in ("fastmath", "error_model")}
    again = numba.njit(dispatcher.signatures, **options)(dispatcher.py_func)
    return list(again.inspect_asm().values())


def main() -> None:
    packed = PACKED[platform.machine().replace("arm64", "aarch64")]
    for name, solvers in KERNELS.items():
        for solver in solvers:
            observables = {"x": {"kind": "exp_work"}}
            job = {"lattice": CHAIN, "model": RAMP, "time": {"tau": 1}, "observables": observables, "solver": solver}
            (point,) = jobfile.load(job).points
            solve(point.problem, point.solver)
        module, function = f"hpcstoch.{name}".rsplit(".", 1)
        for index, code in enumerate(assemblies(getattr(import_module(module), function)), 1):
            wide = [line for line in code.splitlines() if re.search(packed, line)]
            detail = f"{sum('zmm' in line for line in wide)} of 512 bits"
            report(f"vector arithmetic in {name}, copy {index}", len(wide), detail, at_least=1)


if __name__ == "__main__":
    main()
