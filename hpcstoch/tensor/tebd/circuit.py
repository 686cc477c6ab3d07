"""The gates of a time step, and the diagonal factors by which the work tilts a distribution."""

import copy
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from hpcstoch.exact.enumeration.series import exponential
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.model import Model
from hpcstoch.model.quantities import Integral, Pin, Quantity, SiteChanges, Work
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.operators.terms import Generator
from hpcstoch.operators.transitions import Transitions
from hpcstoch.tensor.tebd.exponential import exponentials, series_exponentials
from hpcstoch.tensor.tebd.kept import kept
from hpcstoch.tensor.tebd.kernels.tables import Wiring
from hpcstoch.tensor.tebd.layout import Layout
from hpcstoch.tensor.tebd.line import line_for


class Circuit:
    """Transitions that change the same sites in the same window form one gate.

    A gate is block-diagonal, since it links only configurations that differ by a sum of its changes: for a hop, those
    with the same number of particles. Each entry of its generator is a sum of a few of the generator's coefficients,
    whose numbers are tabulated once. Gates with equal tables form a class and are exponentiated once: a uniform chain
    has three.
    """

    tilt = PathWeight()  # `circuit_for` sets it on a copy, since the tables serve every s

    def __init__(self, model: Model, layout: Layout, quantity: Quantity | None, until: Pin | SiteChanges | None):
        line = self.line = line_for(layout)
        self.block = layout.block
        self.generator = Generator(layout.lattice, model, quantity)
        self.basis = self.generator.basis
        self.levels = self.basis.levels

        strengths = [(term, self.basis.linear(term.strength)) for term in model.energy]
        of_levels = (((term, parts[:, level]) for term, parts in strengths) for level in range(self.basis.size))
        self.energy = np.stack([line.band(terms) for terms in of_levels])  # what multiplies each level in E
        work = np.moveaxis(line.entering(self.energy), 0, 1)
        work[:, 0] *= isinstance(quantity, Work)  # the first level is constant, unless β multiplies it
        example, self.tilt_class = distinct(work)
        self.work = work[example]

        gate_of, shape = self._place_gates()
        slots = self._slots(gate_of, shape, until)
        integrand = self._integrands(model.local_sum(quantity.of) if isinstance(quantity, Integral) else None, shape)
        tables = [slots.reshape(len(shape), -1)] + [integrand.reshape(len(shape), -1)] * (integrand.size > 0)
        example, gate_class = distinct(np.column_stack(tables))
        self._slot = np.ascontiguousarray(slots[example].swapaxes(0, 1))  # (depth, classes, blocks·K, K)
        self._integrand = integrand[example]
        self.gate_numbers = self._slot[0].size
        self.placement = np.stack([gate_class, shape], axis=1)
        self.wiring = Wiring(self.placement, self.first_gate, self.members, line.reverse, self.tilt_class)

    def work_of(self, changes: np.ndarray) -> np.ndarray:
        """What each window's class adds to the work for each of these changes of u, (changes, classes, rows)."""
        return np.einsum("sl,clr->scr", changes, self.work)

    def work_levels(self, times: ArrayLike, before: bool = False) -> np.ndarray:
        """The u(t) for which the tilt's quantity gains `energy`·du; zero unless that is a work."""
        return self.basis.work_levels(self.tilt.quantity, times, before)

    def work_band(self, change: np.ndarray) -> np.ndarray:
        """`energy`·change as a band."""
        return (change @ self.energy.reshape(len(change), -1)).reshape(self.energy.shape[1:])

    def tilt_at_start(self) -> np.ndarray:
        """ln of the size of the weight that a jump of the parameters at t = 0 gives, as a band."""
        return -work_tilt(self.tilt).real * self.work_band(self.work_levels(0.0) - self.work_levels(0.0, before=True))

    def generators(self, levels: np.ndarray, order: int = 0) -> np.ndarray:
        """The gates' generators at the tilt s − ε, to this order in ε: (steps, classes, order + 1, blocks·K, K)."""
        s = 0.0 if isinstance(self.tilt.quantity, Work) else self.tilt.s
        rates, increments = self.generator.rates(levels)
        arrivals = np.where(rates == 0, 0.0, rates * np.exp(-s * increments)) if s else rates
        channels = self.generator.channels
        coefficients = np.zeros((len(levels), order + 1, 2 * channels + 1), arrivals.dtype)
        coefficients[:, 0, channels:-1] = -rates
        coefficients[:, :, :channels] = (arrivals * exponential(increments, order)).swapaxes(0, 1)
        generators = coefficients.take(self._slot[0], axis=2)
        for slot in self._slot[1:]:
            generators += coefficients.take(slot, axis=2)
        if self._integrand.size:
            integrand = np.tensordot(levels[:, : self._integrand.shape[1]], self._integrand, (1, 1))
            diagonals = np.einsum("...ii->...i", self.blocks(generators))
            for k, factor in enumerate((-s, 1.0)[: order + 1]):
                diagonals[:, k] += factor * integrand.reshape(diagonals[:, k].shape)
        return generators.swapaxes(1, 2)

    def gates(self, levels: np.ndarray, lengths: np.ndarray, order: int = 0) -> np.ndarray:
        """`Steps.gates` for steps of these levels and lengths."""
        if isinstance(self.tilt.quantity, Work):
            order = 0
        generators = self.generators(levels, order) * (lengths / 2)[:, None, None, None, None]
        blocks = self.blocks(generators)
        gates = series_exponentials(blocks.swapaxes(2, 3)).swapaxes(2, 3) if order else exponentials(blocks)
        return np.ascontiguousarray(gates).reshape(generators.shape)

    def by_coefficient(self, levels: np.ndarray, lengths: np.ndarray, by_gate: np.ndarray) -> np.ndarray:
        """From derivatives by the gates' entries to those by each step's `Generator.coefficients`; 0 for the work's."""
        halves = (lengths / 2)[:, None, None, None]
        channels = self.generator.channels
        scale = np.abs(by_gate).max(axis=(2, 3), keepdims=True) + 1e-300
        pair = [self.blocks(self.transposed(self.generators(levels)[:, :, 0] * halves)), self.blocks(by_gate / scale)]
        by_generator = series_exponentials(np.stack(pair, axis=3))[:, :, :, 1].reshape(by_gate.shape) * scale * halves
        size = 2 * channels + 1
        slots = size * np.arange(len(levels)).reshape(-1, 1, 1, 1) + self._slot[:, None] % size
        sums = np.bincount(slots.ravel(), np.broadcast_to(by_generator, slots.shape).ravel(), size * len(levels))
        arrivals, escapes, _ = np.split(sums.reshape(-1, size), [channels, 2 * channels], axis=1)
        return np.hstack([-escapes, arrivals, np.zeros((len(levels), 1 + self.basis.size))])

    def transposed(self, gates: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.blocks(gates).swapaxes(-1, -2)).reshape(gates.shape)

    def tilts(self, changes: np.ndarray, order: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """e^{−(s − ε)ΔE} for each of these changes of u, as `Steps.tilts`, and the logarithm of each one's scale."""
        if not isinstance(self.tilt.quantity, Work) or not (order or self.tilt.s):
            return np.ones((1, len(self.work), 1, self.line.count)), np.zeros(len(changes))
        work = self.work_of(changes)
        logs = -self.tilt.s * work
        peaks = logs.real.max(axis=2, keepdims=True)
        series = np.ascontiguousarray((np.exp(logs - peaks) * exponential(work, order)).transpose(1, 2, 0, 3))
        return series, peaks[:, :, 0] @ np.bincount(self.tilt_class)

    def flows(self, levels: np.ndarray, order: int) -> np.ndarray:
        """Σ rate·(e^{ε·increment} − 1) + ε·integrand from ε on, (steps, windows, configurations, order)."""
        columns = self.blocks(self.generators(levels, order)[:, :, 1:]).sum(axis=-2)
        by_class = np.moveaxis(columns.reshape(*columns.shape[:3], -1), 2, 3)
        gate_class, shape = self.placement.T
        by_gate = by_class[:, gate_class[:, None], np.argsort(self.members[0], axis=1)[shape]]
        return by_gate if len(shape) == self.line.windows else np.add.reduceat(by_gate, self.first_gate[:-1], axis=1)

    def blocks(self, entries: np.ndarray) -> np.ndarray:
        """A view of (…, blocks·K, K) as (…, blocks, K, K)."""
        return entries.reshape(*entries.shape[:-2], -1, self.block, self.block)

    def _place_gates(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Lay the gates out. Returns the gate of each place of each transition, and each gate's row of `members`.

        A gate's label is its window, followed by one bit for each site of the window that it may change.
        """
        line = self.line
        labels = []
        changes: dict[int, set[int]] = {0: set()}  # for each mask, its changes modulo d, numbered like configurations
        for some in self.generator.transitions:
            changed = np.flatnonzero(some.change)
            window = np.minimum(line.extents.of_move(some.sites, changed.tolist())[0], line.windows - 1)
            offsets = line.positions[some.sites[:, changed]].T - window
            masks = (1 << offsets).sum(axis=0)
            labels.append(window << line.width | masks)
            numbers, examples = np.unique(np.mod(some.change, line.d)[changed] @ line.d**offsets, return_index=True)
            for mask, number in zip(masks[examples].tolist(), numbers.tolist(), strict=True):
                changes.setdefault(mask, set()).add(number)
        every = np.concatenate([np.empty(0, np.int64), *labels])
        idle = np.flatnonzero(np.bincount(every >> line.width, minlength=line.windows) == 0)
        gates = np.unique(np.append(every, idle << line.width), return_index=True)[0]
        self.window = gates >> line.width
        self.first_gate = np.searchsorted(self.window, np.arange(line.windows + 1))
        masks, shape = np.unique(gates & (1 << line.width) - 1, return_inverse=True)
        members = np.array([self._members(changes[mask]) for mask in masks.tolist()])
        self.members = np.stack([members, line.reverse[members]])
        return [np.searchsorted(gates, label) for label in labels], shape

    def _members(self, changes: set[int]) -> np.ndarray:
        """All configurations, those that these changes link side by side. Every such class has the same size."""
        line = self.line
        least = np.arange(line.count)  # of the configurations that each is linked to
        for change in changes:
            following = (line.digits + line.digits[change]) % line.d @ line.d ** np.arange(line.width)
            for _ in range(line.d - 1):
                least = np.minimum(least, least[following])
        return np.argsort(least, kind="stable")

    def _states(self, sites: np.ndarray, gate: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each place and row of its gate, the place's states as one number, the first site varying slowest.

        Places lie in their gates in only a few ways. Each place's way follows, and each way's offsets and members.
        """
        line, width = self.line, sites.shape[1]
        offsets = line.positions[sites] - self.window[gate, None]
        code = offsets @ line.width ** np.arange(width) * self.members.shape[1] + shape[gate]
        _, example, way = np.unique(code, return_index=True, return_inverse=True)
        offsets = offsets[example]
        members = self.members[0, shape[gate[example]]]
        states = line.digits[members[:, :, None], offsets[:, None, :]] @ line.d ** np.arange(width)[::-1]
        return states[way], way, offsets, members

    def _integrands(self, summed: LocalSum | None, shape: np.ndarray) -> np.ndarray:
        """(gates, levels, rows). Each place goes to the first gate of the window in whose middle it lies."""
        line = self.line
        levels = self.basis.size if summed and summed.driven else 1 if summed else 0
        tables = np.zeros((len(shape), levels, line.count))
        for term in summed or ():
            sites = term.places.on(line.lattice)
            positions = line.positions[sites]
            centred = (positions.min(axis=1) + positions.max(axis=1) + 1 - line.width) // 2
            gate = self.first_gate[centred.clip(0, line.windows - 1)]
            values = term.tabulated(line.d).ravel()[self._states(sites, gate, shape)[0]]
            np.add.at(tables, gate, self.basis.linear(term.strength)[:, :levels, None] * values[:, None])
        return tables

    def _slots(self, gate_of: list[np.ndarray], shape: np.ndarray, until: Pin | SiteChanges | None) -> np.ndarray:
        """(gates, depth, blocks·K, K): the coefficients that add up to each entry; −1, the last, is zero."""
        placed = zip(self.generator.transitions, gate_of, strict=True)
        found = (pair for some, gate in placed for pair in self._entries(some, gate, shape, until))
        entry, slot = np.hstack([np.empty((2, 0), np.int64), *found])
        order = np.argsort(entry, kind="stable")
        entry, slot = entry[order], slot[order]
        layer = np.arange(len(entry)) - np.searchsorted(entry, entry)  # counts those that meet in one entry
        table = np.full((layer.max(initial=0) + 1, len(shape) * self.line.count * self.block), -1, np.int32)
        table[layer, entry] = slot
        return table.reshape(len(table), len(shape), -1, self.block).swapaxes(0, 1)

    def _entries(
        self, some: Transitions, gate: np.ndarray, shape: np.ndarray, until: Pin | SiteChanges | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The escapes and then the arrivals, as entries of all gates and their coefficients."""
        line, block = self.line, self.block
        states, way, offsets, members = self._states(some.sites, gate, shape)
        channels = some.channel.reshape(len(some.channel), -1)[some.pattern[:, None], states]
        place, source = np.nonzero(channels >= 0)
        channel = channels[place, source]
        column = gate[place] * line.count * block + source % block
        yield column + source * block, channel + self.generator.channels
        new = (members + (line.d**offsets @ some.change)[:, None]) % line.count
        target = np.take_along_axis(np.argsort(members, axis=1), new, axis=1)[way[place], source]
        survives = np.ones(len(place), bool)
        if until is not None:
            for k in np.flatnonzero(some.change):
                arrives = states[place, source] // line.d ** (len(some.change) - 1 - k) % line.d + some.change[k]
                survives &= (some.sites[place, k] != until.site) | (isinstance(until, Pin) and arrives != until.state)
        yield (column + target * block)[survives], channel[survives]


def circuit_for(model: Model, layout: Layout, tilt: PathWeight) -> Circuit:
    """The circuit of a tilt. Its tables are kept, and those of the plain work are the untilted ones."""
    until = tilt.until if isinstance(tilt.until, Pin | SiteChanges) else None
    circuit = copy.copy(_circuit(model, layout, None if tilt.quantity == Work() else tilt.quantity, until))
    circuit.tilt = tilt
    return circuit


_circuit = kept(Circuit)


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An example of each distinct row, and which of them each row equals."""
    flat = np.ascontiguousarray(rows.reshape(len(rows), -1) + 0)
    words = flat.view(f"V{flat.shape[1] * flat.itemsize}").ravel()
    return np.unique(words, return_index=True, return_inverse=True)[1:]


def work_tilt(tilt: PathWeight) -> complex:
    """The s in e^{−sW}."""
    return tilt.s if isinstance(tilt.quantity, Work) else 0.0
