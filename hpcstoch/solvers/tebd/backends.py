"""TEBD at settings that the user fixes, or at those that a tolerance needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.accuracy.settings import MOST_BYTES, rungs_up_to
from hpcstoch.enumeration.backend import AllConfigurations
from hpcstoch.measure.evolution import Probe, Tilt
from hpcstoch.measure.formula import Backend, Estimate, Formula, Value, limits
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.problem.process import Process, Stationary
from hpcstoch.solvers.tebd.branches import Branches, find_branches
from hpcstoch.solvers.tebd.convergence import Ladder
from hpcstoch.solvers.tebd.equilibrium import at_rest, from_transfer_sums
from hpcstoch.solvers.tebd.extrapolation import distance
from hpcstoch.solvers.tebd.long_chain import Shortcut, shortcuts
from hpcstoch.solvers.tebd.runs import PILOT, Resolution, Runs
from hpcstoch.solvers.tebd.size import footprint, full_rank

_RUNGS = sorted(factor << power for factor in (2, 3) for power in range(12))  # 2, 3, 4, 6, 8, 12, …
_LEAST_RISE = 1.15  # from one rung to the next; runs that are closer in χ make nearly the same error
_UNCERTAIN = "the error is uncertain"  # a flag that holds however small the error
_UNSETTLED = "rounding, or a stationary start that did not settle"  # a run counts both in one error
_DOUBTFUL = 1e-2  # at fixed settings, a row is flagged if rounding alone exceeds this
_FEW_STATES, _MANY_STEPS = 2**10, 500  # within the one and beyond the other, enumeration is far faster
_BRANCH_SHARE, _SHORTCUT_SHARE = 0.2, 0.75  # of the tolerance: for lost branches, and for the runs of short chains
_ROUGH_SHARE, _ROUGH_CHI = 0.1, 8  # a rough value may lack a branch of this weight, and looks for one up to this χ
_CLEARLY = 10.0  # an error of so many roundings is no rounding, and another frame may cure it
_USEFUL_CHI = 8  # a whole chain is worth trying if this fits in memory
_CANCELLATION = 30.0  # about the most by which a contour's sum falls short of its largest term


@dataclass
class AtFixedSettings(Backend):
    process: Process
    shared: Mapping[Tilt, tuple[Probe, ...]]
    supernodes: bool
    chi: int
    dt: float
    accuracy: float = 1e-6

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        return self._runs(formula, times).value(Resolution(self.chi))

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        value = yield from self.rough(formula, times)
        own = np.broadcast_to(value.rounding + value.method, value.raw.shape)
        limit = limits(formula, value, own, _DOUBTFUL, "rounding")
        limit[np.isnan(value.raw)] += "; try a larger chi"
        settings: dict[str, np.ndarray | float] = {"chi": self.chi, "steps": self._runs(formula, times).steps(1)}
        return Estimate(value, None, limit, "no error was estimated at fixed chi and dt", settings)

    def _runs(self, formula: Formula, times: tuple[float, ...]) -> Runs:
        return Runs(self.process, times, formula, formula.sources, self.shared, self.dt, self.supernodes)


def better_enumerated(runs: Runs) -> bool:
    """Whether the lattice is so small, and the steps would be so many, that a sum over all its states serves."""
    lattice = runs.process.lattice
    few = not lattice.infinite and lattice.size * np.log2(runs.process.model.d) <= np.log2(_FEW_STATES)
    return bool(few) and runs.steps(1) > _MANY_STEPS


@dataclass
class ToTolerance(Backend):
    process: Process
    shared: Mapping[Tilt, tuple[Probe, ...]]
    supernodes: bool
    accuracy: float
    max_chi: int

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        runs = replace(self._runs(formula, times), supernodes=False)
        if better_enumerated(runs):
            return (yield from self._enumeration.rough(formula, times))
        evaluator = next(shortcuts(runs), runs)
        longest = evaluator.chains[-1] if isinstance(evaluator, Shortcut) else runs
        chis = self._ladder(longest, self.accuracy).chis
        branches = yield from find_branches(longest, chis[: max(3, sum(c <= _ROUGH_CHI for c in chis))], _ROUGH_SHARE)
        chi = chis[min(max(2, branches.rung), len(chis) - 1)]
        return (yield from _in_frames(evaluator, branches).value(Resolution(chi, PILOT)))

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        """Times share an evolution, and so a frame. A time that fails for it is tried again with its own."""
        runs = self._runs(formula, times)
        if at_rest(self.process, formula, times):
            return (yield from from_transfer_sums(self.process, formula, times, self.accuracy))
        if better_enumerated(runs):
            estimate = yield from self._enumeration.estimate(formula, times)
            return replace(estimate, note="summed over all configurations, since the time steps would be very many")
        if self.supernodes:
            return (yield from self._beside_sweep(runs))
        estimate = yield from self._converged(runs)
        truncated = (estimate.parts["truncation_error"] > _CLEARLY * estimate.value.rounding) & (estimate.limit != "")
        failed = np.flatnonzero((truncated & ~np.asarray(estimate.value.void)).any(axis=1)).tolist()
        again = {index: alone for index in failed if (alone := runs.alone(times[index]))}
        for index, better in zip(again, (yield from together(map(self._converged, again.values()))), strict=True):
            estimate = _merged(estimate, index, better)
        return estimate

    @property
    def _enumeration(self) -> Backend:
        return AllConfigurations(self.process, self.shared, self.accuracy, self.accuracy)

    def _beside_sweep(self, runs: Runs) -> Rounds[Estimate]:
        """Supernodes have no frames to compare, so the default scheme, with all its checks, is their witness."""
        half = replace(self, accuracy=self.accuracy / 2, supernodes=False)
        plans = [half._converged(runs), half.estimate(runs.formula, runs.times)]
        own, witness = yield from together(plans)
        assert own.error is not None and witness.error is not None
        excess = (distance(own.value.raw, witness.value.raw) + witness.error - own.error).clip(min=0)
        cause = 'a disagreement with scheme = "sweep", which is the more accurate'
        return self._widened(runs.formula, own, "truncation_error", np.nan_to_num(excess, nan=np.inf), cause)

    def _converged(self, runs: Runs) -> Rounds[Estimate]:
        """From the shortest stand-ins that are seen to serve, or else from the whole lattice."""
        tried = None
        for shortcut in shortcuts(runs):
            ladder, branches = yield from self._prepared(shortcut, _SHORTCUT_SHARE * self.accuracy)
            truncation = yield from ladder.pilot()
            error, final = yield from shortcut.size_error(Resolution(ladder.chi, PILOT), truncation, self.accuracy)
            if np.isfinite(branches.rival).any():  # a branch that gains on the leader wins on a longer chain
                shorter = yield from find_branches(shortcut.chains[-2], ladder.chis, self._precision(shortcut))
                gains = np.isfinite(branches.rival) & (branches.rival >= shorter.rival)
                error, final = np.where(gains[:, None], np.inf, error), final and not gains.any()
            tried = shortcut, ladder, branches, error
            if final:
                break
        else:
            if tried is None or self._fits(runs, _USEFUL_CHI):
                return (yield from self._finished(runs, *(yield from self._prepared(runs, self.accuracy))))
        shortcut, ladder, branches, error = tried
        estimate = yield from self._finished(shortcut, ladder, branches)
        cause = f"correlations longer than {shortcut.n} sites"
        estimate = self._widened(runs.formula, estimate, "size_error", error, cause)
        note = f"from chains of up to {shortcut.chains[-1].process.lattice.size} sites"
        return replace(estimate, note="; ".join(filter(None, (note, estimate.note))))

    def _prepared(self, evaluator: Runs | Shortcut, tolerance: float) -> Rounds[tuple[Ladder, Branches]]:
        """The ladder in the frames that keep the heaviest branches, from the rung at which they do."""
        runs = evaluator.chains[-1] if isinstance(evaluator, Shortcut) else evaluator
        ladder, none = self._ladder(runs, tolerance), np.zeros(len(runs.times))
        branches = Branches((), 0, none, none - np.inf)
        if not runs.supernodes:
            branches = yield from find_branches(runs, ladder.chis, self._precision(evaluator))
        return replace(ladder, evaluator=_in_frames(evaluator, branches), rung=branches.rung), branches

    def _finished(self, evaluator: Runs | Shortcut, ladder: Ladder, branches: Branches) -> Rounds[Estimate]:
        estimate = yield from ladder.estimate()
        if isinstance(self.process.start, Stationary):
            limit = np.char.replace(estimate.limit.astype(str), "by rounding", f"by {_UNSETTLED}")
            estimate = replace(estimate, limit=limit.astype(object))
        missing = _leverage(evaluator) * branches.missing[:, None]
        cause = "competing phases, which no one run holds together"
        estimate = self._widened(evaluator.formula, estimate, "truncation_error", missing, cause)
        if not branches.witnessed:
            estimate = replace(estimate, note="no run in an independent frame converged, to rule out a lost branch")
            if ladder.at_cap:  # with no rung above either, nothing is left to vouch for the error
                doubt = f"{_UNCERTAIN}; limited by max_chi = {ladder.chi}"
                return replace(estimate, limit=np.where(estimate.limit == "", doubt, estimate.limit))
        return estimate

    def _precision(self, evaluator: Runs | Shortcut) -> float:
        return _BRANCH_SHARE * self.accuracy / _leverage(evaluator)

    def _widened(self, formula: Formula, estimate: Estimate, part: str, more: np.ndarray, cause: str) -> Estimate:
        """The estimate with `more` added to one part of its error. A flag blames `cause` if that is most of it."""
        more = np.broadcast_to(more, estimate.limit.shape)
        error = more + estimate.error
        limit = limits(formula, estimate.value, error, self.accuracy, cause)
        limit = np.where((limit != "") & (estimate.limit != "") & ~(2 * more > error), estimate.limit, limit)
        limit = np.where(np.char.startswith(estimate.limit.astype(str), _UNCERTAIN), estimate.limit, limit)
        parts = estimate.parts | {part: estimate.parts.get(part, 0.0) + more}
        return replace(estimate, error=error, limit=limit, parts=parts)

    def _runs(self, formula: Formula, times: tuple[float, ...]) -> Runs:
        return Runs(self.process, times, formula, formula.sources, self.shared, None, self.supernodes)

    def _fits(self, runs: Runs, chi: int) -> bool:
        return (
            not runs.process.lattice.infinite
            and footprint(runs.process, runs.sources[-1].tilt, chi, runs.supernodes)[1] <= MOST_BYTES
        )

    def _ladder(self, runs: Runs, tolerance: float) -> Ladder:
        lattice, d = runs.process.lattice, runs.process.model.d
        max_chi = self.max_chi
        while max_chi > 4 and not self._fits(runs, max_chi):
            max_chi = max_chi * 3 // 4
        whole = max(full_rank(runs.process, source.tilt, runs.supernodes) for source in runs.sources)
        # Below d to the number of edges across a cut, even the Gibbs state does not fit.
        across = (1 + lattice.periodic) * (min(lattice.shape) if lattice.kind == "square" else 1)
        least, top = min(d**across, max_chi // 2), min(max_chi, whole)
        chis = rungs_up_to((chi for chi in _RUNGS if chi >= least), top, _LEAST_RISE)
        # A steady state is normalised afresh, so its total shows no lost branch. The exponent 1 gives it no frame.
        further = (1.0,) if isinstance(runs.process.start, Stationary) else ()
        return Ladder(runs, tolerance, chis, top == whole, further_frames=further)


def _in_frames(evaluator: Runs | Shortcut, branches: Branches) -> Runs | Shortcut:
    if isinstance(evaluator, Shortcut):
        evaluator.chains = [replace(runs, origins=branches.origins) for runs in evaluator.chains]
        return evaluator
    return replace(evaluator, origins=branches.origins)


def _leverage(evaluator: Runs | Shortcut) -> float:
    """About how far a formula's value moves when its sums lose a small share of their weight, over that share."""
    if isinstance(evaluator, Shortcut):
        return evaluator.gain * _leverage(evaluator.chains[-1])
    if any(source.tilt.s.imag or source.probe.a.imag for source in evaluator.sources):
        return _CANCELLATION
    extensive = evaluator.formula.growth == 1 and not evaluator.formula.logarithmic
    return 2.0 * (evaluator.process.lattice.size if extensive else 1)


def _merged(estimate: Estimate, index: int, other: Estimate) -> Estimate:
    """`estimate`, with the numbers of one time taken from `other` where those have the smaller error."""
    assert estimate.error is not None and other.error is not None
    take = (np.arange(len(estimate.limit)) == index)[:, None] & (other.error < estimate.error)

    def pick(old: np.ndarray | float, new: np.ndarray | float) -> np.ndarray:
        return np.where(take, new, old)

    return replace(
        estimate,
        value=replace(estimate.value, raw=pick(estimate.value.raw, other.value.raw)),
        error=pick(estimate.error, other.error),
        limit=np.where(take, other.limit, estimate.limit),
        settings={key: pick(old, other.settings[key]) for key, old in estimate.settings.items()},
        parts={
            key: pick(estimate.parts.get(key, 0.0), other.parts.get(key, 0.0)) for key in estimate.parts | other.parts
        },
        history=[(chi, steps, pick(raw, np.nan)) for chi, steps, raw in estimate.history]
        + [(chi, steps, pick(np.nan, raw)) for chi, steps, raw in other.history],
    )
