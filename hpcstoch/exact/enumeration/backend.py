"""Sums over all configurations, as the source of a formula's readings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.model.process import Process
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.observables.formula import Backend, Estimate, Formula, Value, unrefined
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Rounds


@dataclass
class AllConfigurations(Backend):
    process: Process
    shared: Mapping[PathWeight, tuple[Probe, ...]]
    accuracy: float
    doubtful: float  # a number is flagged if its error exceeds this
    relative: float = 0.0  # unless it is within this share of the number

    def rough(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Value]:
        evolutions = []
        for source in formula.sources:
            known = self.shared.get(source.tilt, ())
            evolutions.append(
                Evolution(self.process, source.tilt, times, known if source.probe in known else (source.probe,))
            )
        results = yield [ExactEvolution(evolution) for evolution in evolutions]
        return formula.evaluate(formula.sources, evolutions, results)

    def estimate(self, formula: Formula, times: tuple[float, ...]) -> Rounds[Estimate]:
        return self.judged(formula, (yield from self.rough(formula, times)))

    def judged(self, formula: Formula, value: Value) -> Estimate:
        estimate = unrefined(formula, value, self.doubtful)
        if not formula.logarithmic:
            estimate.limit[np.asarray(estimate.error) < self.relative * np.abs(estimate.value.raw)] = ""
        return estimate
