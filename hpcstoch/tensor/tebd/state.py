"""A matrix-product state in the layout of the kernels, and what is done to it."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from hpcstoch.planning.protocol import Arrays
from hpcstoch.tensor.tebd.circuit import Circuit
from hpcstoch.tensor.tebd.kernels.tables import Steps, Tape, constant
from hpcstoch.tensor.tebd.line import WindowedLine

_LN2 = np.log(2)
LARGEST_FIXED = 8  # above this bond dimension, a kernel compiled for it gains nothing
_ROOM_TO_PRESERVE = 2  # cuts preserve probabilities once χ is this many times the directions that this takes


class Storage(NamedTuple):
    """How a state is stored, which decides the copy of the kernel that evolves it."""

    chi: int
    fixed: bool  # every bond of a small spin chain may be given the size chi
    pairs: bool  # rows may then be only two long
    preserving: bool = False  # cuts may preserve local probabilities


class Total(NamedTuple):
    """A weighted sum over configurations."""

    log: complex
    series: np.ndarray  # (terms, orders): each term of the weight summed with each order of the state, over the first
    windows: np.ndarray  # each window's distribution, if asked for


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
    chi: int
    fixed: int  # the bond dimension for which the kernel is specially compiled, or 0
    exponent: int = 0
    log_scale: float = 0.0

    @classmethod
    def product(cls, circuit: Circuit, weights: np.ndarray, storage: Storage) -> "State":
        """Independent sites with these weights, (1 or sites, d)."""
        line, chi = circuit.line, storage.chi
        fixed = storage.fixed and circuit.flips_spins and chi <= LARGEST_FIXED
        lanes = 2 if storage.pairs and fixed and chi == 2 else 4
        room = -(-chi // lanes) * lanes
        stride = room if fixed else lanes
        sites = np.tile(np.eye(line.d)[0], (line.length, 1))
        sites[line.positions] = weights
        cells = sites if line.cell == 1 else (sites[1::2, :, None] * sites[::2, None, :]).reshape(line.length // 2, -1)
        d = cells.shape[1]
        tensors = np.zeros((1, len(cells), chi * d * room))
        tensors[0, :, : d * stride : stride] = cells
        carry = np.zeros((1, 1, room * line.count // d * room))
        behind = reduce(np.multiply.outer, cells[: line.width // line.cell - 1][::-1])
        carry[0, 0, : line.count // d * stride : stride] = behind.ravel()
        room_to_spare = chi > LARGEST_FIXED and chi >= _ROOM_TO_PRESERVE * (line.count // d + d)
        partners = np.zeros((line.windows + 1 if storage.preserving and room_to_spare else 0, line.count // d * room))
        partners[:: line.windows, ::room] = 1
        bonds = np.full((1, len(cells) + 1), chi if fixed else 1)
        return cls(tensors, bonds, carry, np.zeros(1), partners, d, chi, room * fixed)

    def widened(self, dtype: type, order: int = 0) -> "State":
        """A copy with these numbers, and with room for derivatives up to this order."""
        carry: np.ndarray = np.zeros((1, order + 1, self.carry.shape[2]), dtype)
        carry[:, 0] = self.carry[:, 0]
        copied = replace(self, bonds=self.bonds.copy(), partners=self.partners.copy())
        return replace(copied, tensors=self.tensors.astype(dtype), carry=carry, logs=np.zeros(order + 1))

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
        return Tape(tensors, bonds, carry, self.d, self.chi, 1 if self.fixed == 2 else 3)

    def blank_tape(self, length: int, blank: Callable[..., np.ndarray] = np.empty) -> Tape:
        parts = self.tensors, self.bonds, self.carry
        return self.on(*(blank((length, *part.shape[1:]), part.dtype) for part in parts))

    def evolve(self, circuit: Circuit, steps: Steps, log_scale: float, tape: Tape | None = None) -> None:
        """Take steps whose tables lack the factor e^log_scale. The tape gets the state before each step or sweep."""
        from hpcstoch.tensor.tebd.kernels.sweep import evolve

        if self.carry.dtype == complex:
            steps = steps._replace(gates=np.asarray(steps.gates, complex), tilts=np.asarray(steps.tilts, complex))
        logs, derivatives = np.zeros_like(self.logs), len(self.logs) > 1
        spins = circuit.flips_spins and not (derivatives or self.preserving)  # there a copy would gain too little
        constants = map(constant, (spins, self.fixed, derivatives, self.preserving))
        tape = self.blank_tape(0) if tape is None else tape
        self.exponent += evolve(self.as_tape, circuit.wiring, steps, tape, logs, self.partners, *constants)
        self.logs += logs
        self.log_scale += log_scale

    def total(
        self,
        line: WindowedLine,
        logs: np.ndarray,
        series: np.ndarray | None = None,
        exponential: bool = True,
        marginals: bool = False,
    ) -> Total:
        """The sum over configurations with the weight e^logs, a band, and the `series` of `weighted_sums`."""
        from hpcstoch.tensor.tebd.kernels.sums import weighted_sums

        state = self.widened(complex) if logs.dtype == complex != self.carry.dtype else self
        dtype, (weights, log_scale) = state.carry.dtype, line.weights(logs[None])
        series = np.zeros((line.windows, line.count, 0)) if series is None else np.ascontiguousarray(series)
        totals = np.zeros((1, series.shape[-1] + 1, len(state.logs)), dtype)
        windows = np.zeros((line.windows * marginals, line.count), dtype)
        chosen, weights = np.zeros((1, 2), np.int64), weights.astype(dtype, copy=False)
        exponent = weighted_sums(state.as_tape, chosen, weights, series[None], exponential, totals, windows)
        if (first := totals[0, 0, 0]) == 0:
            return Total(-np.inf, np.zeros(totals.shape[1:]), np.zeros(windows.shape))
        log = np.log(complex(first)) + ((self.exponent + exponent) * _LN2 + (self.log_scale + log_scale[0]))
        return Total(log, (totals[0] / first).real, (windows / windows.sum(axis=1, keepdims=True)).real)
