"""The same layers of gates applied by TeNPy and by quimb, from the `peers` extra.

Both are handed ready-made gates and keep their own canonical forms, which is the quickest way to use either.
"""

import logging
from importlib.util import find_spec

import numpy as np

from benchmarks.numpy_tebd import PAIRS, Engine, gate_of, gibbs_state, log_sum


class Tenpy:
    def __init__(self, chi: int) -> None:
        from tenpy.algorithms.tebd import TEBDEngine
        from tenpy.linalg import np_conserved as npc
        from tenpy.models.lattice import Chain
        from tenpy.models.model import Model
        from tenpy.networks.mps import MPS
        from tenpy.networks.site import Site

        logging.getLogger("tenpy").setLevel(logging.ERROR)
        tensors, schmidt, self.log_norm = gibbs_state()
        site = Site(npc.LegCharge.from_trivial(4))
        self.array, self.legs = npc.Array, [site.leg, site.leg, site.leg.conj(), site.leg.conj()]
        flat = [tensor.transpose(1, 0, 2) for tensor in tensors]
        self.psi = MPS.from_Bflat([site] * PAIRS, flat, schmidt, form="B", unit_cell_width=PAIRS)
        self.psi.norm = 1.0
        options = {"trunc_params": {"chi_max": chi, "svd_min": 1e-300, "trunc_cut": None}}
        self.engine = TEBDEngine(self.psi, Model(Chain(PAIRS, site)), options)

    def apply(self, first: int, gates: np.ndarray) -> None:
        labels = ["p0", "p1", "p0*", "p1*"]
        arrays = np.empty(3, object)
        for index, gate in enumerate(gates):
            arrays[index] = self.array.from_ndarray(gate.reshape(4, 4, 4, 4), self.legs, labels=labels)
        for bond in range(first, PAIRS - 1, 2):
            self.engine.update_bond(bond + 1, gate_of(arrays, bond))
        self.log_norm, self.psi.norm = self.log_norm + np.log(self.psi.norm), 1.0

    def log_mean(self) -> float:
        tensors = [self.psi.get_B(i).itranspose(["vL", "p", "vR"]).to_ndarray() for i in range(PAIRS)]
        return self.log_norm + log_sum(tensors)


class Quimb:
    def __init__(self, chi: int) -> None:
        from quimb.tensor import MatrixProductState

        tensors, _, self.log_norm = gibbs_state()
        self.chi, self.info = chi, {"cur_orthog": (0, 0)}
        self.psi = MatrixProductState([tensors[0][0], *tensors[1:-1], tensors[-1][:, :, 0]], shape="lpr")

    def apply(self, first: int, gates: np.ndarray) -> None:
        """Even layers go to the right and odd ones back, so that the centre moves as little as it can."""
        bonds = range(first, PAIRS - 1, 2)
        for bond in reversed(bonds) if first else bonds:
            self.psi.canonicalize_(bond + first, info=self.info)
            self.psi.gate_split_(
                gate_of(gates, bond),
                (bond, bond + 1),
                max_bond=self.chi,
                cutoff=0.0,
                absorb="left" if first else "right",
            )
            self.info["cur_orthog"] = (bond + 1 - first,) * 2
        centre = self.psi[self.info["cur_orthog"][0]]
        norm = centre.norm()
        centre.modify(data=centre.data / norm)
        self.log_norm += np.log(norm)

    def log_mean(self) -> float:
        psi = self.psi.copy()
        psi.permute_arrays("lpr")
        first, *middle, last = psi.arrays
        return self.log_norm + log_sum([first[None], *middle, last[:, :, None]])


def installed() -> dict[str, type[Engine]]:
    engines: dict[str, type[Engine]] = {"TeNPy": Tenpy, "quimb": Quimb}
    return {name: engine for name, engine in engines.items() if find_spec(name.lower())}
