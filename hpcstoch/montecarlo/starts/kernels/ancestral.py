"""Exact, independent configurations, drawn site by site along a line on which neighbours are close.

Given the last `band` sites, a site is independent of all earlier ones. Those states, read as a number in base d with
the latest site last, are its *past*.
"""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, kernel
from hpcstoch.kernels.random import LANES, fill_words, from_word
from hpcstoch.montecarlo.kernels.tables import Terms


@kernel
def fill_conditionals(log_weights: Terms, order: np.ndarray, position: np.ndarray, cumulative: np.ndarray) -> None:
    """cumulative[p, past, a] = P(the site at position p is in a state ≤ a | past), by summing from the far end."""
    size, pasts, d = cumulative.shape
    ahead = np.zeros(pasts)
    here = np.zeros(pasts)
    logs = np.zeros(d)
    for p in range(size - 1, -1, -1):
        site = order[p]
        for past in range(pasts):
            for state in range(d):
                logs[state] = ahead[(past * d + state) % pasts]
            for index in range(log_weights.first[site], log_weights.first[site + 1]):
                entry = log_weights.entries[index]
                row = np.int64(entry.table)
                last = True  # a place counts at the last of its sites
                for other in range(entry.first_other, entry.stop_other):
                    back = p - position[log_weights.others[other, 0]]
                    last &= back > 0
                    row += np.int64(log_weights.others[other, 1]) * (past // d ** max(back - 1, 0) % d)
                for state in range(d if last else 0):
                    logs[state] += entry.strength * log_weights.tables[row + entry.stride * state]
            here[past] = _normalise(logs, cumulative[p, past])
        for past in range(pasts):
            ahead[past] = here[past] - here[0]


@bare
def _normalise(logs: np.ndarray, cumulative: np.ndarray) -> float:
    """Fill the cumulative distribution of the weights e^logs, and return the logarithm of their sum."""
    peak = -math.inf
    total = 0.0
    for log in logs:
        peak = max(peak, log)
    for state in range(len(logs)):
        total += math.exp(logs[state] - peak)
        cumulative[state] = total
    for state in range(len(logs)):
        cumulative[state] = cumulative[state] / total if cumulative[state] < total else 1.0
    return peak + math.log(total)


@kernel
def draw_in_order(
    cumulative: np.ndarray, order: np.ndarray, aged: np.ndarray, streams: np.ndarray, starts: np.ndarray
) -> None:
    """Fill `starts`, (paths, sites), from LANES interleaved streams. aged[past·d + state] is d times the next past.

    LANES paths take each site together, so that no draw has to wait for the one before it.
    """
    pasts = np.empty(LANES, np.uint64)
    words = np.empty(LANES, np.uint64)
    for first in range(0, len(starts), LANES):
        _draw_together(cumulative, order, aged, streams, starts[first : first + LANES], pasts, words)


@bare
def _draw_together(
    cumulative: np.ndarray,
    order: np.ndarray,
    aged: np.ndarray,
    streams: np.ndarray,
    starts: np.ndarray,
    pasts: np.ndarray,
    words: np.ndarray,
) -> None:
    many_states = cumulative.shape[2] > 2
    pasts.fill(0)
    for p in range(len(order)):
        fill_words(streams, words)
        table = cumulative[p].flat
        column = starts[:, order[p]]
        for path in range(LANES):  # in vector instructions
            words[path] = np.float64(from_word(words[path])).view(np.uint64)
        for path in range(len(starts)):
            past = pasts[path]
            drawn = np.uint64(words[path]).view(np.float64)
            entry = past + np.uint64(table[past] <= drawn)
            if many_states:
                while table[entry] <= drawn:
                    entry += np.uint64(1)
            column[path] = entry - past
            pasts[path] = aged[entry]
