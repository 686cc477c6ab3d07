"""The small Markov chain of the places, in logarithms and without subtraction, since its rates span many decades.

`rates` is (…, places, places + 2): to each place, and then to the first event and the second. The diagonal is ignored.
"""

import math

import numpy as np

_DOUBLINGS = 24  # past the time of the quickest jump; the first step's relative error is 2 to the minus this


def outcomes(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each place, ln of the chance that the first event comes first, and of the mean time until either.

    Places are eliminated one by one. One with no way out has no chance, and an infinite time.
    """
    count = rates.shape[-2]
    rates = rates.copy()
    waits = np.zeros(rates.shape[:-1])
    for place in range(count):
        rates[..., place, place] = -np.inf
        leaving = np.logaddexp.reduce(rates[..., place, :], axis=-1)
        trapped = leaving == -np.inf
        rates[..., place, -1] = np.where(trapped, 0.0, rates[..., place, -1])
        rates[..., place, :] -= np.where(trapped, 0.0, leaving)[..., None]
        waits[..., place] -= leaving
        for other in range(count):
            if other != place:
                into = rates[..., other, place].copy()
                rates[..., other, place] = -np.inf
                rates[..., other, :] = np.logaddexp(rates[..., other, :], into[..., None] + rates[..., place, :])
                waits[..., other] = np.logaddexp(waits[..., other], product(into, waits[..., place]))
    return rates[..., count], waits


def product(log_chance: np.ndarray, log_value: np.ndarray) -> np.ndarray:
    """What cannot happen adds nothing, however large."""
    return log_chance + np.where(log_chance == -np.inf, 0.0, log_value)


def evolved(rates: np.ndarray, time: float) -> np.ndarray:
    """ln of the chance of being in each place, or past each event, after that time; of the same shape."""
    count = rates.shape[-2]
    diagonal = np.arange(count + 2)
    step = np.concatenate([rates, np.full((*rates.shape[:-2], 2, count + 2), -np.inf)], axis=-2)
    step[..., diagonal, diagonal] = -np.inf
    log_time = math.log(time) if time > 0 else -math.inf
    quickest = max(float(step.max()) + log_time + math.log(count + 2), 0.0)
    doublings = _DOUBLINGS + math.ceil(quickest / math.log(2))
    step += log_time - doublings * math.log(2)
    for doubling in range(doublings + 1):
        staying = step[..., diagonal, diagonal]
        step[..., diagonal, diagonal] = -np.inf
        leaving = np.exp(np.logaddexp.reduce(step, axis=-1))
        step[..., diagonal, diagonal] = np.where(leaving < 0.5, np.log1p(-np.minimum(leaving, 0.5)), staying)
        if doubling < doublings:
            step = np.logaddexp.reduce(step[..., :, :, None] + step[..., None, :, :], axis=-2)
    return step[..., :count, :]
