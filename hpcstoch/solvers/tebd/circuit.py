"""The gates of a time step, and the diagonal factors by which the work tilts a distribution."""

import numpy as np

from hpcstoch.measure.evolution import Tilt
from hpcstoch.problem.drive import Parameter
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Work
from hpcstoch.solvers.tebd.exponential import exponentials
from hpcstoch.solvers.tebd.kept import kept
from hpcstoch.solvers.tebd.line import Line
from hpcstoch.solvers.tebd.moves import Move, carries_pairs, extents, moves_of, window_width


class Circuit:
    """Moves that change the same sites in the same window form one gate, block-diagonal in the other sites.

    Rates and energies are linear in the `levels` (1, curve 1, curve 2, …), so they are tabulated once for each
    level. Gates with equal tables form a class and are exponentiated once: a uniform chain has three.

    With `supernodes`, the window is two pairs of sites, and all its moves and its tilt go into one dense gate.
    """

    def __init__(self, process: Process, tilt: Tilt, supernodes: bool) -> None:
        self.model = model = process.model
        self.curves = model.curves
        moves = moves_of(process, tilt)
        width = 4 if supernodes else window_width(process, moves)[0]
        self.line = line = Line(process.lattice, model.d, width, 2 if supernodes else 1, carries_pairs(process))
        self.changed = width if supernodes else max((move.targets.shape[1] for move in moves), default=1)
        self.block = model.d**self.changed
        self.flips_spins = (model.d, width, self.block) == (2, 3, 2)  # the kernel has a copy for this shape
        self.energy = self._energy_bands()
        self._thermal_gain = next((move.gain for move in moves if move.rate is None), 1.0)

        labels = [self._labels(move, *extent) for move, extent in zip(moves, extents(process, moves), strict=True)]
        every = np.concatenate([np.empty(0, np.int64), *labels])
        idle = np.setdiff1d(np.arange(line.windows), every >> width)
        gates = np.union1d(every, idle << width | (1 << self.changed) - 1)
        self.window = gates >> width
        masks, shape = np.unique(gates & (1 << width) - 1, return_inverse=True)
        members = np.array([self._members(mask) for mask in masks])
        self.members = np.stack([members, line.reverse[members]])
        self.first_gate = np.searchsorted(self.window, np.arange(line.windows + 1))

        # tables[gate, level, (rate, βΔE, is thermal), position in `members`, column of the block]
        tables = np.zeros((len(gates), 1 + len(self.curves), 3, line.count, self.block))
        for move, label in zip(moves, labels, strict=True):
            self._tabulate(tables, move, np.searchsorted(gates, label), members[shape])
        work = np.stack([line.entering(band) for band in self.energy], axis=1)
        work[:, 0] = 0
        self.work, self.tilt_class = _classes(work)
        if supernodes:  # a gate's class must then tell its tilt too
            _, gate_class = _classes(np.column_stack([tables.reshape(len(gates), -1), self.tilt_class]))
            self.example = np.unique(gate_class, return_index=True)[1]
            self.tables = tables[self.example]
        else:
            self.tables, gate_class = _classes(tables)
        self.placement = np.stack([gate_class, shape], axis=1)

    def levels(self, times: np.ndarray | float, before: bool = False) -> np.ndarray:
        """Shape (*times.shape, levels)."""
        return np.stack([np.ones(np.shape(times)), *(curve(times, before) for curve in self.curves)], axis=-1)

    def gates(self, levels: np.ndarray, lengths: np.ndarray, tilting: np.ndarray | None = None) -> np.ndarray:
        """Half-step gates for steps at these levels and of these lengths, (steps, classes, blocks, K, K).

        `tilting` (steps, levels) is −s times each step's change of the levels, for a tilt inside supernodes' gates.
        """
        shape = (len(levels), len(self.tables), -1, self.block, self.block)
        generators = np.einsum("sl,clrk->scrk", levels, self.tables[:, :, 0]).reshape(shape)
        diagonal = np.einsum("...ii->...i", generators)
        if self.model.thermal is not None:
            thermal = self.model.thermal.rates(np.einsum("sl,clrk->scrk", levels, self.tables[:, :, 1]))
            thermal = (thermal * self.tables[:, 0, 2]).reshape(shape)
            generators += self._thermal_gain * thermal
            diagonal -= np.einsum("...ij->...j", thermal)
        generators *= lengths[:, None, None, None, None] / 2
        if tilting is not None:
            diagonal += np.einsum("sl,clr->scr", tilting / 2, self.work[self.tilt_class[self.example]])[:, :, None]
        return np.ascontiguousarray(exponentials(generators))

    def tilts(self, tilting: np.ndarray) -> tuple[np.ndarray, float]:
        """e^{−sΔE} for each row −s·Δlevels of `tilting`, (steps, classes, configurations), and its log scale."""
        logs = np.einsum("sl,clr->scr", tilting, self.work)
        peaks = logs.real.max(axis=2, keepdims=True)
        return np.exp(logs - peaks), float(peaks.sum(axis=0)[:, 0] @ np.bincount(self.tilt_class))

    def work_band(self, tilting: np.ndarray) -> np.ndarray:
        """−sΔE as a band, for one row of `tilting`."""
        return np.tensordot(tilting, self.energy, 1)

    def kinks(self) -> np.ndarray:
        """The rows x with x·levels = βΔE of a thermal move, each once; Metropolis rates have a kink where it is 0."""
        deltas = np.moveaxis(self.tables[:, :, 1], 1, -1).reshape(-1, self.tables.shape[1])
        deltas = deltas[np.abs(deltas[:, 1:]).max(axis=1, initial=0) > 1e-12]
        leading = np.take_along_axis(deltas, 1 + np.abs(deltas[:, 1:]).argmax(axis=1, keepdims=True), axis=1)
        return np.unique((deltas / leading).round(12), axis=0)

    def _by_level(self, parameter: Parameter) -> list[tuple[int, np.ndarray]]:
        driven = [] if parameter.curve is None else [(1 + self.curves.index(parameter.curve), parameter.amplitude)]
        return [(0, parameter.base), *driven]

    def _energy_bands(self) -> np.ndarray:
        nothing = np.zeros((1, self.model.d))
        bands = np.stack([self.line.band(nothing)] * (1 + len(self.curves)))
        for term in self.model.energy:
            for level, strength in self._by_level(term.strength):
                tables = np.multiply.outer(strength, term.table)
                bands[level] += self.line.band(tables) if term.table.ndim == 1 else self.line.band(nothing, tables)
        return bands

    def _labels(self, move: Move, first: np.ndarray, last: np.ndarray) -> np.ndarray:
        """Each place's gate: its window, followed by one bit for each site of the window that the gate may change."""
        line = self.line
        window = np.minimum(first // line.cell, line.windows - 1)
        mask = (1 << move.targets - line.cell * window[:, None]).sum(axis=1)
        for _ in range(self.changed - move.targets.shape[1]):  # all gates have blocks of one size
            mask |= mask + 1
        return window << line.width | mask

    def _members(self, mask: int) -> np.ndarray:
        """All configurations, those that differ only on the masked sites side by side."""
        fixed = [k for k in range(self.line.width) if not mask >> k & 1]
        return np.argsort(self.line.digits[:, fixed] @ self.model.d ** np.arange(len(fixed)), kind="stable")

    def _tabulate(self, tables: np.ndarray, move: Move, gate: np.ndarray, members: np.ndarray) -> None:
        line, block = self.line, self.block
        offsets = move.sites - line.cell * self.window[gate, None]
        configuration = members[gate]  # (places, configurations)
        states = line.digits[configuration[:, :, None], offsets[:, None, :]]
        rank = np.argsort(configuration, axis=1)
        if move.rate is None:
            place, source = np.indices(configuration.shape).reshape(2, -1)
            energies = self.model.fixed_beta * np.stack([line.inside(band) for band in self.energy], axis=-1)
            old, window = configuration[place, source], self.window[gate[place]]
            for turn in range(1, line.d):
                new = old + ((states.ravel() + turn) % line.d - states.ravel()) * line.d ** offsets[place, 0]
                entry = rank[place, new], source % block
                tables[gate[place], :, 1, *entry] = energies[window, new] - energies[window, old]
                tables[gate[place], 0, 2, *entry] = 1
            return
        place, source = np.nonzero((states == move.before).all(axis=2))
        new = configuration[place, source] + line.d ** offsets[place] @ np.subtract(move.after, move.before)
        for level, rates in self._by_level(move.rate):
            rate = np.broadcast_to(rates, len(gate))[place]
            for row, share in ((rank[place, new], move.gain), (source, -move.loss)):
                np.add.at(tables[:, level, 0], (gate[place], row, source % block), share * rate)


def circuit_for(process: Process, tilt: Tilt, supernodes: bool = False) -> Circuit:
    """The circuit, shared by all tilts of the work, which leave its tables as they are."""
    return _circuit(process, Tilt() if isinstance(tilt.quantity, Work) else tilt, supernodes)


@kept
def _circuit(process: Process, tilt: Tilt, supernodes: bool) -> Circuit:
    return Circuit(process, tilt, supernodes)


def _classes(tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and which of them each row is."""
    flat = np.ascontiguousarray(tables.reshape(len(tables), -1) + 0.0)
    _, first, index = np.unique(flat.view(f"V{flat.shape[1] * 8}").ravel(), return_index=True, return_inverse=True)
    return tables[first], index


def work_tilt(tilt: Tilt) -> complex:
    """The s in e^{−sW}."""
    return tilt.s if isinstance(tilt.quantity, Work) else 0.0
