"""A matrix-product state in the layout of the kernels, and what is done to it."""

from dataclasses import dataclass, fields
from functools import reduce

import numpy as np

from hpcstoch.planning.protocol import Arrays
from hpcstoch.solvers.tebd.circuit import Circuit
from hpcstoch.solvers.tebd.line import Line

_LN2 = np.log(2)


@dataclass
class State:
    """The distribution is the matrix product times 2^exponent·e^log_scale."""

    tensors: np.ndarray
    bonds: np.ndarray
    carry: np.ndarray
    chi: int
    fixed: int  # the bond dimension for which the kernel is specially compiled, or 0
    exponent: int = 0
    log_scale: float = 0.0

    @classmethod
    def product(cls, circuit: Circuit, weights: np.ndarray, chi: int, dtype: type) -> "State":
        """Independent sites with these weights, (sites, d)."""
        line = circuit.line
        lanes = 2 if circuit.flips_spins and chi == 2 and dtype is float else 4
        room = -(-chi // lanes) * lanes
        fixed = room if circuit.flips_spins and room <= 8 else 0
        stride = fixed or lanes
        sites = np.tile(np.eye(line.d)[0], (line.length, 1))
        sites[line.positions] = weights
        cells = sites if line.cell == 1 else (sites[1::2, :, None] * sites[::2, None, :]).reshape(line.length // 2, -1)
        d = cells.shape[1]
        tensors: np.ndarray = np.zeros((len(cells), chi * d * room), dtype)
        tensors[:, : d * stride : stride] = cells
        carry: np.ndarray = np.zeros(room * line.count // d * room, dtype)
        carry[: line.count // d * stride : stride] = reduce(np.kron, cells[: line.width // line.cell - 1][::-1])
        return cls(tensors, np.full(len(cells) + 1, chi if fixed else 1), carry, chi, fixed)

    @classmethod
    def restored(cls, arrays: Arrays) -> "State":
        saved = [np.array(arrays[field.name]) for field in fields(cls)]
        return cls(*(array if array.ndim else array.item() for array in saved))  # type: ignore[arg-type]

    def saved(self) -> Arrays:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    def evolve(
        self, circuit: Circuit, gates: np.ndarray, tilts: np.ndarray, frame: np.ndarray, change: np.ndarray
    ) -> None:
        """Multiply by e^change, then take a step for each of `gates` and `tilts` in `frame`; both are bands."""
        from hpcstoch.kernels.tebd.sweep import evolve

        line = circuit.line
        inside, entering = line.inside(frame), line.entering(change)
        inside -= inside[:, :1]
        peaks = np.asfortranarray(entering).max(axis=1, keepdims=True)  # short rows are slow to reduce
        frames = np.exp(np.array([inside, -inside, entering - peaks - inside]))
        self.log_scale += peaks.sum()
        self.exponent += evolve(
            self.tensors, self.bonds, self.carry, self.chi, gates, circuit.placement, circuit.first_gate,
            circuit.members, line.reverse, tilts.astype(self.carry.dtype, copy=False), circuit.tilt_class, frames,
            line.d**line.cell, (0,) * circuit.flips_spins, (0,) * self.fixed,
        )  # fmt: skip

    def total(
        self, line: Line, logs: np.ndarray, moment_of: np.ndarray | None = None, marginals: bool = False
    ) -> tuple[complex, np.ndarray, np.ndarray]:
        """The sum over configurations with the weight e^logs, a band.

        Returns its logarithm, the first two moments of the band `moment_of`, and each window's distribution.
        """
        from hpcstoch.kernels.tebd.sums import weighted_sum

        entering = line.entering(logs)
        peaks = entering.real.max(axis=1, keepdims=True)
        weights = np.exp(entering - peaks).astype(self.carry.dtype, copy=False)
        totals = np.zeros(1 if moment_of is None else 3, self.carry.dtype)
        windows = np.zeros((line.windows * marginals, line.count), self.carry.dtype)
        increments = np.zeros((0, 0)) if moment_of is None else line.entering(moment_of)
        exponent = weighted_sum(
            self.tensors,
            self.bonds,
            self.carry,
            1 if self.fixed == 2 else 3,
            line.d**line.cell,
            weights,
            increments,
            totals,
            windows,
        )
        if totals[0] == 0:
            return -np.inf, np.zeros(2), np.zeros(windows.shape)
        log = np.log(complex(totals[0])) + ((self.exponent + exponent) * _LN2 + (self.log_scale + peaks.sum()))
        return log, (totals[1:] / totals[0]).real, (windows / windows.sum(axis=1, keepdims=True)).real
