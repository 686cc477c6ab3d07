"""Densities, probabilities of single values, and tails: of the work, a count, an integral or M."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Quantity, Work
from hpcstoch.observables.formula import Backend
from hpcstoch.observables.needs import Need, quantity_needs
from hpcstoch.observables.observable import Keys, Kind, job_kind, job_kinds_of_quantities
from hpcstoch.observables.ranges import even_spacing
from hpcstoch.planning.protocol import Rounds, together
from hpcstoch.planning.rows import Row

_WORK = Work()
_POINTS_OF_MASS = 201  # by default; a discrete distribution is thinned only if it has more values than this
_MOST_POINTS = 10**5


@dataclass(frozen=True, eq=False)
class Distribution(Kind):
    """The density of X + width·ξ at x, or its probability to be at most or at least x; ξ is a standard normal.

    X is the quantity, or M if that is None. The part "mass" is P(X = x), for evenly spaced values and no width.
    If `at` is None the solver picks up to `points` evenly spaced values of x, where the distribution is within about
    `decades` of its peak or as far as the solver can see.
    """

    part: Literal["density", "mass", "below", "above"]
    width: float
    at: tuple[float, ...] | None = None
    points: int = 41
    decades: float = 10.0
    quantity: Quantity | None = _WORK

    stored_name = "WorkDistribution"
    logarithmic = has_places = adaptive = True

    def needs(self, process: Process) -> set[Need]:
        sharp = self.width == 0 and even_spacing(process, self.quantity) is None
        return {Need.DISTRIBUTIONS} | quantity_needs(process, self.quantity) | ({Need.SHARP_TAILS} if sharp else set())

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        return -math.inf, -math.log(self.width * math.sqrt(2 * math.pi)) if self.part == "density" else 0.0

    def rows(self, backend: Backend, problem: Problem, name: str, tolerance: float | None) -> Rounds[list[Row]]:
        from hpcstoch.observables.inversion import distribution_rows

        found = yield from together(distribution_rows(backend, problem.process, name, self, t) for t in problem.times)
        return [row for rows in found for row in rows]


def _read(part: Any, keys: Keys, quantity: Quantity | None = None) -> Distribution:
    if part == "mass" and even_spacing(keys.process, quantity) is None:
        remedy = "magnetization_density" if quantity is None else "count_density"
        raise keys.refuse(f"its values are not {'whole numbers' if quantity else 'evenly spaced'}; use {remedy}")
    width = 0.0 if part == "mass" else keys.number("width") if part == "density" else keys.number("width", 0, least=0)
    if part == "density" and width <= 0:
        raise keys.refuse(f"must be positive, got {width:g}", "width")
    if (at := keys.series("at")) is not None:
        for name in ("points", "decades"):
            if name in keys:
                raise keys.refuse('is only for at = "auto"', name)
        return Distribution(part, width, tuple(sorted(set(at))), quantity=quantity)
    points = keys.integer("points", _POINTS_OF_MASS if part == "mass" else Distribution.points, 2, _MOST_POINTS)
    if (decades := keys.number("decades", Distribution.decades)) <= 0:
        raise keys.refuse(f"must be positive, got {decades:g}", "decades")
    return Distribution(part, width, None, points, decades, quantity)


for _part in ("density", "below", "above"):
    job_kinds_of_quantities("{}_" + _part, "at width points decades", partial(_read, _part))
    job_kind(f"magnetization_{_part}", "at width points decades", partial(_read, _part))
job_kinds_of_quantities("{}_distribution", "at points decades", partial(_read, "mass"), "count")
job_kind("magnetization_distribution", "at points decades", partial(_read, "mass"))
