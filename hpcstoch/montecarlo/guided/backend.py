"""The sums that a formula names, each from guides of its own at each record time."""

import math
from dataclasses import replace

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.montecarlo.guided.estimates import Numbers, Pooled, Sum, cumulants_of, log_of, refined
from hpcstoch.montecarlo.guided.pilots import Settings, piloted
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.guided.units import Readout
from hpcstoch.observables.formula import Backend, Estimate, Formula, Reading, Source, Value
from hpcstoch.planning.protocol import Rounds, together


def target_of(process: Process, source: Source, time: float) -> Target:
    tilt = source.tilt
    return Target(process, time, tilt.quantity, tilt.s.real, source.probe.a.real, tilt.until)


def prepared(target: Target, readout: Readout, settings: Settings) -> Rounds[Sum]:
    pilot = yield from piloted(target, readout.pins, settings)
    return Sum.of(pilot, replace(readout, centre=pilot.mean if readout.order else 0.0))


def survival(target: Target, settings: Settings) -> Rounds[Sum]:
    """The rarer of the paths that have met the event and those that have not."""
    if not target.time:
        return (yield from prepared(target, Readout(), settings))
    pilot = yield from piloted(replace(target, met=True), (), settings)
    return Sum.of(pilot, Readout()) if pilot.log < -math.log(2) else (yield from prepared(target, Readout(), settings))


def log_of_sum(one: Sum, pooled: Pooled) -> np.ndarray:
    """For an event, that of its not having happened."""
    return np.log1p(-np.exp(log_of(pooled))) if one.streams[0].batch.target.met else log_of(pooled)


class GuidedBackend(Backend):
    carries_cumulants = True

    def __init__(self, process: Process, settings: Settings) -> None:
        self.process, self.settings, self.accuracy = process, settings, settings.tolerance or 0.01

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        return (yield from self.estimate(formula, times)).value

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        found = yield from together(self._at(formula, time) for time in times)
        raw, error, norm_error, limit = (
            np.array([getattr(one, name) for one in found]) for name in ("value", "error", "norm_error", "limit")
        )
        details: dict = {name: np.array([[one.details[name]] for one in found]) for name in found[0].details}
        return Estimate(
            Value(raw, np.zeros_like(raw)), error, limit, settings=details, parts={"start_error": norm_error}
        )

    def _at(self, formula: Formula, time: float) -> Rounds[Numbers]:
        plans = []
        for source in formula.sources:
            target, readout = target_of(self.process, source, time), Readout(source.probe.pins, source.tilt.order)
            plans.append(survival(target, self.settings) if target.until else prepared(target, readout, self.settings))
        sums = yield from together(plans)

        def evaluate(pooled: list[Pooled]) -> tuple[np.ndarray, np.ndarray | float]:
            raw = formula([_reading(one, data) for one, data in zip(sums, pooled, strict=True)]).raw
            return raw, formula.result(raw)[1]

        return (yield from refined(sums, evaluate, self.settings))


def _reading(one: Sum, pooled: Pooled) -> Reading:
    """With the jackknife's replicas in place of the times."""
    logs, nothing, cumulants = log_of_sum(one, pooled), np.empty(0), cumulants_of(pooled, one.streams[0].batch.readout)
    zeros = np.zeros(len(logs))
    return Reading(logs + 0j, zeros + 1e-12, zeros, zeros, nothing, nothing, cumulants, 0 * cumulants, nothing, nothing)
