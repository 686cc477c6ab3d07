"""Densities, probabilities of single values, and tails: of any quantity."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Condition, Count, Quantity, Work
from hpcstoch.observables.conditional import ConditionalBackend
from hpcstoch.observables.formula import EVERYTHING, Backend
from hpcstoch.observables.needs import Need, quantity_needs, source_needs
from hpcstoch.observables.observable import Keys, Kind, job_kind
from hpcstoch.observables.ranges import even_spacing
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.planning.rows import Row

_WORK = Work()
_POINTS_OF_MASS = 201  # by default; a discrete distribution is thinned only if it has more values than this
_MOST_POINTS = 10**5


@dataclass(frozen=True, eq=False)
class Distribution(Kind):
    """The density of X + width·ξ at x, or its probability to be at most or at least x; ξ is a standard normal.

    The part "mass" is P(X = x), for evenly spaced values and no width.
    If `at` is None the solver picks up to `points` evenly spaced values of x, where the distribution is within about
    `decades` of its peak or as far as the solver can see.
    """

    part: Literal["density", "mass", "below", "above"]
    width: float
    at: tuple[float, ...] | None = None
    points: int = 41
    decades: float = 10.0
    quantity: Quantity = _WORK
    given: Condition | None = None

    logarithmic = has_places = adaptive = names_all_it_reads = True

    def needs(self, process: Process) -> set[Need]:
        sharp = self.width == 0 and even_spacing(process, self.quantity) is None
        needs = {Need.DISTRIBUTIONS} | quantity_needs(process, self.quantity) | ({Need.SHARP_TAILS} if sharp else set())
        if self.given is not None:
            needs |= {Need.CONDITIONAL_DISTRIBUTIONS} | source_needs(process, EVERYTHING.given(self.given))
        return needs

    def row_count(self, process: Process) -> int:
        return self.points if self.at is None else len(self.at)

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return -math.inf, -math.log(self.width * math.sqrt(2 * math.pi)) if self.part == "density" else 0.0

    def rows(self, backend: Backend, problem: Problem, name: str, tolerance: float | None) -> Rounds[list[Row]]:
        from hpcstoch.observables.inversion import distribution_rows

        backend = backend if self.given is None else ConditionalBackend(backend, self.given)
        found = yield from together(distribution_rows(backend, problem.process, name, self, t) for t in problem.times)
        return [row for rows in found for row in rows]


def _read(part: Any, keys: Keys) -> Distribution:
    quantity, given = keys.quantity(), keys.given()
    if part == "mass" and even_spacing(keys.process, quantity) is None:
        spacing = "whole numbers" if isinstance(quantity, Count) else "evenly spaced"
        raise keys.refuse(f"its values are not {spacing}; use a density, with a width")
    width = 0.0 if part == "mass" else keys.number("width") if part == "density" else keys.number("width", 0, least=0)
    if part == "density" and width <= 0:
        raise keys.refuse(f"must be positive, got {width:g}", "width")
    if (at := keys.series("at")) is not None:
        for name in ("points", "decades"):
            if name in keys:
                raise keys.refuse('is only for at = "auto"', name)
        return Distribution(part, width, tuple(sorted(set(at))), quantity=quantity, given=given)
    points = keys.integer("points", _POINTS_OF_MASS if part == "mass" else Distribution.points, 2, _MOST_POINTS)
    if (decades := keys.number("decades", Distribution.decades)) <= 0:
        raise keys.refuse(f"must be positive, got {decades:g}", "decades")
    return Distribution(part, width, None, points, decades, quantity, given)


for _part in ("density", "below", "above"):
    job_kind(_part, "of sites at width points decades given", partial(_read, _part))
job_kind("distribution", "of sites at points decades given", partial(_read, "mass"))
