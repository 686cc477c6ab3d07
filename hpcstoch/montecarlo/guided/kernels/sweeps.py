"""The Markov chain that anneals starts."""

import math

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.kernels.random import uniform
from hpcstoch.montecarlo.guided.kernels import tables as t
from hpcstoch.montecarlo.guided.kernels.memory import forget, new_row, recall, rekey, site_share
from hpcstoch.montecarlo.guided.kernels.tables import Sweeps
from hpcstoch.montecarlo.kernels.reference import by_reference
from hpcstoch.montecarlo.kernels.sums import fill_field
from hpcstoch.montecarlo.kernels.tables import NONE, integer

_MOST_EXPONENT = 200.0  # three such factors stay finite
_SUMMED, _COORDINATE = range(2)  # a site's shares of those sums: the columns of its row, and of the readings


@bare
def _remember(chain: Sweeps, states: np.ndarray, site: int, key: np.uint64) -> int:
    """A site has a slot for each state: the ratio of the weights, and the step of the coordinate."""
    memory = chain.memory
    if memory.counts[t.USED] == len(memory.rows):
        forget(memory)
    row = new_row(memory, key)
    field = chain.field
    own = states[site]
    fill_field(chain.weight, states, site, field)
    for state in range(field.shape[1]):
        memory.slots[row, state, t.GUIDED] = math.exp(min(field[0, state] - field[0, own], _MOST_EXPONENT))
        memory.slots[row, state, t.STEP] = 0.0
    memory.rows[row, _SUMMED] = site_share(chain.summed, states, site)
    memory.rows[row, _COORDINATE] = 0.0
    if len(chain.phi) > 1:
        fill_field(chain.coordinate, states, site, field)
        for state in range(field.shape[1]):
            memory.slots[row, state, t.STEP] = field[0, state] - field[0, own]
        memory.rows[row, _COORDINATE] = site_share(chain.coordinate, states, site)
    memory.counts[t.FILLING] += 10 + 4 * integer(chain.weight.first[site + 1] - chain.weight.first[site])
    return row


@bare_inline
def _row(chain: Sweeps, states: np.ndarray, keys: np.ndarray, site: int) -> np.uint64:
    memory = chain.memory
    key = keys[np.uint64(site)]
    row = recall(memory.table, memory.shift, memory.counts[t.STAMP], key)
    return np.uint64(row if row != NONE else _remember(chain, states, site, key))


@bare_inline
def _odds(chain: Sweeps, site: int, state: int) -> float:
    return chain.odds[np.uint64(min(site, len(chain.odds) - 1)), np.uint64(state)]


@bare_inline
def _phi(chain: Sweeps, value: float) -> float:
    return chain.phi[min(max(integer(value - chain.low + 0.5), 0), len(chain.phi) - 1)]


@bare_inline
def _accepts(chain: Sweeps, old: float, new: float, value: float, step: float, stream: np.ndarray) -> bool:
    """The heat bath between two weights, of which the new one also moves the coordinate."""
    if step:
        new *= math.exp(min(_phi(chain, value + step) - _phi(chain, value), _MOST_EXPONENT))
    return uniform(stream) * (old + new) < new


@bare_inline
def _set(chain: Sweeps, states: np.ndarray, keys: np.ndarray, site: int, new: int) -> None:
    rekey(chain.keys, keys, site, states[site], new)
    states[site] = new


@bare
def _flip_all(chain: Sweeps, states: np.ndarray, keys: np.ndarray, value: float, stream: np.ndarray) -> float:
    slots = chain.memory.slots
    d = slots.shape[1]
    for site in range(len(states)):
        old = integer(states[site])
        new = old + 1 + (integer(uniform(stream) * (d - 1)) if d > 2 else 0)
        new -= d if new >= d else 0
        row = _row(chain, states, keys, site)
        step = slots[row, np.uint64(new), t.STEP]
        weight = slots[row, np.uint64(new), t.GUIDED] * _odds(chain, site, new)
        if _accepts(chain, _odds(chain, site, old), weight, value, step, stream):
            _set(chain, states, keys, site, new)
            value += step
    return value


@bare
def _swap_all(chain: Sweeps, states: np.ndarray, keys: np.ndarray, value: float, stream: np.ndarray) -> float:
    slots = chain.memory.slots
    for site in range(len(states)):
        partner = integer(uniform(stream) * len(states))
        own = integer(states[site])
        other = integer(states[partner])
        if own == other:
            continue
        row = _row(chain, states, keys, site)
        weight = slots[row, other, t.GUIDED] * _odds(chain, site, other)
        step = slots[row, other, t.STEP]
        _set(chain, states, keys, site, other)
        row = _row(chain, states, keys, partner)
        weight *= slots[row, own, t.GUIDED] * _odds(chain, partner, own)
        step += slots[row, own, t.STEP]
        if _accepts(chain, _odds(chain, site, own) * _odds(chain, partner, other), weight, value, step, stream):
            _set(chain, states, keys, partner, own)
            value += step
        else:
            _set(chain, states, keys, site, own)
    return value


@bare
def _read(chain: Sweeps, states: np.ndarray, keys: np.ndarray) -> tuple[float, float]:
    rows = chain.memory.rows
    summed = 0.0
    value = 0.0
    for site in range(len(states)):
        row = _row(chain, states, keys, site)
        summed += rows[row, _SUMMED]
        value += rows[row, _COORDINATE]
    return summed, value


@kernel
def sweep(
    whole: Sweeps, states: np.ndarray, keys: np.ndarray, times: int, stream: np.ndarray, readings: np.ndarray
) -> None:
    """Update every site so many times. `readings`, (paths, 2), then has the second sum and the coordinate."""
    chain = by_reference(whole)
    forget(chain.memory)
    for path in range(len(states)):
        value = _read(chain, states[path], keys[path])[1] if times and len(chain.phi) > 1 else 0.0
        for _ in range(times):
            if chain.swaps:
                value = _swap_all(chain, states[path], keys[path], value, stream)
            else:
                value = _flip_all(chain, states[path], keys[path], value, stream)
        readings[path, _SUMMED], readings[path, _COORDINATE] = _read(chain, states[path], keys[path])
    chain.memory.counts[t.WALKING] += states.size * (1 + 3 * times)
