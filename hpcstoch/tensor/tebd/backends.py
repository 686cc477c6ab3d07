"""TEBD at settings that the user fixes, or at those that a tolerance needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.errors.settings import MOST_BYTES, rungs_up_to
from hpcstoch.exact.enumeration.backend import AllConfigurations
from hpcstoch.model.process import Process, Stationary
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Backend, Estimate, Formula, Value, limits, unrefined
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.tensor.tebd.branches import Branches, find_branches
from hpcstoch.tensor.tebd.convergence import Convergence, Evaluator
from hpcstoch.tensor.tebd.equilibrium import at_rest, from_transfer_sums
from hpcstoch.tensor.tebd.extrapolation import distance
from hpcstoch.tensor.tebd.long_chain import shortcuts
from hpcstoch.tensor.tebd.mixing import is_trapped
from hpcstoch.tensor.tebd.runs import PILOT, Resolution, Runs
from hpcstoch.tensor.tebd.size import full_rank

_RUNGS = sorted(factor << power for factor in (2, 3) for power in range(12))  # 2, 3, 4, 6, 8, 12, …
_LEAST_RISE = 1.15  # from one rung to the next; runs that are closer in χ make nearly the same error
_UNCERTAIN = "the error is uncertain"  # a flag that holds however small the error
_UNSETTLED = "a stationary start that did not settle"
_DOUBTFUL = 1e-2  # at fixed settings, a row is flagged if rounding alone exceeds this
_BRANCH_SHARE, _SHORTCUT_SHARE = 0.2, 0.75  # of the tolerance: for lost branches, and for the runs of short chains
_ROUGH_SHARE, _ROUGH_CHI = 0.1, 8  # a rough value may lack a branch of this weight, and looks for one up to this χ
_CLEARLY = 10.0  # an error of so many roundings is no rounding, and another frame may cure it
_USEFUL_CHI = 8  # a whole chain is worth trying if this fits in memory
_CANCELLATION = 30.0  # about the most by which a contour's sum falls short of its largest term


@dataclass
class _Evolving(Backend):
    process: Process
    shared: Mapping[PathWeight, tuple[Probe, ...]]
    supernodes: bool

    def runs(self, formula: Formula, times: tuple[float, ...], dt: float | None = None) -> Runs:
        return Runs(self.process, times, formula, formula.sources, self.shared, dt, self.supernodes)


@dataclass
class AtFixedSettings(_Evolving):
    chi: int
    dt: float
    accuracy: float = 1e-6

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        return self.runs(formula, times, self.dt).value(Resolution(self.chi))

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        value = yield from self.rough(formula, times)
        limit = unrefined(formula, value, _DOUBTFUL).limit
        limit[np.isnan(value.raw)] += "; try a larger chi"
        steps = self.runs(formula, times, self.dt).steps(1)
        note = "no error was estimated at fixed chi and dt"
        return Estimate(value, None, limit, note, {"chi": self.chi, "steps": steps})


@dataclass
class ToTolerance(_Evolving):
    accuracy: float
    max_chi: int

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        runs = replace(self.runs(formula, times), supernodes=False)
        if runs.better_enumerated:
            return (yield from self._enumeration.rough(formula, times))
        evaluator: Evaluator = next(shortcuts(runs), runs)
        chis = self._rungs(evaluator.longest)[0]
        few = chis[: max(3, sum(chi <= _ROUGH_CHI for chi in chis))]
        branches = yield from find_branches(evaluator.longest, few, _ROUGH_SHARE)
        chi = chis[min(max(2, branches.rung), len(chis) - 1)]
        return (yield from evaluator.in_frames(branches.origins).value(Resolution(chi, PILOT)))

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        """Times share an evolution, and so a frame. A time that fails for it is tried again with its own."""
        runs = self.runs(formula, times)
        if at_rest(runs):
            return (yield from from_transfer_sums(runs, self.accuracy))
        if runs.better_enumerated:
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
        own, witness = yield from together([half._converged(runs), half.estimate(runs.formula, runs.times)])
        assert own.error is not None and witness.error is not None
        excess = (distance(own.value.raw, witness.value.raw) + witness.error - own.error).clip(min=0)
        own = replace(own, limit=np.where(_uncertain(witness), witness.limit, own.limit))
        cause = 'a disagreement with scheme = "sweep", which is the more accurate'
        return self._widened(runs.formula, own, "truncation_error", np.nan_to_num(excess, nan=np.inf), cause)

    def _converged(self, runs: Runs) -> Rounds[Estimate]:
        """From the shortest stand-ins that are seen to serve, or else from the whole lattice."""
        tried = None
        for shortcut in shortcuts(runs):
            ladder, branches = yield from self._prepared(shortcut, _SHORTCUT_SHARE * self.accuracy)
            truncation, framed = (yield from ladder.pilot()), shortcut.in_frames(branches.origins)
            error, final = yield from framed.size_error(Resolution(ladder.chi, PILOT), truncation, self.accuracy)
            if np.isfinite(branches.rival).any():  # a branch that gains on the leader wins on a longer chain
                shorter = yield from find_branches(shortcut.chains[-2], ladder.chis, self._precision(shortcut))
                gains = np.isfinite(branches.rival) & (branches.rival >= shorter.rival)
                error, final = np.where(gains[:, None], np.inf, error), final and not gains.any()
            tried = shortcut, ladder, branches, error
            if final:
                break
        else:
            if tried is None or _fits(runs, _USEFUL_CHI):
                return (yield from self._finished(*(yield from self._prepared(runs, self.accuracy))))
        shortcut, ladder, branches, error = tried
        estimate = yield from self._finished(ladder, branches)
        cause = f"correlations longer than {shortcut.n} sites"
        estimate = self._widened(runs.formula, estimate, "size_error", error, cause)
        note = f"from chains of up to {shortcut.longest.process.lattice.size} sites"
        return replace(estimate, note="; ".join(filter(None, (note, estimate.note))))

    def _prepared(self, evaluator: Evaluator, tolerance: float) -> Rounds[tuple[Convergence, Branches]]:
        """The ladder in the frames that keep the heaviest branches, from the rung at which they do."""
        runs = evaluator.longest
        (chis, complete), none = self._rungs(runs), np.zeros(len(runs.times))
        branches = Branches((), 0, none, none - np.inf)
        if not runs.supernodes:
            branches = yield from find_branches(runs, chis, self._precision(evaluator))
        # A steady state is normalised afresh, so its total shows no lost branch. The exponent 1 gives it no frame.
        further = (1.0,) if isinstance(runs.process.start, Stationary) else ()
        framed = evaluator.in_frames(branches.origins)
        return Convergence(framed, tolerance, chis, complete, branches.rung, further), branches

    def _finished(self, ladder: Convergence, branches: Branches) -> Rounds[Estimate]:
        estimate, doubt = (yield from ladder.estimate()), ""
        if isinstance(self.process.start, Stationary):  # a run counts what it lacks of its limit as rounding
            limit = np.char.replace(estimate.limit.astype(str), "by rounding", f"by rounding, or {_UNSETTLED}")
            estimate = replace(estimate, limit=limit.astype(object))
            if (limit == "").any() and (yield from is_trapped(self.process, ladder.chi)):
                doubt = f"{_UNSETTLED}: other origins end elsewhere, though nothing is conserved"
        missing = _leverage(ladder.evaluator) * branches.missing[:, None]
        cause = "competing phases, which no one run holds together"
        estimate = self._widened(ladder.evaluator.formula, estimate, "truncation_error", missing, cause)
        if not branches.witnessed:
            estimate = replace(estimate, note="no run in an independent frame converged, to rule out a lost branch")
            if ladder.at_cap:  # with no rung above either, nothing is left to vouch for the error
                doubt = doubt or f"max_chi = {ladder.chi}"
        if not doubt:
            return estimate
        flag = f"{_UNCERTAIN}; limited by {doubt}"
        return replace(estimate, limit=np.where(estimate.limit == "", flag, estimate.limit))

    def _precision(self, evaluator: Evaluator) -> float:
        return _BRANCH_SHARE * self.accuracy / _leverage(evaluator)

    def _widened(self, formula: Formula, estimate: Estimate, part: str, more: np.ndarray, cause: str) -> Estimate:
        """The estimate with `more` added to one part of its error. A flag blames `cause` if that is most of it."""
        more = np.broadcast_to(more, estimate.limit.shape)
        error = more + estimate.error
        limit = limits(formula, estimate.value, error, self.accuracy, cause)
        as_before = (limit != "") & (estimate.limit != "") & ~(2 * more > error)
        limit = np.where(as_before | _uncertain(estimate), estimate.limit, limit)
        parts = estimate.parts | {part: estimate.parts.get(part, 0.0) + more}
        return replace(estimate, error=error, limit=limit, parts=parts)

    def _rungs(self, runs: Runs) -> tuple[list[int], bool]:
        """The ladder's values of χ, and whether the last is the full rank."""
        lattice, d, max_chi = runs.process.lattice, runs.process.model.d, self.max_chi
        while max_chi > 4 and not _fits(runs, max_chi):
            max_chi = max_chi * 3 // 4
        whole = max(full_rank(runs.process, source.tilt, runs.supernodes) for source in runs.sources)
        # Below d to the number of edges across a cut, even the Gibbs state does not fit.
        across = (1 + lattice.periodic) * (min(lattice.shape) if lattice.kind == "square" else 1)
        least, top = min(d**across, max_chi // 2), min(max_chi, whole)
        return rungs_up_to((chi for chi in _RUNGS if chi >= least), top, _LEAST_RISE), top == whole


def _fits(runs: Runs, chi: int) -> bool:
    return not runs.process.lattice.infinite and runs.footprint(chi)[1] <= MOST_BYTES


def _uncertain(estimate: Estimate) -> np.ndarray:
    return np.char.startswith(estimate.limit.astype(str), _UNCERTAIN)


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
