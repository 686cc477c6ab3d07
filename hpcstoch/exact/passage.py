"""The mean time until an event: ∫ S dt over the drive, where S is the survival, and what the survivors then need."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebint, chebval, chebvander

from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.exact.enumeration.weights import ROUNDING, Weights
from hpcstoch.exact.long_time import listing_cost
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Event
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays, Rounds
from hpcstoch.planning.rows import Row

_INTERVALS = 16  # of the Clenshaw–Curtis rule on a panel; that with half as many gives its error
_SPLIT = 4  # panels made of one that is not yet accurate
_AIM = 1e-10  # for the relative error of the integral
_MOST_ROUNDS = 24  # a panel is then as short as the rounding of its time
_NEVER = "the mean time is infinite: some paths reach configurations from which the event cannot happen"


@dataclass(frozen=True, eq=False)
class ExactPassage(ExactEvolution):
    """Gives `log_time`: ln of ∫ S dt from the one recorded time on, under the final parameters; and its `log_error`.

    `log_time` is +inf if some paths never meet the event.
    """

    @property
    def label(self) -> str:
        return f"exact passage time of {self.evolution.process.lattice.size} sites"

    @property
    def cost(self) -> float:
        return super().cost + listing_cost(self.evolution.process)[0]

    @property
    def memory(self) -> int:
        return super().memory + listing_cost(self.evolution.process)[1]

    def read(self, q: Weights) -> Arrays:
        from hpcstoch.exact.enumeration.classes import reachable, within
        from hpcstoch.exact.enumeration.jumps import Jumps
        from hpcstoch.exact.enumeration.resolvent import Resolvent

        rates, exits = Jumps(self.evolution.process, None, self.evolution.tilt.until).rates(q.time)
        if not q.envelope.any():
            return {"log_time": np.array(-np.inf), "log_error": np.array(0.0)}
        members = np.flatnonzero(reachable(rates, q.envelope > 0))
        if not reachable(rates.T.tocsr(), exits > 0)[members].all():
            return {"log_time": np.array(np.inf), "log_error": np.array(0.0)}
        top = q.envelope.max()
        resolvent = Resolvent(within(rates, members)[0], exits[members])
        times, error = resolvent.solve(q.envelope[members] / top)
        if q.excess.size:
            error += resolvent.solve(np.abs(q.excess[members]) / top)[0].sum() / times.sum()
        mantissa, power = q.split(np.array(top))
        log = q.log_scale + power + np.log(mantissa * times.sum()) if np.isfinite(error + q.error) else np.nan
        return {"log_time": np.array(log), "log_error": np.array(error + q.error + ROUNDING * abs(log))}


def passage_rows(process: Process, name: str, until: Event) -> Rounds[list[Row]]:
    end = float(process.model.breaks()[-1])
    (result,) = yield [ExactPassage(Evolution(process, PathWeight(until=until), (end,), ()))]
    log, error = float(result["log_time"][0]), float(result["log_error"][0])
    if log == np.inf:
        return [Row(name, None).flagged(_NEVER)]
    if np.isnan(log):
        return [Row(name, None).flagged("the time is beyond 1e308, or the iterations that find it did not converge")]
    if end > 0:
        during, wrong = yield from _while_driven(process, until, np.exp(min(log, 700.0)))
        if during > 0:
            later, log = log, np.logaddexp(log, np.log(during))
            error = error * np.exp(later - log) + wrong * np.exp(-log)
    return [Row.from_log(name, None, log, error)]


def _weights(intervals: int) -> np.ndarray:
    """Clenshaw and Curtis's, on [0, 1]."""
    x = -np.cos(np.pi * np.arange(intervals + 1) / intervals)
    return chebval(1.0, chebint(np.linalg.inv(chebvander(x, intervals)), lbnd=-1)) / 2


def _while_driven(process: Process, until: Event, later: float) -> Rounds[tuple[float, float]]:
    """∫ S dt and its error. The rule includes both ends of a panel and S only falls, so no sudden drop is missed."""
    breaks, nodes = process.model.breaks(), (1 - np.cos(np.pi * np.arange(_INTERVALS + 1) / _INTERVALS)) / 2
    starts, lengths, total, error = breaks[:-1], np.diff(breaks), 0.0, 0.0
    for remaining in reversed(range(_MOST_ROUNDS)):
        times, where = np.unique((starts[:, None] + lengths[:, None] * nodes).ravel(), return_inverse=True)
        (result,) = yield [
            ExactEvolution(Evolution(process, PathWeight(until=until), tuple(times.tolist()), (Probe(),)))
        ]
        survival, wrong = (result[key][where, 0].real.reshape(len(starts), -1) for key in ("log_sum", "log_error"))
        survival = np.exp(survival) * lengths[:, None]
        fine, rounding = survival @ _weights(_INTERVALS), (survival * wrong) @ _weights(_INTERVALS)
        apart = np.abs(fine - survival[:, ::2] @ _weights(_INTERVALS // 2))
        again = (apart > _AIM * (later + total + fine.sum()) / len(starts) + rounding) & bool(remaining)
        total, error = total + fine[~again].sum(), error + (apart + rounding)[~again].sum()
        if not again.any():
            break
        starts = (starts[again, None] + lengths[again, None] * np.arange(_SPLIT) / _SPLIT).ravel()
        lengths = np.repeat(lengths[again] / _SPLIT, _SPLIT)
    return total, error
