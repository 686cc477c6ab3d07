"""Properties of the generator with the final parameters, or of the periodic state. Their rows have no time."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Event, Integral
from hpcstoch.observables.kinds.statistics import HIGHEST_ORDER
from hpcstoch.observables.needs import Need, event_needs, quantity_needs
from hpcstoch.observables.observable import ANYTHING, Keys, Kind, job_kind
from hpcstoch.observables.ranges import extremes, scaled, value_range


@dataclass(frozen=True, eq=False)
class LongTime(Kind):
    """A property of the paths weighted by e^{−sX} as t → ∞.

    scgf: θ(s) = lim ln⟨e^{−sX}⟩/t.  rate: x = −θ′(s), the mean of X/t.  rate_function: I(x) = −θ − s·x.
    profile: ⟨z⟩ at each site, far from both ends of the path; at s = 0 the stationary profile.
    cumulant: (−d/ds)^order θ, for an order of 2 or more.
    """

    part: Literal["scgf", "rate", "rate_function", "profile", "cumulant"]
    quantity: Count | Integral
    s: float
    order: int = 0

    timeless = True

    @property
    def has_places(self) -> bool:  # type: ignore[override]
        return self.part == "profile"

    @property
    def names_all_it_reads(self) -> bool:  # type: ignore[override]
        return not self.has_places

    def row_count(self, process: Process) -> int:
        return process.lattice.size if self.has_places else 1

    def needs(self, process: Process) -> set[Need]:
        higher = {Need.LONG_TIME_CUMULANTS} if self.part == "cumulant" else set()
        return {Need.LONG_TIMES} | higher | quantity_needs(process, self.quantity)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        low, high = extremes(process, self.quantity, 1.0)
        if self.part == "scgf":
            return scaled(-self.s, (low, high))
        if self.part == "profile":
            return value_range(process)
        return (low, high) if self.part == "rate" else ANYTHING if self.order > 2 else (0.0, math.inf)


@dataclass(frozen=True, eq=False)
class SpectralGap(Kind):
    """The slowest rate of relaxation."""

    timeless = True

    def needs(self, process: Process) -> set[Need]:
        return {Need.GAPS}

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return 0.0, math.inf


@dataclass(frozen=True, eq=False)
class QuasiStationary(Kind):
    """Of the paths that have not yet been absorbed, as t → ∞: ⟨z⟩ at each site, or the rate at which they are lost."""

    part: Literal["profile", "decay_rate"]

    timeless = True

    @property
    def has_places(self) -> bool:  # type: ignore[override]
        return self.part == "profile"

    def row_count(self, process: Process) -> int:
        return process.lattice.size if self.has_places else 1

    def needs(self, process: Process) -> set[Need]:
        return {Need.QUASI_STATIONARY}

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return value_range(process) if self.has_places else (0.0, math.inf)


@dataclass(frozen=True, eq=False)
class PassageTime(Kind):
    """The mean time from the start until the event first happens."""

    until: Event

    timeless = logarithmic = needs_start = names_all_it_reads = True

    def needs(self, process: Process) -> set[Need]:
        return {Need.PASSAGE_TIMES} | event_needs(process, self.until)


@dataclass(frozen=True, eq=False)
class HittingProbability(Kind):
    """The probability that `until` happens, and no later than `before` does. The start counts."""

    until: Event
    before: Event

    timeless = logarithmic = needs_start = names_all_it_reads = True

    def needs(self, process: Process) -> set[Need]:
        return {Need.HITTING} | event_needs(process, self.until) | event_needs(process, self.before)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return -math.inf, 0.0


def _long_time(part: Any, keys: Keys) -> LongTime:
    quantity = keys.accumulating(optional=part == "profile")
    s = keys.number("s") if part in ("scgf", "rate_function") else keys.number("s", 0)
    order = keys.integer("order", least=1, most=HIGHEST_ORDER) if part == "cumulant" else 0
    return LongTime("rate", quantity, s) if order == 1 else LongTime(part, quantity, s, order)


_KEYS = "of count sites integral s"
job_kind("scgf", _KEYS, partial(_long_time, "scgf"))
job_kind("stationary_rate", _KEYS, partial(_long_time, "rate"))
job_kind("rate_function", _KEYS, partial(_long_time, "rate_function"))
job_kind("stationary_profile", _KEYS, partial(_long_time, "profile"))
job_kind("stationary_cumulant", f"{_KEYS} order", partial(_long_time, "cumulant"))
job_kind("spectral_gap", "", lambda keys: SpectralGap())
job_kind("quasi_stationary_profile", "", lambda keys: QuasiStationary("profile"))
job_kind("decay_rate", "", lambda keys: QuasiStationary("decay_rate"))
job_kind("passage_time", "until", lambda keys: PassageTime(keys.event("until")))
job_kind(
    "hitting_probability", "until before", lambda keys: HittingProbability(keys.event("until"), keys.event("before"))
)
