"""The committor within each pool, learned from a climb.

The committor of a parent is the mean of those of its trials' ends. So it is fitted from the last pool back to the
first, as the exponential of a linear form in the features, by Poisson regression.
"""

from dataclasses import dataclass

import numpy as np

from hpcstoch.montecarlo.splitting.climb import Climb, log_committor

_RIDGE = 3.0  # successes' worth of belief in the earlier fit; it steadies features that hardly vary
_REACH = 1.0  # a fit holds this many times the range of the pool beyond either end of it
_NEWTON_STEPS = 8
_LONGEST_STEP = 1.0  # in standard deviations of a feature


@dataclass(frozen=True)
class Lesson:
    twists: np.ndarray  # as in `Ladder`
    unevenness: np.ndarray  # (pools + 1,): the relative variance of weight × committor among each one's members
    change: float  # the mean variance, within a pool, of what the fit has added to ln committor


def learn(climb: Climb, earlier: np.ndarray | None = None) -> Lesson:
    """Pools that the climb has not reached keep their earlier twists."""
    pools = climb.generations
    twists = np.zeros((len(pools) - 1, 3, pools[0].features.shape[1])) if earlier is None else earlier.copy()
    unevenness = np.zeros(len(twists) + 1)
    changes = [0.0]
    logs = np.where(pools[-1].climbing, -np.inf, 0.0)  # of the committors of the later pool
    for number in range(len(pools) - 1, 0, -1):
        children = pools[number]
        parents = pools[number - 1]
        found = children.turnout.found
        top = logs.max(initial=-np.inf)
        if top == -np.inf:
            logs = np.where(parents.climbing, -np.inf, 0.0)
            continue
        unevenness[number] = _relative_variance(children.weights * np.exp(logs - top))
        worth = found["factor"] * np.exp(logs - top)
        gains = np.bincount(found["parent"], worth, len(parents.weights))
        tries = children.turnout.tries
        twist = twists[number - 1]
        before = twist.copy()
        _fit(twist, parents.features, gains * worth.sum() / (worth @ worth), tries)
        logs = log_committor(twist, parents.features)
        changes.append(float(np.var((logs - log_committor(before, parents.features))[tries > 0])))
        logs += top + np.log(gains.sum()) - np.logaddexp.reduce(logs[tries > 0] + np.log(tries[tries > 0]))
        logs[~parents.climbing] = 0.0
    if logs.max(initial=-np.inf) > -np.inf:
        unevenness[0] = _relative_variance(pools[0].weights * np.exp(logs - logs.max()))
    return Lesson(twists, unevenness, sum(changes) / max(len(changes) - 1, 1))


def _fit(twist: np.ndarray, features: np.ndarray, successes: np.ndarray, tries: np.ndarray) -> None:
    """Improve the twist in place."""
    features = features[tries > 0]
    successes = successes[tries > 0]
    tries = tries[tries > 0]
    spread = features.std(axis=0)
    varies = spread > 1e-9 * np.abs(features).max(axis=0)
    scaled = (features - features.mean(axis=0))[:, varies] / spread[varies]
    earlier = twist[0, varies] * spread[varies]
    slopes = earlier.copy()
    for _ in range(_NEWTON_STEPS if varies.any() else 0):
        logs = scaled @ slopes
        expected = tries * np.exp(logs - logs.max())
        expected *= successes.sum() / expected.sum()
        centred = scaled - expected @ scaled / expected.sum()
        gradient = centred.T @ (successes - expected) - _RIDGE * (slopes - earlier)
        step = np.linalg.solve((centred.T * expected) @ centred + _RIDGE * np.eye(len(slopes)), gradient)
        slopes += step / max(1.0, np.abs(step).max() / _LONGEST_STEP)
    twist[0, varies] = slopes / spread[varies]
    margin = _REACH * np.ptp(features, axis=0)
    twist[1] = features.min(axis=0) - margin
    twist[2] = features.max(axis=0) + margin


def _relative_variance(numbers: np.ndarray) -> float:
    mean = numbers.mean()
    return float((numbers / mean).var()) if mean > 0 else 0.0
