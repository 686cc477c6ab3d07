"""What is asked, where the process waits, and the routes between such places.

A *place* is where paths stay for hundreds of correlation times, or stand still for as long. A path that enters its
*core*, the configurations that are typical of it, has forgotten its past. So the start, the places and the events form
a small Markov chain, and each of its links is a *route*, which is sampled by itself.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.model import Model
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Quantity, Threshold

START = -1  # in the place of a route's source
_WEIGHT_STEP = 1 / 64  # weights are multiples of it, so that their sums are exact


@dataclass(frozen=True, eq=False)
class Question(Content):
    process: Process
    until: Threshold
    before: Threshold | None
    coordinate: Quantity | None  # the user's
    seed: int

    @property
    def events(self) -> tuple[Threshold, ...]:
        return (self.until,) if self.before is None else (self.until, self.before)

    @property
    def counts(self) -> list[Count]:
        """The quantities that a configuration does not fix, so that each path must carry them."""
        named = dict.fromkeys([*(event.of for event in self.events), self.coordinate])
        return [quantity for quantity in named if isinstance(quantity, Count)]

    @property
    def settled(self) -> float:
        """From when the rates are constant, or periodic."""
        model = self.process.model
        return 0.0 if model.period else float(model.breaks()[-1])


@dataclass(frozen=True, eq=False)
class Sample(Content):
    """Some configurations on paths."""

    states: np.ndarray  # (n, sites)
    counts: np.ndarray  # (n, len(Question.counts))
    times: np.ndarray


@dataclass(frozen=True, eq=False)
class Place(Sample):
    values: np.ndarray  # (n, events): their quantities
    duration: float  # some hundred correlation times; infinite where nothing can jump
    still: bool = False  # paths wait long in it but make few jumps, so each is followed until it has left

    @cached_property
    def halves(self) -> tuple[np.ndarray, np.ndarray]:
        """One to fit a sum to, and one to see its typical values on, which the fit has not flattered."""
        return self.states[: len(self.states) // 2], self.states[len(self.states) // 2 :]


@dataclass(frozen=True, eq=False)
class Route(Content):
    question: Question
    places: tuple[Place, ...]
    source: int  # START, or the number of a place
    target: int  # an outcome: an event, a place, or LATE for staying clear of the event until the last of `times`
    patience: int  # the attempts after which a path is taken to have found a place to wait
    times: tuple[float, ...] = (math.inf,)  # the arrivals by each are counted
    log_negligible: float = -math.inf  # a smaller chance, or rate, need not be known
    timed: bool = False  # whether only the duration of the paths is wanted
    rest_is_stuck: bool = True  # whether it matters where a path comes to rest


def site_means(model: Model, states: np.ndarray) -> np.ndarray:
    """The marginals, (sites, d), or the mean numbers of molecules, (sites, 1)."""
    if model.unbounded:
        return states.mean(axis=0)[:, None]
    return np.stack([np.count_nonzero(states == state, axis=0) for state in range(model.d)], axis=1) / len(states)


def site_sum(model: Model, weights: np.ndarray) -> LocalSum:
    """With weights of the shape of `site_means`."""
    weights = np.round(weights / (np.abs(weights).max() or 1.0) / _WEIGHT_STEP) * _WEIGHT_STEP
    return LocalSum.of_sites(weights * [0.0, 1.0] if model.unbounded else weights - weights[:, :1])


def contrast(model: Model, states: np.ndarray, others: np.ndarray) -> LocalSum:
    """A sum that is higher on the first configurations. A site has a weight of its own only where that is no noise."""
    means = site_means(model, states)
    other_means = site_means(model, others)
    if model.unbounded:
        variance = (states.var(axis=0) + others.var(axis=0))[:, None] + 1
    else:
        variance = means * (1 - means) + other_means * (1 - other_means) + 0.1
    layers = (-1, max(len(model.species), 1), means.shape[1])
    difference = (means - other_means).reshape(layers)
    pooled = difference.mean(axis=0)
    noise = np.sqrt(variance / min(len(states), len(others))).reshape(layers)
    own = np.abs(difference - pooled) > (1 + math.sqrt(2 * math.log(means.size))) * noise
    if not own.all():
        pooled = np.where(own, 0.0, difference).sum(axis=0) / np.maximum((~own).sum(axis=0), 1)
    weights = np.where(own, difference, pooled).reshape(means.shape)
    return site_sum(model, weights / np.sqrt(variance) if model.unbounded else weights)


def are_distinct(process: Process, one: Place, other: Place) -> bool:
    """Whether an event's quantity, or their contrast, tells them apart."""
    between = contrast(process.model, one.halves[0], other.halves[0])
    first, second = (between.values(process.lattice, place.halves[1]) for place in (one, other))
    pairs = [(first, second), *zip(one.values.T, other.values.T, strict=True)]
    return any(abs(a.mean() - b.mean()) > 1.5 * (a.std() + b.std()) + 1e-9 * abs(a.mean()) for a, b in pairs)
