"""Averages in the steady or the periodic state, from independent long paths.

A test finds how long paths take to forget their start. Each path then runs for at least that long, and is measured for
four times as long. Errors come from the scatter between groups of paths, so they allow for any correlation in time.
More precision takes both more paths and longer ones, so that what is left of the start falls faster than the error.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.errors.flags.plain import (
    AllAlike,
    FewPathsCarryError,
    NotEquilibrated,
    NotStationary,
    OtherSteadyState,
    StillDrifting,
)
from hpcstoch.errors.jackknife import Jackknife, jackknife
from hpcstoch.model.process import Stationary
from hpcstoch.model.quantities import Count
from hpcstoch.montecarlo.plain import sizing
from hpcstoch.montecarlo.plain.ensemble import PathEnsemble
from hpcstoch.montecarlo.plain.hidden import HiddenSteadyStates, rounded
from hpcstoch.montecarlo.plain.limits import Variable
from hpcstoch.montecarlo.plain.long_runs import MEASURED, WINDOWS, BurnInTest, LongPaths, late_process
from hpcstoch.montecarlo.plain.of_formula import cumulants_of
from hpcstoch.montecarlo.plain.precision import Precision, Sampled
from hpcstoch.montecarlo.plain.steady_gradients import SteadyGradients
from hpcstoch.montecarlo.plain.units import explosion_in
from hpcstoch.observables.kinds import LongTime
from hpcstoch.observables.long_time import absorption_note
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays, Rounds
from hpcstoch.planning.rows import Row

_GROUPS = 64  # which give an error to 9%
_HEAVY_GROUPS = 32  # and to 13%, where one step of a path fills more than this share of a block
_HEAVY_STEP = 0.01
_CORRELATION_TIMES = 8  # in a step at least, each of which counts as one of `paths`
_MOST_ENTRIES = 1 << 22  # of the states of one unit's paths
_FALSE_DRIFT = 1e-4  # the chance that the two halves of steady paths are taken to differ
_KEPT_SIGMAS = 3.0  # of their correlation; a false alarm only makes the paths longer
_LONGER = (1, 4, 16)  # the steps that are tried in turn while they do
_FEWEST_VARIED = 10  # groups that must differ from the commonest value
_LARGEST_SHARE = 0.6  # of the variance that one group may supply; one of 32 Gaussian ones has more once in 1e5


def stationary_rows(
    kinds: Mapping[str, LongTime],
    ensemble: PathEnsemble,
    precision: Precision,
    gradients: SteadyGradients | None = None,
) -> Rounds[Sampled]:
    """All are at s = 0, where θ and the rate function are 0. Any `gradients` are those of the first."""
    zeros = [Row.from_value(name, None, 0.0, 0.0) for name, kind in kinds.items() if kind.part == "scgf"]
    kinds = {name: kind for name, kind in kinds.items() if kind.part != "scgf"}
    if not kinds:
        return Sampled(zeros, 0.0)
    process = ensemble.process
    if isinstance(process.start, Stationary) and not process.model.curves:
        ensemble = replace(ensemble, process=replace(process, start=process.start.origin))
    quantities = tuple(dict.fromkeys(kind.quantity for kind in kinds.values()))
    (test,) = yield [BurnInTest(ensemble, quantities)]
    if flag := explosion_in([test]):
        return Sampled(zeros + [Row(name, None).flagged(flag) for name in kinds], 0.0)
    hidden: Arrays = {}
    if test["passed"]:
        (hidden,) = yield [HiddenSteadyStates(ensemble, rounded(precision.paths), quantities, float(test["duration"]))]
    runs = _Runs(kinds, ensemble, quantities, test, hidden, precision.key, gradients)
    found = yield from precision.reached(runs.sampled, {**kinds, **(gradients.kinds if gradients else {})}, runs.fewest)
    return replace(found, rows=zeros + found.rows)


class _Runs:
    def __init__(
        self,
        kinds: Mapping[str, LongTime],
        ensemble: PathEnsemble,
        quantities: tuple,
        test: Arrays,
        hidden: Arrays,
        key: str,
        gradients: SteadyGradients | None,
    ) -> None:
        self._kinds = kinds
        self._hidden = hidden
        self._key = key
        self._gradients = gradients
        self._passed = bool(test["passed"])
        order = max(kind.order for kind in kinds.values())
        stretch = 2 if order else 1  # the shortest window of a cumulant then lasts four correlation times
        sites = ensemble.process.lattice.size
        readings = WINDOWS[-1] if order else 1
        share = sizing.JUMP * stretch * float(test["jumps"]) + sizing.start_share(ensemble.process, readings) / 4
        self._groups = _HEAVY_GROUPS if share > _HEAVY_STEP else _GROUPS
        self._most_in_a_group = max(1, int(min(sizing.SLICE / share, _MOST_ENTRIES / sites)))
        self._longer = 0
        self._unit = LongPaths(
            ensemble,
            quantities,
            centres=tuple(test["rates"].tolist()),
            order=order,
            with_profile=any(kind.part == "profile" for kind in kinds.values()),
            step=stretch * float(test["duration"]),
            step_share=share,
            burn_in=1,
            first=0,
            groups=1,
            group_size=1,
        )
        if gradients:
            self._unit = gradients.scored(self._unit)

    @property
    def fewest(self) -> int:
        return self._groups * MEASURED * _CORRELATION_TIMES

    def sampled(self, paths: int) -> Rounds[Sampled]:
        """From paths that are measured for at least so many correlation times in all."""
        while True:
            units = self._units(paths)
            results = yield units
            if flag := explosion_in(results):
                return Sampled([Row(name, None).flagged(flag) for name in self._kinds], 0.0)
            measured = _Measured(units[0], results, self._hidden, self._key)
            rows = [row for name, kind in self._kinds.items() for row in measured.rows(name, kind)]
            if self._gradients:
                rows += self._gradients.rows(units[0], results, rows[0], self._key)
            drifts = any(StillDrifting() in row.flags for row in rows)
            if not (drifts and self._passed and self._longer + 1 < len(_LONGER)):
                break
            self._longer += 1
        if not self._passed:
            rows = [row.flagged(NotStationary()) for row in rows]
        return Sampled(rows, sizing.seconds(sum(float(result["share"]) for result in results)))

    def _units(self, paths: int) -> list[LongPaths]:
        growth = paths / self.fewest if self._passed else 1.0
        longer = _LONGER[self._longer]
        size = int(np.clip(math.sqrt(growth), 1, max(1, self._most_in_a_group // longer)))
        unit = self._unit
        unit = replace(unit, step=longer * unit.step, step_share=longer * unit.step_share)
        unit = replace(unit, burn_in=math.ceil(growth / size), group_size=size)
        together = int(np.clip(min(1 / unit.cost, self._most_in_a_group / size), 1, self._groups // 4))
        firsts = range(0, self._groups, together)
        return [replace(unit, first=first, groups=min(together, self._groups - first)) for first in firsts]


@dataclass(frozen=True)
class _Measured:
    unit: LongPaths  # any of them
    results: Sequence[Arrays]
    hidden: Arrays  # of `HiddenSteadyStates`
    key: str

    def rows(self, name: str, kind: LongTime) -> list[Row]:
        """One row, or one for each site."""
        samples, found, change = self._estimate(kind)
        groups = len(samples)
        at_rest = float(self._joined("at_rest").mean())
        typical = np.median(samples, axis=0)
        varied = (np.abs(samples - typical) > 1e-12 * np.abs(typical)).sum(axis=0)
        certain = np.broadcast_to(self._is_certain(kind), varied.shape)
        # The error of an error that comes from so few groups widens it as it does Student's distribution.
        error = np.sqrt(
            found.variance * (groups - 1) / (groups - 3)
            + self._one_path(kind, at_rest) ** 2 * (varied < _FEWEST_VARIED)
        )
        error = np.where(certain, 0.0, np.hypot(error, 1e-14 * found.value))
        settled = certain | (at_rest == 1)
        dominated = found.parts.max(axis=0) > _LARGEST_SHARE * found.variance
        doubts: list[tuple[np.ndarray, Flag]] = [
            ((self._shift_by_hidden(kind, groups) > error) & ~certain, OtherSteadyState()),
            ((varied == 0) & ~settled, AllAlike(key=self.key)),
            (((varied < _FEWEST_VARIED) | dominated) & ~certain & (varied > 0), FewPathsCarryError(key=self.key)),
            (_differs(change, found, groups) & (varied >= _FEWEST_VARIED) & ~certain, StillDrifting()),
        ]
        if kind.part == "cumulant":
            doubts.append((self._keep_their_rates(kind) & ~certain, StillDrifting()))
        details = {"paths": groups * self.unit.group_size, "duration": self._duration}
        rows = []
        for cell, (value, off) in enumerate(zip(found.value.tolist(), error.tolist(), strict=True)):
            if kind.part == "rate_function":
                row = Row.from_value(name, None, 0.0, 0.0, details=details | {"rate": value})
            else:
                at = cell if kind.part == "profile" else None
                row = Row.from_value(
                    name, None, value, off, at=at, note=absorption_note(kind, at_rest), details=details
                )
            flag = next((flag for where, flag in doubts if where[cell]), None)
            row = row if flag is None else row.flagged(flag)
            rows.append(row.flagged(NotEquilibrated()) if self.results[0]["doubtful"] else row)
        return rows

    def _shift_by_hidden(self, kind: LongTime, groups: int) -> np.ndarray:
        """What the phases would add that these paths are unlikely to have been in and out of."""
        hidden = self.hidden
        if not hidden:
            return np.zeros(1)
        log_time = math.log(groups * self.unit.group_size * self._duration)
        log_visits = hidden["log_share"] - hidden["log_lifetime"] + log_time
        unseen = ~hidden["settled"] | (log_visits < math.log(_FEWEST_VARIED))
        number = self.unit.quantities.index(kind.quantity)
        change = np.abs(hidden["profile"] if kind.part == "profile" else hidden["rates"][:, [number]])
        order = max(kind.order, 1) if kind.part == "cumulant" else 1
        logs = hidden["log_share"] + (order - 1) * hidden["log_lifetime"]  # a visit adds the change times its length
        return math.factorial(order) * (np.exp(logs) * unseen) @ change**order

    def _joined(self, name: str) -> np.ndarray:
        return np.concatenate([result[name] for result in self.results])

    @property
    def _duration(self) -> float:
        """For which each path is measured."""
        return MEASURED * self.unit.burn_in * self.unit.step

    def _estimate(self, kind: LongTime) -> tuple[np.ndarray, Jackknife, Jackknife]:
        """A number of each group that shows whether they vary, the estimate, and its change in longer paths."""
        number = self.unit.quantities.index(kind.quantity)
        halves = self._joined("profile") if kind.part == "profile" else self._joined("rates")[..., [number]]
        means = halves.mean(axis=1)
        if kind.part != "cumulant":
            return means, jackknife(means), jackknife(halves[:, 1] - halves[:, 0])
        durations = np.array(WINDOWS) * self.unit.step / WINDOWS[-1]

        def slopes(powers: np.ndarray) -> np.ndarray:
            """The growth of the cumulant from each window to the next, in which the effect of their ends cancels."""
            return np.diff(cumulants_of(np.moveaxis(powers, 2, 0))[-1], axis=1) / np.diff(durations)

        powers = self._joined("powers")[:, :, : kind.order, number]
        return (
            powers[:, 0, 1:2],
            jackknife(powers, lambda x: slopes(x)[:, :1]),
            jackknife(powers, lambda x: np.diff(slopes(x))),
        )

    def _keep_their_rates(self, kind: LongTime) -> np.ndarray:
        """Whether groups that are fast in one half are so in the other. Cumulants then grow faster than the time."""
        halves = self._joined("rates")[..., self.unit.quantities.index(kind.quantity)]
        first, second = (halves - halves.mean(axis=0)).T
        return np.array([first @ second > _KEPT_SIGMAS * np.sqrt((first @ first) * (second @ second) / len(first))])

    def _variable(self, kind: LongTime) -> Variable:
        return Variable(late_process(self.unit.ensemble.process), (1.0,), kind.quantity)

    def _is_certain(self, kind: LongTime) -> bool:
        """Whether the rules leave the quantity no choice."""
        if kind.part == "profile":
            return False
        variable = self._variable(kind)
        if not isinstance(kind.quantity, Count):
            variable = replace(variable, quantity=kind.quantity.of)
        return bool(variable.certain().all())

    def _one_path(self, kind: LongTime, at_rest: float) -> float:
        """What one unseen path would add: by a rare jump, or if all that were seen came to rest, by not doing so."""
        paths = len(self._joined("at_rest")) * self.unit.group_size
        if kind.part == "profile":
            change = float(np.ptp(self.unit.ensemble.process.model.values)) * self.unit.step
        else:
            change = self._variable(kind).step() * (1.0 if isinstance(kind.quantity, Count) else self.unit.step)
        return change ** max(kind.order, 1) / (paths * (self.unit.step if at_rest == 1 else self._duration))


def _differs(change: Jackknife, found: Jackknife, groups: int) -> np.ndarray:
    """Whether a change is beyond chance, and beyond rounding."""
    from scipy.special import stdtrit

    sigmas = -stdtrit(groups - 1, _FALSE_DRIFT / (2 * change.value.size))
    return np.abs(change.value) > sigmas * change.error + 1e-12 * np.abs(found.value)
