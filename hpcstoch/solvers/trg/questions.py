"""Each observable as a formula of equilibrium quantities, and of a sampled mean where it needs one.

From an equilibrium start, Q(z, t) for e^{−βW} is e^{−βE(z, t)}/Z(0) at all times. The plain distribution P(z, t) is
a Gibbs distribution only until the energy first changes, and after that it has to be sampled.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hpcstoch.equilibrium.trg.ensemble import Ensemble
from hpcstoch.equilibrium.trg.quantities import Quantity
from hpcstoch.equilibrium.trg.question import Question
from hpcstoch.measure import kinds
from hpcstoch.problem.process import Process


def still_in_equilibrium(process: Process, t: float) -> bool:
    """Whether P(z, t) is the Gibbs distribution of the start. A jump at t itself has moved nothing yet."""
    if t == 0:
        return True
    for curve in process.model.curves:
        levels = np.append(curve.extremes()[: 2 * np.searchsorted(curve.times, t)], curve(t, before=True))
        if (levels != curve.initial).any():
            return False
    return not process.model.jumps


def sampled_whole(observable: kinds.Observable, process: Process, t: float) -> bool:
    """Whether the observable has a low variance and no equilibrium formula at t."""
    if isinstance(observable, kinds.RelativeVariance):
        observable = observable.of
    plain = kinds.Magnetization | kinds.Probability | kinds.Profile | kinds.Correlation
    if isinstance(observable, plain):
        return not still_in_equilibrium(process, t)
    return isinstance(observable, kinds.Mean | kinds.Variance)


def sampled_part(observable: kinds.Observable, process: Process, t: float) -> kinds.Observable | None:
    """What paths must give for the observable at t."""
    if sampled_whole(observable, process, t):
        return observable
    if isinstance(observable, kinds.DissipatedWork):
        return kinds.Mean(kinds.Work())
    if isinstance(observable, kinds.Exponential | kinds.ReversibleRatio) and observable.given is not None:
        return None if still_in_equilibrium(process, t) else kinds.Probability(observable.given)
    return None


class Questions:
    """For one time, and observables that `limits` has let through."""

    def __init__(self, process: Process, t: float) -> None:
        self._start, self._now = Ensemble.of(process, 0.0, before=True), Ensemble.of(process, t)
        self._settled = still_in_equilibrium(process, t)
        self._beta, self._values = process.model.fixed_beta, np.array(process.model.values, float)
        self._indicators = np.eye(process.model.d)

    def __call__(self, observable: kinds.Observable) -> Iterator[Question]:
        log_z = Quantity(self._now), Quantity(self._start)
        match observable:
            case kinds.PartitionFunction():
                yield Question(log_z[:1], float)
            case kinds.FreeEnergyChange():
                yield Question(log_z, lambda now, start: (start - now) / self._beta)
            case kinds.DissipatedWork():
                yield Question(log_z, lambda now, start: (now - start) / self._beta, sampled=True)
            case kinds.Exponential(given=given):
                yield self._reweighted(self._now, given)
            case kinds.ExpMagnetization(a=a, given=given):
                yield self._reweighted(self._start.tilted(a * self._values), given)
            case kinds.ReversibleRatio(given=given):
                yield self._over_probability(Question((self._pinned(self._now, given),), _log), given)
            case kinds.Magnetization(given=given):
                yield self._mean(None, self._values, given)
            case kinds.Probability(event=event, given=given):
                yield self._mean(event.site, self._indicators[event.state], given)
            case kinds.Profile():
                yield from self._profile(observable)
            case kinds.Correlation():
                yield from self._correlation(observable)
            case kinds.RelativeVariance(of=of):
                yield self._relative_variance(of)

    def _pinned(self, ensemble: Ensemble, pin: kinds.Pin) -> Quantity:
        return Quantity(ensemble, (pin.site,), self._indicators[pin.state])

    def _reweighted(self, ensemble: Ensemble, given: kinds.Pin | None) -> Question:
        """The mean of whatever turns the start's weights into the ensemble's."""
        log_z = Quantity(ensemble), Quantity(self._start)
        if given is None:
            return Question(log_z, lambda new, start: new - start)
        needs = (*log_z, self._pinned(ensemble, given))
        return self._over_probability(Question(needs, lambda new, start, share: new - start + _log(share)), given)

    def _over_probability(self, question: Question, given: kinds.Pin) -> Question:
        if not self._settled:
            return replace(question, sampled=True)
        needs = (self._pinned(self._start, given), *question.needs)
        return Question(needs, lambda probability, *rest: question.formula(*rest) - _log(probability))

    def _mean(self, site: int | None, operator: np.ndarray, given: kinds.Pin | None) -> Question:
        if given is None:
            return Question((Quantity(self._start, (site,), operator),), float)
        both = Quantity(self._start, (given.site, site), np.outer(self._indicators[given.state], operator))
        return Question((both, self._pinned(self._start, given)), lambda joint, p: joint / p if p > 0 else math.nan)

    def _profile(self, profile: kinds.Profile) -> Iterator[Question]:
        operator = self._values if profile.state is None else self._indicators[profile.state]
        sites = range(self._start.lattice.size)
        if self._start.translation_invariant and profile.given is None:
            yield replace(self._mean(0, operator, None), at=sites)
        else:
            yield from (replace(self._mean(site, operator, profile.given), at=(site,)) for site in sites)

    def _correlation(self, correlation: kinds.Correlation) -> Iterator[Question]:
        lattice = self._start.lattice

        def between(first: int, second: int, at: Sequence[int]) -> Question:
            return Question((Quantity(self._start, (first, second), np.outer(self._values, self._values)),), float, at)

        if correlation.site is not None:
            yield from (between(correlation.site, site, (site,)) for site in range(lattice.size))
        elif self._start.translation_invariant:
            yield between(0, lattice.shape[1], range(0, 2 * lattice.size, 2))
            yield between(0, 1, range(1, 2 * lattice.size, 2))
        else:
            yield from (between(first, second, (edge,)) for edge, (first, second) in enumerate(lattice.edges.tolist()))

    def _relative_variance(self, of: kinds.Observable) -> Question:
        (plain,) = self(of)
        if not isinstance(of, kinds.ExpMagnetization):  # an event is its own square
            return Question(plain.needs, lambda *means: _log(1 - plain.formula(*means)) - _log(plain.formula(*means)))
        if of.a == 0:
            return Question((), lambda: -math.inf)
        (squared,), count = self(of.squared()), len(plain.needs)

        def formula(*values: float) -> float:
            excess = squared.formula(*values[count:]) - 2 * plain.formula(*values[:count])
            return excess + _log(-math.expm1(-excess)) if excess > 0 else math.nan

        return Question(plain.needs + squared.needs, formula)


def _log(number: float) -> float:
    return math.log(number) if number > 0 else math.nan
