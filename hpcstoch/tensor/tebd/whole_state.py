"""The distribution itself as a result: a matrix product of plain arrays.

Arrays cannot be extrapolated in the time step as numbers are. So they come from one run, whose steps are refined
until its probabilities on all sites and edges agree with the converged ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce

import numpy as np

from hpcstoch.errors.flags.tebd import StateExceeds
from hpcstoch.observables.formula import Formula, Reading, Source, Value
from hpcstoch.observables.kinds.whole_states import State
from hpcstoch.planning.protocol import BULK, Answer, Arrays, Rounds, Slice, StateArray, both
from hpcstoch.tensor.tebd.backends import AtFixedSettings, ToTolerance
from hpcstoch.tensor.tebd.extrapolation import distance
from hpcstoch.tensor.tebd.factors import probe_band, whole_factors
from hpcstoch.tensor.tebd.forward import Forward
from hpcstoch.tensor.tebd.mps import Mps
from hpcstoch.tensor.tebd.runs import Resolution, Runs
from hpcstoch.tensor.tebd.unit import TebdEvolution

MOST_ARRAY_BYTES = 2**30
_FIRST_REFINEMENT = 8
_FINEST = 2**12  # the error of a step falls as its square, to about 1e-8 here
_CONVERGED_SHARE = 0.4  # of the tolerance, for the probabilities that the run is compared with


class LocalProbabilities(Formula):
    """Of each state of each site and of each edge."""

    growth = None

    def __init__(self, source: Source) -> None:
        self.sources = (replace(source, probe=replace(source.probe, marginals=True)),)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (r,) = readings
        return r.as_mean(np.hstack([part.reshape(len(part), -1) for part in (r.sites, r.edges)]), r.log_error[:, None])


def array_bytes(runs: Runs, chi: int) -> int:
    """The frame, and any later observations, multiply the bond of the state."""
    layout = runs.layout
    bond = min(chi, runs.full_rank) ** (1 + runs.sources[0].tilt.foresight) * layout.d**layout.span
    return 8 * len(runs.times) * layout.lattice.size * layout.d * bond**2


def state_answer(
    backend: AtFixedSettings | ToTolerance, times: tuple[float, ...], name: str, kind: State
) -> Rounds[Answer]:
    formula = LocalProbabilities(kind.source)
    if isinstance(backend, AtFixedSettings):
        kept = _run(backend.runs(formula, times, backend.dt), Resolution(backend.chi))
        norm, (unit, _) = yield from both(backend.estimate(kind.norm, times), kept)
        rows = kind.norm.rows(name, times, norm)
    else:
        norm, (unit, errors) = yield from both(backend.estimate(kind.norm, times), _refined(backend, formula, times))
        rows = []
        for row, error in zip(kind.norm.rows(name, times, norm), errors.tolist(), strict=True):
            row = replace(row, details={**row.details, "state_error": error}) if error < np.inf else row
            rows.append(
                row if error <= backend.accuracy or not row.reliable else row.flagged(StateExceeds(backend.accuracy))
            )
    axes = {"tensors": ("time", "position", f"{name}.left", "state", f"{name}.right"), "order": ("position",)}
    return Answer(rows, {f"{array}.{name}": StateArray([(unit.key, BULK + array)], axes[array]) for array in axes})


def _refined(
    backend: ToTolerance, formula: Formula, times: tuple[float, ...]
) -> Rounds[tuple["KeptStates", np.ndarray]]:
    """The run, and the greatest error of its local probabilities at each time."""
    tolerance = backend.accuracy
    finer = replace(backend, accuracy=_CONVERGED_SHARE * tolerance)
    converged = yield from finer.estimate(formula, times)
    assert converged.error is not None
    runs = yield from finer.in_best_frames(finer.runs(formula, times))
    ladder = finer.ladder(runs)
    chi = (
        ladder.above(int(np.max(converged.settings.get("chi", ladder.top)))) or ladder.top
    )  # finer steps cut more often
    while array_bytes(runs, chi) > MOST_ARRAY_BYTES and (below := ladder.below(chi)):
        chi = below
    refinement = _FIRST_REFINEMENT
    earlier = np.inf
    while True:
        unit, value = yield from _run(runs, Resolution(chi, refinement))
        off = distance(value.raw, converged.value.raw).max(axis=1)
        excess = off.max() / ((1 - _CONVERGED_SHARE) * tolerance)
        if excess <= 1 or refinement >= _FINEST or not excess < earlier / 2:
            errors = np.where(converged.limit == "", converged.error, np.inf).max(axis=1)
            return unit, off + errors
        earlier = excess
        refinement = min(refinement * 2 ** int(np.ceil(np.log2(excess) / 2)), _FINEST)


def _run(runs: Runs, resolution: Resolution) -> Rounds[tuple["KeptStates", Value]]:
    runs = replace(runs, shared={})
    (evolution,), (plain,) = runs.units(resolution)
    unit = KeptStates(*(getattr(plain, field.name) for field in fields(plain)))
    return unit, runs.formula.evaluate(runs.sources, [evolution], (yield [unit]))


@dataclass(frozen=True, eq=False)
class KeptStates(TebdEvolution):
    """Also gives the normalised distribution under its one probe, as `tensors` (times, positions, bond, d, bond) that
    are padded with zeros, and the site at each position as `order`."""

    @property
    def runner(self) -> type[Forward]:
        return _Keeping

    @property
    def memory(self) -> int:
        bond = self.chi * self.layout.d**self.layout.span
        return super().memory + 16 * len(self.evolution.times) * self.layout.lattice.size * self.layout.d * bond**2


class _Keeping(Forward):
    def read(self, row: int) -> None:
        super().read(row)
        process, line, time = self.evolution.process, self.line, self.evolution.times[row]
        (probe,) = self.evolution.probes
        later, of_later = self.foresight.at(row)
        logs = self.owed(time)[0] + of_later + probe_band(process, line, probe, time)
        factors = [*later, *whole_factors(process, line, probe.factors, time), Mps.exponential(line.along(logs))]
        mps = reduce(Mps.times, factors, self.state.as_mps()).first(len(line.positions))
        self.readings.arrays[f"tensors.{row}"] = mps.normalised().padded()

    def advance(self, allowed: int) -> Slice:
        done = super().advance(allowed)
        if done.finished:
            done.arrays.update(self._stacked(done.arrays))
        return done

    def _stacked(self, arrays: Arrays) -> Arrays:
        each = [arrays.pop(f"tensors.{row}") for row in range(len(self.evolution.times))]
        bond = max(tensors.shape[1] for tensors in each)
        stacked = np.zeros((len(each), len(self.line.positions), bond, self.line.d, bond))
        for room, tensors in zip(stacked, each, strict=True):
            room[:, : tensors.shape[1], :, : tensors.shape[1]] = tensors
        return {BULK + "tensors": stacked, BULK + "order": np.argsort(self.line.positions)}
