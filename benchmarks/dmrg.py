"""The East model's dynamical transition by `dmrg`, against TeNPy's DMRG."""

import copy
import logging
import math
import time
import warnings
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import report
from hpcstoch.jobfile import load
from hpcstoch.planning.protocol import solve

SIZE, C, TOLERANCE = 100, 0.2, 1e-7
TILTS = (-1e-3, 5e-5, 1e-4, 2e-4, 1e-3)  # across the dynamical transition
EAST_SWEEP = {
    "lattice": {"kind": "chain", "size": SIZE},
    "model": {"kind": "east", "c": C},
    "observables": {"x": {"kind": "scgf", "count": "activity", "s": 0.0}},
    "solver": {"method": "dmrg", "tolerance": TOLERANCE},
    "sweep": {"observables.x.s": list(TILTS)},
}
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


def ours(job: dict[str, Any]) -> np.ndarray:
    return np.array([row.value for point in load(job).points for row in solve(point.problem, point.solver)])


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


def main() -> None:
    logging.getLogger("tenpy").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    ours(EAST_SWEEP | {"lattice": {"kind": "chain", "size": 8}})  # loads the kernels
    with threadpool_limits(1):
        began = time.process_time()
        own = ours(EAST_SWEEP)
        between = time.process_time()
        theirs = np.array([tenpy_east(s) for s in TILTS])
    seconds, peer = between - began, time.process_time() - between
    detail = f"{seconds:.1f} s against {peer:.1f} s; values differ by {np.abs(own - theirs).max():.0e}"
    report("dmrg, East sweep: times as fast as TeNPy", peer / seconds, detail, at_least=5)


if __name__ == "__main__":
    main()
