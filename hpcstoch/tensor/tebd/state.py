"""A matrix-product state in the layout of the kernels, and what is done to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from hpcstoch.planning.protocol import Arrays
from hpcstoch.tensor.tebd.kernels.tables import Steps, Tape, Wiring, constant
from hpcstoch.tensor.tebd.line import WindowedLine
from hpcstoch.tensor.tebd.mps import Mps, split
from hpcstoch.tensor.tebd.overlap import Total

_LN2 = np.log(2)
LARGEST_FIXED = 8  # above this bond dimension, a kernel compiled for it gains nothing
_ROOM_TO_PRESERVE = 2  # cuts preserve probabilities once χ is this many times the directions that this takes
_SPINS = (2, 3, 2)  # the states, the window's width and the size of a gate's blocks, for which the kernel has copies


class Storage(NamedTuple):
    """How a state is stored, which decides the copy of the kernel that evolves it."""

    chi: int
    width: int  # of the window
    block: int  # of the gates
    fixed: bool = False  # every bond of a small spin chain may be given the size chi
    pairs: bool = False  # rows may then be only two long
    preserving: bool = False  # cuts may preserve local probabilities


@dataclass
class State:
    """The distribution is the matrix product times 2^exponent·e^log_scale, and times the series e^{Σ logs[k]·εᵏ}.

    The first three arrays are those of a `Tape` of one.
    """

    tensors: np.ndarray
    bonds: np.ndarray
    carry: np.ndarray
    logs: np.ndarray
    partners: np.ndarray  # for cuts that preserve local probabilities; empty for plain ones
    d: int
    width: int
    chi: int
    fixed: int  # the bond dimension for which the kernel is specially compiled, or 0
    exponent: int = 0
    log_scale: float = 0.0

    @classmethod
    def product(cls, weights: np.ndarray, storage: Storage) -> "State":
        """Independent positions with these weights, (length, d)."""
        length, d = weights.shape
        chi, width = storage.chi, storage.width
        inside = d ** (width - 1)
        fixed = storage.fixed and (d, width, storage.block) == _SPINS and chi <= LARGEST_FIXED
        lanes = 2 if storage.pairs and fixed and chi == 2 else 4
        room = -(-chi // lanes) * lanes
        stride = room if fixed else lanes
        tensors = np.zeros((1, length, chi * d * room))
        tensors[0, :, : d * stride : stride] = weights
        carry = np.zeros((1, 1, room * inside * room))
        carry[0, 0, : inside * stride : stride] = reduce(np.multiply.outer, weights[: width - 1][::-1]).ravel()
        windows = length - width + 1
        preserving = storage.preserving and chi > LARGEST_FIXED and chi >= _ROOM_TO_PRESERVE * (inside + d)
        partners = np.zeros((windows + 1 if preserving else 0, inside * room))
        partners[::windows, ::room] = 1
        bonds = np.full((1, length + 1), chi if fixed else 1)
        return cls(tensors, bonds, carry, np.zeros(1), partners, d, width, chi, room * fixed)

    def widened(self, dtype: type, order: int = 0) -> "State":
        """A copy with these numbers, and with room for derivatives up to this order."""
        carry: np.ndarray = np.zeros((1, order + 1, self.carry.shape[2]), dtype)
        carry[:, 0] = self.carry[:, 0]
        copied = replace(self, bonds=self.bonds.copy(), partners=self.partners.copy())
        return replace(copied, tensors=self.tensors.astype(dtype), carry=carry, logs=np.zeros(order + 1))

    def without_partners(self) -> "State":
        return replace(self, partners=self.partners[:0])

    @classmethod
    def restored(cls, arrays: Arrays, prefix: str = "") -> "State":
        saved = [np.array(arrays[prefix + field.name]) for field in fields(cls)]
        return cls(*(array if array.ndim else array.item() for array in saved))  # type: ignore[arg-type]

    def saved(self, prefix: str = "") -> Arrays:
        return {prefix + field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @property
    def preserving(self) -> bool:
        return len(self.partners) > 0

    @property
    def numbers(self) -> int:
        return self.tensors.size + self.carry.size

    @property
    def as_tape(self) -> Tape:
        return self.on(self.tensors, self.bonds, self.carry)

    def on(self, tensors: np.ndarray, bonds: np.ndarray, carry: np.ndarray) -> Tape:
        """A tape of states laid out like this one."""
        return Tape(tensors, bonds, carry, self.d, self.chi, self._pad)

    def blank_tape(self, length: int, blank: Callable[..., np.ndarray] = np.empty) -> Tape:
        parts = self.tensors, self.bonds, self.carry
        return self.on(*(blank((length, *part.shape[1:]), part.dtype) for part in parts))

    def as_mps(self) -> Mps:
        """Without the series of `logs`."""
        reach = self.width - 1
        first_sites = self._carried()[..., 0].reshape(len(self.logs), -1, *[self.d] * reach)
        tensors = split(first_sites.transpose(0, *range(reach + 1, 0, -1)))
        tensors += [self._tensor(j)[:, :, : self.bonds[0, j + 1]] for j in range(reach, self.tensors.shape[1])]
        tensors[-1] = tensors[-1][:, :, :1]
        return Mps(tensors, self.exponent * _LN2 + self.log_scale)

    def become(self, mps: Mps) -> None:
        """Take on another function, cut to this state's χ. It has as many orders, or only the first."""
        mps = mps.compressed(self.chi)
        reach = self.width - 1
        self.tensors = np.zeros_like(self.tensors)
        self.carry = np.zeros_like(self.carry)
        if not self.fixed:
            self.bonds[0, reach:-1] = [len(tensor) for tensor in mps.tensors[reach:]]
        for j, tensor in enumerate(mps.tensors[reach:], reach):
            self._tensor(j)[: len(tensor), :, : tensor.shape[2]] = tensor
        first_sites = reduce(lambda left, right: np.tensordot(left, right, 1), mps.tensors[:reach])
        orders, bond = len(first_sites), first_sites.shape[-1]
        first_sites = first_sites.transpose(0, *range(reach + 1, 0, -1))
        self._carried()[:orders, :bond, :, 0] = first_sites.reshape(orders, bond, -1)
        self.exponent = 0
        self.log_scale = mps.log_scale

    def multiply(self, factors: Sequence[Mps]) -> None:
        if factors:
            self.become(reduce(Mps.times, factors, self.as_mps()))

    def evolve(self, wiring: Wiring, steps: Steps, log_scale: float, tape: Tape | None = None) -> None:
        """Take steps whose tables lack the factor e^log_scale. The tape gets the state before each step or sweep."""
        from hpcstoch.tensor.tebd.kernels.sweep import evolve

        if self.carry.dtype == complex:
            steps = steps._replace(gates=np.asarray(steps.gates, complex), tilts=np.asarray(steps.tilts, complex))
        logs = np.zeros_like(self.logs)
        derivatives = len(self.logs) > 1
        spins = (self.d, self.width, steps.gates.shape[-1]) == _SPINS
        spins &= not (derivatives or self.preserving)  # there a copy would gain too little
        constants = map(constant, (spins, self.fixed, derivatives, self.preserving))
        tape = self.blank_tape(0) if tape is None else tape
        self.exponent += evolve(self.as_tape, wiring, steps, tape, logs, self.partners, *constants)
        self.logs += logs
        self.log_scale += log_scale

    def total(
        self,
        line: WindowedLine,
        logs: np.ndarray,
        series: np.ndarray | None = None,
        marginals: bool = False,
        exponential: bool = True,
    ) -> Total:
        """The sum over configurations with the weight e^logs, a band, and the `series` of `weighted_sums`."""
        from hpcstoch.tensor.tebd.kernels.sums import weighted_sums

        state = self.widened(complex) if logs.dtype == complex != self.carry.dtype else self
        dtype = state.carry.dtype
        weights, log_scale = line.weights(logs[None])
        weights = weights.astype(dtype, copy=False)
        series = np.zeros((line.windows, line.count, 0)) if series is None else np.ascontiguousarray(series)
        totals = np.zeros((1, series.shape[-1] + 1, len(state.logs)), dtype)
        windows = np.zeros((line.windows * marginals, line.count), dtype)
        chosen = np.zeros((1, 2), np.int64)
        exponent = weighted_sums(state.as_tape, chosen, weights, series[None], exponential, totals, windows)
        return Total.of(totals[0], (self.exponent + exponent) * _LN2 + (self.log_scale + log_scale[0]), windows)

    @property
    def _pad(self) -> int:
        return 1 if self.fixed == 2 else 3

    def _room(self, bond: int) -> int:
        return (self.bonds[0, bond] + self._pad) & ~self._pad

    def _tensor(self, j: int) -> np.ndarray:
        """A view (left, state, room for the right bond) of a site beyond the carry."""
        shape = (self.bonds[0, j], self.d, self._room(j + 1))
        return self.tensors[0, j, : shape[0] * shape[1] * shape[2]].reshape(shape)

    def _carried(self) -> np.ndarray:
        """A view (order, right bond, the first w − 1 sites, room for the left bond) of the carry."""
        shape = (self.bonds[0, self.width - 1], self.d ** (self.width - 1), self._room(0))
        return self.carry[0, :, : shape[0] * shape[1] * shape[2]].reshape(-1, *shape)
