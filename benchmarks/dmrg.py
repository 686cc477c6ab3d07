"""Whole `dmrg` jobs against the first release, and the East model's against TeNPy's DMRG if that is installed."""

import copy
import importlib.util
import logging
import math
import time
import warnings
from typing import Any

import numpy as np

from benchmarks.first_release import PRESENT, first_release, output_of
from benchmarks.timing import report

SIZE, C, TOLERANCE = 100, 0.2, 1e-7
TILTS = (-1e-3, 5e-5, 1e-4, 2e-4, 1e-3)  # across the dynamical transition
EAST_SWEEP = {
    "lattice": {"kind": "chain", "size": SIZE},
    "model": {"kind": "east", "c": C},
    "observables": {"x": {"kind": "scgf", "count": "activity", "s": 0.0}},
    "solver": {"method": "dmrg", "tolerance": TOLERANCE},
    "sweep": {"observables.x.s": list(TILTS)},
}
HOPS = [0.2 if edge == 25 else round(0.6 + 1.3 * (edge * (math.sqrt(5) - 1) / 2 % 1), 2) for edge in range(49)]
SLOW_SITE = {
    "lattice": {"kind": "chain", "size": 50},
    "model": {"kind": "asep", "right": HOPS, "enter_left": 0.5, "exit_right": 1.0},
    "observables": {"x": {"kind": "stationary_rate", "count": "exits"}},
    "solver": {"method": "dmrg", "tolerance": 1e-3},
}
# Each release names its own layers. A small job of the same kind loads the kernels first.
TIMED = """
import time
from hpcstoch.jobfile import load
from hpcstoch.{layer}.protocol import solve
job = {job!r}
small = job | {{"lattice": {{"kind": "chain", "size": 8}}, "model": job["model"] | {small!r}}}
for some in (small, job):
    began = time.process_time()
    values = [row.value for point in load(some).points for row in solve(point.problem, point.solver)]
print(time.process_time() - began, *values)
"""
# TeNPy's time hardly depends on χ at this size, so it starts at one that is enough, and makes as few sweeps as it can.
# It is told where the frozen phase has its active part, and is spared its checks and any estimate of its error.
# One-site sweeps with a mixer, and 8 or 50 Lanczos steps, are slower.
TENPY = {
    "mixer": False,
    "combine": True,
    "diag_method": "default",
    "max_N_for_ED": 64,
    "lanczos_params": {"N_max": 20, "N_min": 2, "P_tol": 1e-12, "reortho": False},
    "trunc_params": {"chi_max": 22, "svd_min": 1e-7},
    "max_S_err": 1.0,
    "max_trunc_err": 1.0,
    "min_sweeps": 1,
}


def timed(job: dict[str, Any], source: Any) -> tuple[float, np.ndarray]:
    small = {"right": 1.0} if "right" in job["model"] else {}
    code = TIMED.format(job=job, small=small, layer="planning" if source == PRESENT else "solvers")
    seconds, *values = map(float, output_of(code, source).split())
    return seconds, np.array(values)


def tenpy_east(s: float) -> float:
    """θ from two-site DMRG on the symmetric form. Of the active and the frozen start, the better goes on."""
    from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
    from tenpy.models.lattice import Chain
    from tenpy.models.model import CouplingModel, MPOModel
    from tenpy.networks.mps import MPS
    from tenpy.networks.site import SpinHalfSite
    from tenpy.tools.optimization import set_level

    set_level("skip_arg_checks")
    site, hop = SpinHalfSite(conserve=None, sort_charge=False), math.exp(-s) * math.sqrt(C * (1 - C))
    site.add_op("n", np.diag([0.0, 1.0]))
    site.add_op("flip", np.array([[C, -hop], [-hop, 1 - C]]))
    lattice = Chain(SIZE, site)
    terms = CouplingModel(lattice)
    terms.add_onsite_term(1.0, 0, "flip")
    terms.add_coupling(1.0, 0, "n", 0, "flip", 1)
    model = MPOModel(lattice, terms.calc_H_MPO())

    def run(state: Any, **options: Any) -> tuple[float, Any]:
        return TwoSiteDMRGEngine(state, model, copy.deepcopy(TENPY) | options).run()

    active, frozen = np.sqrt([1 - C, C]), np.array([1.0, 0.0])
    starts = [[active] * SIZE] + [[active] * 10 + [frozen] * (SIZE - 10)] * (s > 0)
    states = [MPS.from_product_state(lattice.mps_sites(), start, unit_cell_width=SIZE) for start in starts]
    # A limit of 0 gives one sweep.
    best = min(states, key=lambda state: run(state, max_sweeps=0)[0]) if s > 0 else states[0]
    return -run(best, max_E_err=TOLERANCE / 3)[0]


def compare(what: str, ours: tuple[float, np.ndarray], theirs: tuple[float, np.ndarray], target: float) -> None:
    detail = f"{ours[0]:.1f} s against {theirs[0]:.1f} s; values differ by {np.abs(ours[1] - theirs[1]).max():.0e}"
    report(f"dmrg, {what}", theirs[0] / ours[0], detail, at_least=target)


def main() -> None:
    now = {name: timed(job, PRESENT) for name, job in (("East sweep", EAST_SWEEP), ("slow site", SLOW_SITE))}
    with first_release() as old:
        for name, job, target in (("East sweep", EAST_SWEEP, 4), ("slow site", SLOW_SITE, 3)) if old else ():
            compare(f"{name}: times as fast as the first release", now[name], timed(job, old), target)
    if importlib.util.find_spec("tenpy"):
        logging.getLogger("tenpy").setLevel(logging.ERROR)
        warnings.simplefilter("ignore")
        began, values = time.process_time(), np.array([tenpy_east(s) for s in TILTS])
        compare("East sweep: times as fast as TeNPy", now["East sweep"], (time.process_time() - began, values), 5)


if __name__ == "__main__":
    main()
