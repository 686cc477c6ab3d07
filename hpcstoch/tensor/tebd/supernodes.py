"""The TEBD of Johnson, Elliott, Clark and Jaksch (2015), kept to reproduce their paper.

Pairs of sites are joined into supernodes, so that every move acts on two neighbours. The work is done inside the
gates, and truncation has no frame.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from hpcstoch.errors.flags.tebd import SchemesDisagree
from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import PathQuantity
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.observables.formula import Backend, Estimate, Formula, Source, Value
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.operators.terms import Generator
from hpcstoch.planning.protocol import Arrays, Rounds, Slice, Unit, together
from hpcstoch.tensor.tebd.backends import AtFixedSettings, ToTolerance, is_uncertain, with_note
from hpcstoch.tensor.tebd.circuit import circuit_for, work_tilt
from hpcstoch.tensor.tebd.closed_start import start_weights
from hpcstoch.tensor.tebd.convergence import Convergence
from hpcstoch.tensor.tebd.equilibrium import at_rest
from hpcstoch.tensor.tebd.exponential import exponentials
from hpcstoch.tensor.tebd.extrapolation import distance
from hpcstoch.tensor.tebd.frame import Origin
from hpcstoch.tensor.tebd.grid import Grid
from hpcstoch.tensor.tebd.kept import kept
from hpcstoch.tensor.tebd.kernels.tables import Steps, Wiring
from hpcstoch.tensor.tebd.layout import Layout, layout_for
from hpcstoch.tensor.tebd.line import line_for
from hpcstoch.tensor.tebd.long_chain import is_single_row, shortcuts
from hpcstoch.tensor.tebd.mps import Mps, split
from hpcstoch.tensor.tebd.reading import Readings, rounding_of_steps
from hpcstoch.tensor.tebd.runs import Resolution, Runs
from hpcstoch.tensor.tebd.size import sweep_seconds
from hpcstoch.tensor.tebd.state import State, Storage

_MOST_STATES = 4  # of a site; a gate then has 256 rows
_SLICE_SECONDS = 0.4
_GATE_NUMBERS = 2**18  # of the gates that are made at once


def check_supernodes(process: Process) -> None:
    lattice = process.lattice
    fits = is_single_row(lattice) and not lattice.periodic and process.model.d <= _MOST_STATES
    if not fits or layout_for(process, PathWeight(), []).width > 3:
        cause = 'supernodes need an open chain, at most 4 states and 3-site gates; use "sweep"'
        raise InputError("solver.scheme", cause)


@dataclass
class Supernodes(Backend):
    """For the sums that the paper has. Any other comes from `usual`, the default scheme at the same settings."""

    usual: AtFixedSettings | ToTolerance

    def __post_init__(self) -> None:
        self.accuracy = self.usual.accuracy

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        return self.usual.rough(formula, times)

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        usual = self.usual
        runs = usual.runs(formula, times, usual.dt if isinstance(usual, AtFixedSettings) else None)
        stepped = runs.dt or not (at_rest(runs) or runs.better_enumerated or next(shortcuts(runs), None))
        if not (stepped and all(_is_in_the_paper(runs.process, source) for source in formula.sources)):
            return with_note((yield from usual.estimate(formula, times)), 'by scheme = "sweep"')
        runs = _SupernodeRuns(*(getattr(runs, field.name) for field in fields(runs)))
        if isinstance(usual, AtFixedSettings):
            return (yield from usual.single_run(runs))
        # There are no frames to compare, so the default scheme, with all its checks, is the witness.
        half = replace(usual, accuracy=self.accuracy / 2)
        ladder = half.ladder(runs)
        convergence = Convergence(runs, half.accuracy, ladder, ladder.rungs[0])
        own, witness = yield from together([convergence.estimate(), half.estimate(formula, times)])
        assert own.error is not None and witness.error is not None
        excess = (distance(own.value.raw, witness.value.raw) + witness.error - own.error).clip(min=0)
        own = replace(own, limit=np.where(is_uncertain(witness), witness.limit, own.limit))
        excess = np.nan_to_num(excess, nan=np.inf)
        return usual.widened(formula, own, "truncation_error", excess, SchemesDisagree(self.accuracy))


def _is_in_the_paper(process: Process, source: Source) -> bool:
    tilt = source.tilt
    closed = not isinstance(process.start, Stationary) and process.start.numbers is None
    narrow = layout_for(process, tilt, []).width <= 3
    return closed and narrow and tilt == PathWeight(tilt.quantity, tilt.s.real) and not source.centre


class _SupernodeRuns(Runs):
    def unit(self, evolution: Evolution, resolution: Resolution, origin: Origin, aim: Source) -> Unit:
        return SupernodeEvolution(evolution, self.grid(aim).refined(resolution.refinement), resolution.chi)

    def kind_of_probe(self, tilt: PathWeight, probe: Probe) -> object:
        """Without a frame, all probes of a tilt share one evolution."""
        return None

    @property
    def full_rank(self) -> int:
        return self.process.model.d ** min((self.process.lattice.size + 1) // 2, 32)


@dataclass(frozen=True, eq=False)
class SupernodeEvolution(Unit):
    """Gives the readings of `evolution`."""

    evolution: Evolution
    grid: Grid
    chi: int

    @property
    def label(self) -> str:
        size, s = self.evolution.process.lattice.size, self.evolution.tilt.s
        return f"tebd of supernodes N={size} s={s:.4g} chi={self.chi} steps={self.grid.steps}"

    @property
    def cost(self) -> float:
        return self._step_seconds * (self.grid.steps + 100)

    @property
    def memory(self) -> int:
        d = self._layout.d
        return 8 * self._layout.lattice.size * (8 * (d * self.chi + 4) ** 2 * d + 4 * d**8)

    @cached_property
    def _layout(self) -> Layout:
        return layout_for(self.evolution.process, self.evolution.tilt, self.evolution.probes)

    @property
    def _step_seconds(self) -> float:
        d = self._layout.d
        return sweep_seconds(self._layout.lattice.size // 2 + 1, d**2, d**4, d**4, self.chi, 1.0)

    def advance(self, state: Arrays | None) -> Slice:
        process, tilt = self.evolution.process, self.evolution.tilt
        gates = _gates_of(process, tilt.quantity)
        readings = Readings(self.evolution, line_for(self._layout), state)
        firsts = np.append(0, np.cumsum(self.grid.counts))  # the steps before each edge
        with np.errstate(all="ignore"):
            step = 0 if state is None else int(state["step"])
            current = self._at_edge(0, self._start(), readings) if state is None else State.restored(state)
            last = min(step + max(1, int(_SLICE_SECONDS / self._step_seconds)), self.grid.steps)
            while step < last:
                segment = int(np.searchsorted(firsts, step, side="right")) - 1
                end = min(last, firsts[segment + 1], step + gates.at_once)
                stops = np.interp(np.arange(step, end + 1), firsts, self.grid.edges)
                current.evolve(gates.wiring, gates.steps(stops, tilt.s.real), 0.0)
                step = end
                if step == firsts[segment + 1]:
                    current = self._at_edge(segment + 1, current, readings)
        if step == self.grid.steps:
            return Slice(readings.arrays, finished=True)
        return Slice(current.saved() | readings.saved() | {"step": np.array(step)}, False, step / self.grid.steps)

    def _start(self) -> State:
        allowed, logs, log_sum = start_weights(self.evolution.process, self._layout)
        start = Mps.exponential(line_for(self._layout).along(logs)).times(Mps.product(allowed))
        return self._joined(replace(start, log_scale=start.log_scale - log_sum))

    def _at_edge(self, edge: int, state: State, readings: Readings) -> State:
        """Do the work of any sudden jump, and read the probes if this is a record time."""
        evolution, time = self.evolution, self.grid.edges[edge]
        circuit = circuit_for(evolution.process.model, self._layout, evolution.tilt)
        line = circuit.line
        change = circuit.work_levels(time) - circuit.work_levels(time, before=True)
        jump = -work_tilt(evolution.tilt).real * circuit.work_band(change * (np.abs(change) > 1e-14))
        if time in evolution.times:
            sites = State.product(np.ones((line.length, line.d)), Storage(state.chi * line.d, line.width, 0))
            sites.become(self._by_site(state))
            drift = rounding_of_steps(line.length, int(self.grid.counts[:edge].sum()))
            readings.read(evolution.times.index(time), sites, jump, 0 * jump, drift)
        return self._joined(self._by_site(state).times(Mps.exponential(line.along(jump)))) if jump.any() else state

    def _joined(self, mps: Mps) -> State:
        """Frozen sites fill the chain up to whole pairs, of which there are at least two."""
        d = self._layout.d
        tensors = mps.tensors + [np.eye(d)[None, :, :1]] * (_paired_length(len(mps.tensors)) - len(mps.tensors))
        pairs = zip(tensors[::2], tensors[1::2], strict=True)
        joined = [np.einsum("lam,mbr->lbar", left, right).reshape(len(left), d * d, -1) for left, right in pairs]
        chi = min(self.chi, d ** min(len(joined), 32))  # more than the full rank only costs
        state = State.product(np.ones((len(joined), d * d)), Storage(chi, 2, d**4))
        state.become(Mps(joined, mps.log_scale))
        return state

    def _by_site(self, state: State) -> Mps:
        d, length = self._layout.d, line_for(self._layout).length
        mps = state.as_mps()
        tensors = [one for pair in mps.tensors for one in split(pair.reshape(len(pair), d, d, -1).swapaxes(1, 2))]
        return Mps(tensors, mps.log_scale).first(length)


def _paired_length(sites: int) -> int:
    return max(sites + sites % 2, 4)


class _Gates:
    """Each term of the generator goes to the first two supernodes that hold it. Gates that are alike form a class."""

    def __init__(self, process: Process, quantity: PathQuantity | None) -> None:
        self._generator = Generator(process.lattice, process.model, quantity)
        d = process.model.d
        self._size = d**4
        windows = _paired_length(max(process.lattice.size, 3)) // 2 - 1
        digits = np.arange(self._size)[:, None] // d ** np.arange(4) % d
        entries: list[list[np.ndarray]] = [[np.empty((3, 0))] for _ in range(windows)]  # slot, entry and weight
        for term in self._generator.terms:
            window = max(max(term.sites) // 2 - 1, 0)
            offsets = np.array(term.sites) - 2 * window
            states = tuple(digits[:, offsets].T)
            (rows,) = term.weight[states].nonzero()
            entry = rows * self._size + rows - d**offsets @ term.change
            entries[window].append(np.array([term.slot[states][rows], entry, term.weight[states][rows]]))
        tables = {table.tobytes(): table for table in map(np.hstack, entries)}
        numbers = {key: number for number, key in enumerate(tables)}
        classes = np.array([numbers[np.hstack(some).tobytes()] for some in entries])
        self._tables = list(tables.values())
        self.at_once = 1 + _GATE_NUMBERS // (len(tables) * self._size**2)
        reverse = np.arange(self._size).reshape(d * d, d * d).T.ravel()
        members = np.array([[np.arange(self._size)], [reverse]])
        placement = np.column_stack([classes, 0 * classes])
        self.wiring = Wiring(placement, np.arange(windows + 1), members, reverse, 0 * classes)

    def steps(self, stops: np.ndarray, s: float) -> Steps:
        """From each of these times to the next; no drive breaks between them."""
        generator, basis = self._generator, self._generator.basis
        lengths = np.diff(stops)[:, None]
        work = basis.work_levels(generator.quantity, stops[1:], before=True)
        work -= basis.work_levels(generator.quantity, stops[:-1])
        coefficients = generator.coefficients_at(basis.levels((stops[1:] + stops[:-1]) / 2), work / lengths, s)
        generators = np.zeros((len(self._tables), self._size**2, len(lengths)))
        for matrices, (slot, entry, weight) in zip(generators, self._tables, strict=True):
            np.add.at(matrices, entry.astype(int), (coefficients[:, slot.astype(int)] * weight * lengths / 2).T)
        gates = exponentials(generators.transpose(2, 0, 1).reshape(len(lengths), -1, 1, self._size, self._size))
        schedule = np.zeros((len(lengths), 3), np.int64)
        schedule[:, 0] = np.arange(len(lengths))
        no_frame = np.ones((1, 3, len(self.wiring.tilt_class), self._size))
        return Steps(schedule, np.ascontiguousarray(gates), np.ones((1, 1, 1, self._size)), no_frame)


_gates_of = kept(_Gates)
