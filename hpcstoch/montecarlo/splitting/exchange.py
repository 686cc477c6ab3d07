"""Random starts that already lie in another phase, on the way to a route's target.

Such starts can be too rare to be drawn, and yet far likelier than a passage to that phase. They are made from typical
ones by exchanging two states of each site, which is one to one, and are weighed exactly. They stand for all starts
beyond a boundary, and the trunks for all others.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from hpcstoch.model.configurations import values_of
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Quantity
from hpcstoch.montecarlo.splitting.gauges import Layout
from hpcstoch.montecarlo.splitting.kernels.tables import FIRST_PLACE, LATE
from hpcstoch.montecarlo.starts.draws import FixedStarts, Starts, StationaryStarts
from hpcstoch.phases.proposals import marginals_of
from hpcstoch.phases.rare_starts import exchanged

_OUTLIERS = 0.1  # of the typical starts and of their images, which may lie in the gap between the two
_RARE = 0.01  # a phase of greater probability is drawn often enough


@dataclass(frozen=True)
class Exchange:
    process: Process
    starts: Starts
    usual: np.ndarray  # the commonest state of each site
    others: np.ndarray  # (exchanges, sites)
    quantity: Quantity
    sign: float
    boundary: float  # of the quantity times the sign

    def beyond(self, states: np.ndarray) -> np.ndarray:
        return self.sign * values_of(self.process, self.quantity, states) >= self.boundary

    def images(self, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of each start by each exchange, with ln of its probability over the chance of making it by any of them."""
        images = np.concatenate([exchanged(drawn, self.usual, other) for other in self.others])
        with np.errstate(invalid="ignore"):
            ways = [self.starts.log_ratio(exchanged(images, self.usual, other), images) for other in self.others]
            logs = math.log(len(self.others)) - logsumexp(ways, axis=0)
        return images, np.where(self.beyond(images) & np.isfinite(logs), logs, -np.inf)


def exchange_for(layout: Layout, starts: Starts, home: np.ndarray) -> Exchange | None:
    """None unless some images of the typical starts are rare, and clearly nearer to the target."""
    route = layout.route
    process = route.question.process
    until = route.question.until
    quantity, sign = (until.of, -1.0 if until.at_least else 1.0) if route.target == LATE else (layout.aim, layout.sign)
    weighable = not isinstance(starts, FixedStarts | StationaryStarts) and not process.model.unbounded
    if not weighable or route.timed or quantity is None or quantity in route.question.counts:
        return None
    ranked = marginals_of(home, starts.d).argsort(axis=1, kind="stable")
    usual = ranked[:, -1]
    candidates = list(ranked[:, :-1].T)
    if route.target >= FIRST_PLACE:
        candidates.append(marginals_of(route.places[route.target - FIRST_PLACE].states, starts.d).argmax(axis=1))
    near = sign * values_of(process, quantity, home)
    others = []
    boundary = math.inf
    for other in np.unique(candidates, axis=0):
        images = exchanged(home, usual, other)
        far = sign * values_of(process, quantity, images)
        distance = np.median(far) - np.median(near)
        gap = np.quantile(far, _OUTLIERS) - np.quantile(near, 1 - _OUTLIERS)
        if gap > distance / 2 > 0 and -math.inf < np.median(starts.log_ratio(images, home)) < math.log(_RARE):
            others.append(other)
            boundary = min(boundary, np.median(near) + distance / 2)
    return Exchange(process, starts, usual, np.array(others), quantity, sign, boundary) if others else None
