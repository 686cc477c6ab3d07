"""TEBD at settings that the user fixes, or at those that a tolerance needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.measure.evolution import Probe, Tilt
from hpcstoch.measure.formula import Backend, Estimate, Formula, Value, limits
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.problem.process import Process
from hpcstoch.solvers.tebd.convergence import PILOT_LEVEL, Climb, bond_ladder
from hpcstoch.solvers.tebd.long_chain import Shortcut, shortcuts
from hpcstoch.solvers.tebd.runs import Resolution, Runs
from hpcstoch.solvers.tebd.size import MOST_BYTES, footprint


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
        limit = limits(formula, value, own, 1e-2, "rounding")
        limit[np.isnan(value.raw)] += "; try a larger chi"
        settings: dict[str, np.ndarray | float] = {"chi": self.chi, "steps": self._runs(formula, times).steps(1)}
        return Estimate(value, None, limit, "no error was estimated at fixed chi and dt", settings)

    def _runs(self, formula: Formula, times: tuple[float, ...]) -> Runs:
        return Runs(self.process, times, formula, formula.sources, self.shared, self.dt, self.supernodes)


@dataclass
class ToTolerance(Backend):
    process: Process
    shared: Mapping[Tilt, tuple[Probe, ...]]
    supernodes: bool
    accuracy: float
    max_chi: int

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        runs = self._runs(formula, times)
        sampler = next(shortcuts(runs), runs)
        ladder = self._ladder(sampler)
        return sampler.value(Resolution(ladder[min(1, len(ladder) - 1)][0], PILOT_LEVEL))

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        """Times share an evolution, and so a frame. A time that fails for it is tried again with its own."""
        runs = self._runs(formula, times)
        estimate = yield from self._converged(runs)
        truncated = (estimate.parts["truncation_error"] > 10 * estimate.value.rounding) & (estimate.limit != "")
        failed = np.flatnonzero((truncated & ~np.asarray(estimate.value.void)).any(axis=1)).tolist()
        again = {index: alone for index in failed if (alone := runs.alone(times[index]))}
        for index, better in zip(again, (yield from together(map(self._converged, again.values()))), strict=True):
            estimate = _merged(estimate, index, better)
        return estimate

    def _converged(self, runs: Runs) -> Rounds[Estimate]:
        shortcut = None
        for shortcut in shortcuts(runs):
            climb = Climb(shortcut, 0.8 * self.accuracy, self._ladder(shortcut))
            yield from climb.pilot()
            if (yield from shortcut.settled(Resolution(climb.chi, PILOT_LEVEL), self.accuracy)):
                return self._with_size_error(shortcut, (yield from climb.estimate()))
        if shortcut is None or self._fits(runs, 8):
            return (yield from Climb(runs, self.accuracy, self._ladder(runs)).estimate())
        return self._with_size_error(shortcut, (yield from climb.estimate()))

    def _with_size_error(self, shortcut: Shortcut, estimate: Estimate) -> Estimate:
        size_error = np.broadcast_to(shortcut.size_error, estimate.limit.shape)
        error = size_error + estimate.error
        limit = limits(
            shortcut.formula, estimate.value, error, self.accuracy, f"correlations longer than {shortcut.n} sites"
        )
        limit = np.where((limit != "") & (estimate.limit != "") & (2 * size_error < error), estimate.limit, limit)
        note = f"from chains of up to {shortcut.longest.lattice.size} sites"
        return replace(estimate, error=error, limit=limit, note=note, parts=estimate.parts | {"size_error": size_error})

    def _runs(self, formula: Formula, times: tuple[float, ...]) -> Runs:
        return Runs(self.process, times, formula, formula.sources, self.shared, None, self.supernodes)

    def _fits(self, runs: Runs, chi: int) -> bool:
        return (
            not runs.process.lattice.infinite
            and footprint(runs.process, runs.sources[-1].tilt, chi, self.supernodes)[1] <= MOST_BYTES
        )

    def _ladder(self, sampler: Runs | Shortcut) -> list[tuple[int, int]]:
        runs = sampler if isinstance(sampler, Runs) else replace(sampler.whole, process=sampler.longest)
        lattice, d = runs.process.lattice, runs.process.model.d
        max_chi = self.max_chi
        while max_chi > 4 and not self._fits(runs, max_chi):
            max_chi = max_chi * 3 // 4
        half = (lattice.size + self.supernodes) // 2
        # Below d to the number of edges across a cut, even the Gibbs state does not fit.
        across = (1 + lattice.periodic) * (min(lattice.shape) if lattice.kind == "square" else 1)
        return bond_ladder(min(d**across, max_chi // 2), max_chi, d ** min(half, 20))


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
