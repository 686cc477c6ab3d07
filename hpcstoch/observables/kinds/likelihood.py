"""The probability of what was observed."""

from collections.abc import Sequence
from dataclasses import dataclass

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Observations
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Formula, Reading, Source, Value
from hpcstoch.observables.observable import Kind, job_kind
from hpcstoch.operators.path_weight import PathWeight


class LogOfSum(Formula):
    """Of one sum, which may be exactly 0."""

    logarithmic = True
    growth = None

    def __init__(self, source: Source) -> None:
        self.sources = (source,)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        (reading,) = readings
        return Value(reading.log[:, None], reading.relative_error[:, None])


@dataclass(frozen=True, eq=False)
class Likelihood(Kind):
    """Of the observations up to the record time, that time included."""

    observations: Observations

    logarithmic = True

    def formula(self, process: Process) -> Formula:
        return LogOfSum(Source(PathWeight(inserted=self.observations.seen), Probe()))


job_kind("likelihood", "", lambda keys: Likelihood(keys.observations()))
