"""TEBD at settings that the user fixes, or at those that a tolerance needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcstoch.errors.flags.common import Exceeds
from hpcstoch.errors.flags.tebd import (
    BadSumAtFixedChi,
    CompetingPhases,
    LongCorrelations,
    TrappedStart,
    UncertainError,
    UnsettledStart,
    Unwitnessed,
)
from hpcstoch.errors.ladder import Ladder
from hpcstoch.errors.settings import MOST_BYTES
from hpcstoch.exact.enumeration.backend import AllConfigurations
from hpcstoch.model.process import Process, Stationary
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Backend, Estimate, Formula, Source, Value, unrefined
from hpcstoch.observables.readouts import LogSums
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.tensor.tebd.branches import Branches, find_branches
from hpcstoch.tensor.tebd.convergence import Convergence, Evaluator, flags_of
from hpcstoch.tensor.tebd.equilibrium import at_rest, from_transfer_sums
from hpcstoch.tensor.tebd.frame import SELF_CONSISTENT
from hpcstoch.tensor.tebd.long_chain import LOOSE_TOLERANCE, Shortcut, shortcuts
from hpcstoch.tensor.tebd.mixing import is_trapped
from hpcstoch.tensor.tebd.runs import PILOT, Resolution, Runs

_RUNGS = sorted(factor << power for factor in (2, 3) for power in range(12))  # 2, 3, 4, 6, 8, 12, …
_LEAST_RISE = 1.15  # from one rung to the next; runs that are closer in χ make nearly the same error
_DOUBTFUL = 1e-2  # at fixed settings, a row is flagged if rounding alone exceeds this
_BRANCH_SHARE = 0.2  # of the tolerance, for lost branches
_SHORTCUT_SHARE = 0.75  # and for the runs of short chains
_ROUGH_SHARE = 0.1  # a rough value may lack a branch of this weight,
_ROUGH_CHI = 8  # and looks for one up to this χ
_CLEARLY = 10.0  # an error of so many roundings is no rounding, and another frame may cure it
_USEFUL_CHI = 8  # a whole chain is worth trying if this fits in memory
_CANCELLATION = 30.0  # about the most by which a contour's sum falls short of its largest term


class _Trial(NamedTuple):
    """Of short chains in the place of a long one."""

    convergence: Convergence
    branches: Branches
    size_error: np.ndarray
    final: bool  # longer ones would be of no use


@dataclass
class Evolving(Backend):
    process: Process
    shared: Mapping[PathWeight, tuple[Probe, ...]]

    def runs(self, formula: Formula, times: tuple[float, ...], dt: float | None = None) -> Runs:
        return Runs(self.process, times, formula, formula.sources, self.shared, dt)


@dataclass
class AtFixedSettings(Evolving):
    chi: int
    dt: float
    accuracy: float = 1e-6

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        return self.runs(formula, times, self.dt).value(Resolution(self.chi))

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        return self.single_run(self.runs(formula, times, self.dt))

    def single_run(self, runs: Runs) -> Rounds[Estimate]:
        value = yield from runs.value(Resolution(self.chi))
        limit = unrefined(runs.formula, value, _DOUBTFUL).limit
        limit[np.isnan(value.raw)] = BadSumAtFixedChi()
        note = "no error was estimated at fixed chi and dt"
        return Estimate(value, None, limit, note, {"chi": self.chi, "steps": runs.steps(1)})


@dataclass
class ToTolerance(Evolving):
    accuracy: float
    max_chi: int

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        runs = self.runs(formula, times)
        if runs.better_enumerated:
            return (yield from self._enumeration.rough(formula, times))
        evaluator: Evaluator = next(shortcuts(runs), runs)
        rungs = self.ladder(evaluator.longest).rungs
        few = rungs[: max(3, sum(chi <= _ROUGH_CHI for chi in rungs))]
        branches = yield from find_branches(evaluator.longest, few, _ROUGH_SHARE)
        chi = rungs[min(max(2, branches.rung), len(rungs) - 1)]
        return (yield from evaluator.in_frames(branches.origins).value(Resolution(chi, PILOT)))

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        """Times share an evolution, and so a frame. A time that fails for it is tried again with its own."""
        runs = self.runs(formula, times)
        if at_rest(runs):
            return (yield from from_transfer_sums(runs, self.accuracy))
        if runs.better_enumerated:
            estimate = yield from self._enumeration.estimate(formula, times)
            return replace(estimate, note="summed over all configurations, since the time steps would be very many")
        estimate = yield from self._converged(runs)
        truncated = (estimate.parts["truncation_error"] > _CLEARLY * estimate.value.rounding) & (estimate.limit != "")
        failed = np.flatnonzero((truncated & ~np.asarray(estimate.value.void)).any(axis=1)).tolist()
        again = {index: alone for index in failed if (alone := runs.alone(times[index]))}
        for index, better in zip(again, (yield from together(map(self._converged, again.values()))), strict=True):
            estimate = _merged(estimate, index, better)
        return estimate

    def in_best_frames(self, runs: Runs) -> Rounds[Runs]:
        branches = yield from find_branches(runs, self.ladder(runs).rungs, self._precision(runs))
        return runs.in_frames(branches.origins)

    def ladder(self, runs: Runs) -> Ladder:
        max_chi = self.max_chi
        while max_chi > 4 and not _fits(runs, max_chi):
            max_chi = max_chi * 3 // 4
        # A smaller bond cannot hold even a Gibbs state, or a bit for each edge that may cross a cut.
        layout = runs.layout
        least = min(max(layout.d**layout.span, 2**layout.longest_edge), max_chi // 2)
        whole = runs.full_rank
        return Ladder.up_to(min(max_chi, whole), (chi for chi in _RUNGS if chi >= least), _LEAST_RISE, whole <= max_chi)

    def widened(self, formula: Formula, estimate: Estimate, part: str, more: np.ndarray, flag: Flag) -> Estimate:
        """The estimate with `more` added to one part of its error. `flag` takes the blame if that is most of it."""
        more = np.broadcast_to(more, estimate.limit.shape)
        error = more + estimate.error
        limit = flags_of(formula, estimate.value, error, self.accuracy, flag)
        as_before = (limit != "") & (estimate.limit != "") & ~(2 * more > error)
        limit = np.where(as_before | is_uncertain(estimate), estimate.limit, limit)
        parts = estimate.parts | {part: estimate.parts.get(part, 0.0) + more}
        return replace(estimate, error=error, limit=limit, parts=parts)

    @property
    def _enumeration(self) -> Backend:
        return AllConfigurations(self.process, self.shared, self.accuracy, self.accuracy)

    def _converged(self, runs: Runs) -> Rounds[Estimate]:
        """From the shortest stand-ins that are seen to serve, or else from the whole lattice."""
        trial = None
        possible = list(shortcuts(runs))
        for shortcut in possible:
            unmixed = yield from shortcut.error_of_slow_mixing(self._loose_log)
            if unmixed < np.inf and (trial := (yield from self._trial(shortcut, unmixed))).final:
                break
        else:
            if not possible or _fits(runs, _USEFUL_CHI):
                return (yield from self._from_whole_lattice(runs))
            if trial is None:  # its rows are flagged, so the cheapest will do
                trial = yield from self._trial(possible[0], np.inf)
        estimate = yield from self._finished(trial.convergence, trial.branches)
        flag = LongCorrelations(self.accuracy, shortcut.n)
        estimate = self.widened(runs.formula, estimate, "size_error", trial.size_error, flag)
        sites = trial.convergence.evaluator.longest.process.lattice.size
        return with_note(estimate, f"from chains of up to {sites} sites")

    def _loose_log(self, process: Process, source: Source, times: tuple[float, ...]) -> Rounds[np.ndarray]:
        loose = ToTolerance(process, {}, LOOSE_TOLERANCE, self.max_chi)
        estimate = yield from loose._from_whole_lattice(loose.runs(LogSums([(1, source)]), times))
        return np.where(estimate.limit == "", estimate.value.raw, np.nan)

    def _from_whole_lattice(self, runs: Runs) -> Rounds[Estimate]:
        return (yield from self._finished(*(yield from self._prepared(runs, self.accuracy))))

    def _trial(self, shortcut: Shortcut, unmixed: float) -> Rounds[_Trial]:
        convergence, branches = yield from self._prepared(shortcut, _SHORTCUT_SHARE * self.accuracy)
        truncation = yield from convergence.pilot()
        framed = shortcut.in_frames(branches.origins)
        resolution = Resolution(convergence.chi, PILOT)
        error, final = yield from framed.size_error(resolution, truncation, self.accuracy, unmixed)
        if np.isfinite(branches.rival).any():  # a branch that gains on the leader wins on a longer chain
            shorter = yield from find_branches(shortcut.chains[-2], convergence.ladder.rungs, self._precision(shortcut))
            gains = np.isfinite(branches.rival) & (branches.rival >= shorter.rival)
            error = np.where(gains[:, None], np.inf, error)
            final = final and not gains.any()
        return _Trial(convergence, branches, error, final)

    def _prepared(self, evaluator: Evaluator, tolerance: float) -> Rounds[tuple[Convergence, Branches]]:
        """The climb in the frames that keep the heaviest branches, from the rung at which they do."""
        runs = evaluator.longest
        ladder = self.ladder(runs)
        branches = yield from find_branches(runs, ladder.rungs, self._precision(evaluator))
        # A steady state is normalised afresh, so its total shows no lost branch. The exponent 1 gives it no frame.
        further = (1.0,) if isinstance(runs.process.start, Stationary) else ()
        # A witness's frame is not fitted to the sum, so a rung may add only states that the sum does not ask for.
        plateaus = any(origin != SELF_CONSISTENT for origin in branches.origins)
        framed = evaluator.in_frames(branches.origins)
        return Convergence(framed, tolerance, ladder, ladder.rungs[branches.rung], further, plateaus), branches

    def _finished(self, convergence: Convergence, branches: Branches) -> Rounds[Estimate]:
        estimate = yield from convergence.estimate()
        evaluator = convergence.evaluator
        doubt: Flag | None = None
        if isinstance(self.process.start, Stationary):  # a run counts what it lacks of its limit as rounding
            estimate.limit[estimate.limit == Exceeds(self.accuracy, "rounding")] = UnsettledStart(self.accuracy)
            if (estimate.limit == "").any() and (yield from is_trapped(self.process, convergence.chi)):
                doubt = TrappedStart()
        missing = _leverage(evaluator) * branches.missing[:, None]
        estimate = self.widened(
            evaluator.formula, estimate, "truncation_error", missing, CompetingPhases(self.accuracy)
        )
        if not branches.witnessed:
            estimate = with_note(estimate, "no run in an independent frame converged, to rule out a lost branch")
            if convergence.ladder.is_cap(convergence.chi):  # with no rung above either, nothing vouches for the error
                doubt = doubt or Unwitnessed(convergence.chi)
        if doubt:
            estimate.limit[estimate.limit == ""] = doubt
        return estimate

    def _precision(self, evaluator: Evaluator) -> float:
        return _BRANCH_SHARE * self.accuracy / _leverage(evaluator)


def with_note(estimate: Estimate, note: str) -> Estimate:
    return replace(estimate, note="; ".join(filter(None, (note, estimate.note))))


def is_uncertain(estimate: Estimate) -> np.ndarray:
    return np.reshape([isinstance(flag, UncertainError) for flag in estimate.limit.flat], estimate.limit.shape)


def _fits(runs: Runs, chi: int) -> bool:
    return not runs.process.lattice.infinite and runs.footprint(chi).bytes <= MOST_BYTES


def _leverage(evaluator: Evaluator) -> float:
    """About how far a formula's value moves when its sums lose a small share of their weight, over that share."""
    runs = evaluator.longest
    if any(source.tilt.s.imag or source.probe.a.imag for source in runs.sources):
        return evaluator.gain * _CANCELLATION
    extensive = runs.formula.growth == 1 and not runs.formula.logarithmic
    return evaluator.gain * (2.0 * (runs.process.lattice.size if extensive else 1))


def _merged(estimate: Estimate, index: int, other: Estimate) -> Estimate:
    """`estimate`, with the numbers of one time taken from `other` where those have the smaller error."""
    assert estimate.error is not None and other.error is not None
    take = (np.arange(len(estimate.limit)) == index)[:, None] & (other.error < estimate.error)
    parts = estimate.parts | other.parts

    def pick(old: np.ndarray | float, new: np.ndarray | float) -> np.ndarray:
        return np.where(take, new, old)

    return replace(
        estimate,
        value=replace(estimate.value, raw=pick(estimate.value.raw, other.value.raw)),
        error=pick(estimate.error, other.error),
        limit=np.where(take, other.limit, estimate.limit),
        note=other.note if take.any() and other.note else estimate.note,
        settings={key: pick(old, other.settings[key]) for key, old in estimate.settings.items()},
        parts={key: pick(estimate.parts.get(key, 0.0), other.parts.get(key, 0.0)) for key in parts},
        history=[(chi, steps, pick(raw, np.nan)) for chi, steps, raw in estimate.history]
        + [(chi, steps, pick(np.nan, raw)) for chi, steps, raw in other.history],
    )
