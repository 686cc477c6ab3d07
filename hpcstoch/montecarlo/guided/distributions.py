"""Densities and tails, from a ladder of real tilts. Each value is read from the tilt that makes it typical."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.errors.flags.common import ImpossibleObservations
from hpcstoch.errors.flags.guided import NeverTypical
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import PathQuantity
from hpcstoch.montecarlo.guided.backend import cannot_be_seen, split
from hpcstoch.montecarlo.guided.estimates import Pooled, Sum, refined
from hpcstoch.montecarlo.guided.pilots import Piloted, piloted
from hpcstoch.montecarlo.guided.readout import SAME_VALUE, Readout
from hpcstoch.montecarlo.guided.settings import Settings
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.terrain import Terrain, terrain_of
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Source
from hpcstoch.observables.kinds import Distribution
from hpcstoch.observables.ranges import even_spacing, extremes
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.planning.rows import Row

_SPACING = 2.2  # between the means of successive tilts, in standard deviations
_MOST_RUNGS = 200  # on each side
_MOST_STRETCH = 3.0  # of a step in s over the one before, where the distribution narrows towards the end of its range
_REACH = 4.0  # standard deviations beyond which a tilt's paths say nothing
_MOST_HALVINGS = 4  # of a step in s that passes a phase transition, and so leaps over the values between


@dataclass(frozen=True)
class Rung:
    """A tilt of the blurred variable X + width·ξ."""

    s: float
    pilot: Piloted
    mean: float
    deviation: float
    log: float  # of ⟨e^{−s(X + width·ξ)}⟩, within the condition


class TiltLadder:
    def __init__(self, process: Process, name: str, wanted: Distribution, time: float, settings: Settings) -> None:
        self._process = process
        self._name = name
        self._wanted = wanted
        self._time = time
        self._settings = settings
        self._range = extremes(process, wanted.quantity, time)

    def rows(self) -> Rounds[list[Row]]:
        wanted = self._wanted
        if cannot_be_seen(self._split(0.0)[0]):
            return [Row(self._name, self._time, x).flagged(ImpossibleObservations()) for x in wanted.at or (None,)]
        centre = yield from self._rung(0.0, None, None)
        sides = yield from together(self._side(centre, sign) for sign in (1, -1))
        rungs = [*reversed(sides[0]), centre, *sides[1]]
        at = np.array(wanted.at) if wanted.at is not None else self._points(rungs)
        # Chernoff's bound is tightest at the saddle, where the paths are typical.
        best = np.argmin([rung.log + rung.s * at for rung in rungs], axis=0)
        found = yield from together(self._read(rungs[index], centre, at[best == index]) for index in np.unique(best))
        rows = {row.at: row for some in found for row in some}
        low, high = self._range
        for x in at[(at < low - SAME_VALUE) | (at > high + SAME_VALUE)].tolist() if not wanted.width else ():
            certain = wanted.part == ("below" if x > high else "above")
            rows[x] = Row.from_value(self._name, self._time, float(certain), 0.0, at=x)
        return [rows[x] for x in at.tolist()]

    def _split(self, s: float) -> tuple[Target, Readout]:
        quantity = self._wanted.quantity
        if isinstance(quantity, PathQuantity):
            source = Source(PathWeight(quantity, s, order=2), Probe())
        else:
            source = Source(PathWeight(), Probe(0.0 - s, moments=2, of=quantity))
        return split(self._process, source.given(self._wanted.given), self._time)

    def _rung(self, s: float, centre: Rung | None, terrain: Terrain | None) -> Rounds[Rung]:
        target, readout = self._split(s)
        pilot = yield from piloted(target, (readout,), self._settings, terrain)
        blur = self._wanted.width**2
        log = pilot.log - centre.pilot.log + s**2 * blur / 2 if centre else 0.0
        return Rung(s, pilot, pilot.mean - s * blur, math.sqrt(pilot.variance + blur), log)

    def _side(self, centre: Rung, sign: int) -> Rounds[list[Rung]]:
        """Outwards from the untilted rung: towards low values for the sign +1."""
        wanted = self._wanted
        goal = -math.inf if wanted.at is None else min(sign * x for x in wanted.at)
        goal = goal if wanted.width else max(goal, min(sign * end for end in self._range))
        rungs: list[Rung] = []
        last = centre
        step = _SPACING / (last.deviation or 1.0)
        terrain = None
        while len(rungs) < _MOST_RUNGS and not last.pilot.doubt:
            half_step = last.deviation * _SPACING / 2
            depth = -(last.log + last.s * last.mean) + abs(last.s) * half_step
            deep_enough = wanted.at is None and depth > wanted.decades * math.log(10)
            if deep_enough or sign * last.mean - goal <= max(half_step, 1e-6) or (half_step == 0 and len(rungs) > 1):
                break
            step = min(_SPACING / (last.deviation or 1e-300), _MOST_STRETCH * step)
            terrain = terrain or (yield from terrain_of(self._split(sign * step)[0], self._settings))
            for _ in range(_MOST_HALVINGS):
                rung = yield from self._rung(float(f"{last.s + sign * step:.3g}"), centre, terrain)
                if abs(rung.mean - last.mean) <= _SPACING * (rung.deviation + last.deviation) or rung.pilot.doubt:
                    break
                step /= 2
            rungs.append(rung)
            last = rung
        return rungs

    def _points(self, rungs: list[Rung]) -> np.ndarray:
        """Evenly spaced values over the decades that are wanted, as far as the ladder reaches."""
        wanted = self._wanted
        x = np.linspace(rungs[0].mean - 2 * rungs[0].deviation, rungs[-1].mean + 2 * rungs[-1].deviation, 2001)
        x = x if wanted.width else x.clip(*self._range)
        bound = np.min([rung.log + rung.s * x for rung in rungs], axis=0)
        low, high = x[bound >= min(-wanted.decades * math.log(10), bound.max())][[0, -1]]
        spacing = None if wanted.width else even_spacing(self._process, wanted.quantity)
        if spacing is not None:
            origin, step = spacing
            first = math.ceil((low - origin) / step - 0.01)
            last = max(math.floor((high - origin) / step + 0.01), first)
            return origin + step * np.arange(first, last + 1, math.ceil((last - first + 1) / wanted.points))
        digits = 2 - math.floor(math.log10((high - low) / wanted.points or 1.0))
        return np.unique(np.linspace(low, high, wanted.points).round(digits))

    def _read(self, rung: Rung, centre: Rung, at: np.ndarray) -> Rounds[list[Row]]:
        """Of two tails, the one that the tilt points to is summed, and the other is what is left of 1."""
        wanted = self._wanted
        tail = wanted.part in ("below", "above")
        part = ("below" if rung.s > 0 else "above") if tail and rung.s else wanted.part
        near = np.abs(at - rung.mean) <= _REACH * rung.deviation + 1e-6
        near |= tail & (part != wanted.part or rung.s == 0) & ((at > rung.mean) == (wanted.part == "below"))
        rows = [Row(self._name, self._time, x).flagged(NeverTypical()) for x in at[~near].tolist()]
        if not near.any():
            return rows
        shift = 0.0
        if part != wanted.part and not wanted.width:  # the other tail must leave out the value itself
            shift = math.copysign(4 * SAME_VALUE, -rung.s) * max(1.0, np.abs(at).max())
        plain = replace(self._split(0.0)[1], order=0)
        readout = replace(plain, at=tuple((at[near] + shift).tolist()), part=part, width=wanted.width, s=rung.s)
        sums = [Sum.of(rung.pilot, [readout])]
        if wanted.given is not None and rung.s:
            sums.append(Sum.of(centre.pilot, [plain]))

        def evaluate(pooled: list[list[Pooled]]) -> tuple[np.ndarray, float]:
            logs = pooled[0][0].scale + np.log(pooled[0][0].columns[:, 1:]) + rung.s * at[near]
            if wanted.given is not None:
                logs -= pooled[-1][0].log[:, None]
            return logs if part == wanted.part else np.log1p(-np.exp(logs)), 1.0

        found = yield from refined(sums, evaluate, self._settings)
        for index, x in enumerate(at[near].tolist()):
            row = Row.from_log(self._name, self._time, found.value[index], found.error[index], at=x)
            rows.append(found.judged(index, row, s=rung.s))
        return rows
