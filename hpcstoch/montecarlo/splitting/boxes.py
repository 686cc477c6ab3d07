"""Nucleation on a large uniform lattice, from its rate in a periodic box.

If a droplet is committed while it is still small beside the box, and two boxes give one rate for each site, then that
is the rate on the lattice. The mean time is its inverse plus the time that the droplet takes to grow, provided that no
second droplet appears meanwhile. Where any of this fails, the lattice is sampled whole.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.quantities import LargestCluster, Quantity
from hpcstoch.montecarlo.splitting.exploring import Explorer, NoAnswerError
from hpcstoch.montecarlo.splitting.kernels.tables import UNTIL
from hpcstoch.montecarlo.splitting.network import Asked, Network
from hpcstoch.montecarlo.splitting.passages import Effort, Result, explored, results_from
from hpcstoch.montecarlo.splitting.report import critical_size
from hpcstoch.montecarlo.splitting.routes import START, Question
from hpcstoch.planning.protocol import Rounds

_FIRST_CELLS = 1000
_GROWTH = 1.3  # of the side, from one box to the next
_LEAST_SAVING = 3.0  # the lattice over the larger box, in sites; with less, two boxes cost as much as the whole
_WIDEST_DROPLET = 0.36  # the side of a cube as large as the critical droplet, over that of the box
_CHECK_TOLERANCE = 1.5  # of the smaller box, over the job's
_AGREEMENT = 3.0  # standard errors
_SHARE = 0.4  # of the tolerance, for the time of growth


@dataclass(frozen=True)
class Nucleation:
    """`result` is the mean time until a droplet is born anywhere."""

    result: Result
    delay: float  # from the start to the place, and from the birth to the event
    delay_error: float

    def mean_time(self, tolerance: float) -> Result | None:
        """None unless the delay is too short to matter much."""
        scale = math.exp(-self.result.log)
        if self.delay_error * scale > _SHARE * tolerance:
            return None
        error = math.hypot(self.result.error, self.delay_error * scale)
        return replace(self.result, log=self.result.log + math.log1p(self.delay * scale), error=error)

    def hazard(self, time: float, tolerance: float) -> Result | None:
        if self.mean_time(tolerance) is None or self.delay_error >= _SHARE * tolerance * (time - self.delay):
            return None
        error = math.hypot(self.result.error, self.delay_error / (time - self.delay))
        return replace(self.result, log=math.log(time - self.delay) - self.result.log, error=error)


def nucleation(question: Question, effort: Effort, latest: float = math.inf) -> Rounds[Nucleation | None]:
    """None also if the droplet cannot have grown long before the `latest` time of interest."""
    tolerance = effort.tolerance * math.sqrt(1 - _SHARE**2)
    smaller: Nucleation | None = None
    boxes = list(_boxes(question))
    for box in boxes[: None if len(boxes) > 1 else 0]:
        explorer = Explorer(_in_box(question, box), Asked.TIME, tolerance)
        try:
            yield from explored(explorer, explorer.add_places)
            network = yield from explored(explorer, explorer.network)
            rough = _scaled(question, network, Result(float(network.answer(network.rough)[0, 0])))
            if rough is None or rough.hazard(min(latest, 1e300), effort.tolerance) is None:
                return None
            if not _holds_the_droplet(question.process.lattice, network):
                continue
            if not (yield from _starts_quietly(explorer, question.process.lattice.size / box.size)):
                return None
            own = replace(effort, tolerance=tolerance if smaller else _CHECK_TOLERANCE * tolerance)
            (result,) = yield from explored(explorer, lambda: results_from(explorer, own))  # noqa: B023
        except NoAnswerError:
            return None
        found = None if result.flags or not result.estimate else _scaled(question, result.estimate.network, result)
        if found and smaller:
            difference = abs(found.result.log - smaller.result.log)
            if difference < _AGREEMENT * math.hypot(found.result.error, smaller.result.error):
                return found
        smaller = found
    return None


def _boxes(question: Question) -> Iterator[Lattice]:
    """Only periodic axes shrink. Sides are even, so that what has two halves keeps them."""
    process = question.process
    lattice = process.lattice
    named = (question.until.of, question.coordinate)
    if not lattice.axes or not process.uniform or not all(_fits_any_size(question, each) for each in named):
        return
    if process.model.conserves_numbers or not all(rule.places.everywhere for rule in process.model.rules):
        return
    side = _FIRST_CELLS ** (1 / lattice.axes)
    while True:
        even = 2 * round(side / 2)
        shape = [min(own, even) if wraps else own for own, wraps in zip(lattice.shape, lattice.wraps, strict=True)]
        if _LEAST_SAVING * math.prod(shape) > math.prod(lattice.shape):
            return
        yield lattice.resized(shape)
        side *= _GROWTH


def _fits_any_size(question: Question, quantity: Quantity | None) -> bool:
    local_sum = question.process.model.local_sum(quantity)
    return quantity is None or isinstance(quantity, LargestCluster) or (local_sum is not None and local_sum.uniform)


def _in_box(question: Question, box: Lattice) -> Question:
    """The event asks as much of each site, or for a cluster that fits."""
    until = question.until
    level = until.level * box.size / question.process.lattice.size
    if isinstance(until.of, LargestCluster) and until.at_least:
        level = max(level, min(until.level, box.size / 2))
    return replace(question, process=replace(question.process, lattice=box), until=replace(until, level=level))


def _scaled(question: Question, network: Network, result: Result) -> Nucleation | None:
    """The time of growth lies between that in the box and that times the ratio of the sides."""
    box = network.question.process.lattice
    lattice = question.process.lattice
    if len(network.places) != 1 or not network.lag or not math.isfinite(result.log):
        return None
    share = (network.lag + network.settling) * math.exp(-result.log)
    if share > 0.5:
        return None
    boxes = lattice.size / box.size
    longest = network.lag * max(side / own for side, own in zip(lattice.shape, box.shape, strict=True))
    birth = replace(result, log=result.log + math.log1p(-share) - math.log(boxes), boxes=boxes)
    return Nucleation(birth, network.settling + (network.lag + longest) / 2, (longest - network.lag) / 2)


def _holds_the_droplet(lattice: Lattice, network: Network) -> bool:
    box = network.question.process.lattice
    pilot = next(pilot for route, pilot in network.pilots.items() if route.source != START and route.target == UNTIL)
    curve = {**pilot, "committor": np.exp(pilot["log_chances"][-1] - pilot["log_reach"])}
    if np.isnan(pilot["size"]).all():
        return False
    cells = critical_size(curve) * math.prod(box.shape) / box.size
    side = min(own for own, whole in zip(box.shape, lattice.shape, strict=True) if own < whole)
    return cells ** (1 / box.axes) < _WIDEST_DROPLET * side


def _starts_quietly(explorer: Explorer, boxes: float) -> Rounds[bool]:
    """Whether no box of the lattice is likely to meet the event on its way from the start to the place."""
    log_negligible = math.log(explorer.tolerance / 10 / boxes)
    pilot = yield from explored(explorer, lambda: explorer.short_cut(log_negligible))
    return bool(max(pilot["log_chances"][-1], pilot["log_bound"]) < log_negligible)
