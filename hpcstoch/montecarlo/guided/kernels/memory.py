"""Keys, and the table that leads from a key to its row."""

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline, kernel
from hpcstoch.montecarlo.guided.kernels.tables import STAMP, USED, Keys, Memory
from hpcstoch.montecarlo.kernels.sums import fill_sums, table_row
from hpcstoch.montecarlo.kernels.tables import NONE, Links, Terms, integer

_HALF = np.uint64(32)
_ONE = np.uint64(1)


@bare_inline
def _hash(state: int) -> np.uint64:
    word = (np.uint64(state) + _ONE) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return word ^ (word >> _HALF)


@bare_inline
def _add_to_readers(layout: Keys, keys: np.ndarray, site: int, step: np.uint64) -> None:
    readers = layout.readers
    roles = layout.roles
    for link in range(layout.first[np.uint64(site)], layout.first[np.uint64(site + 1)]):
        keys[readers[link]] += roles[link] * step


@bare_inline
def rekey(layout: Keys, keys: np.ndarray, site: int, old: int, new: int) -> None:
    _add_to_readers(layout, keys, site, _hash(new) - _hash(old))


@kernel
def fill_keys(layout: Keys, states: np.ndarray, keys: np.ndarray) -> None:
    """Of each configuration. A site in state 0 adds nothing."""
    for path in range(len(states)):
        own = keys[path]
        for spot in range(len(own)):
            own[spot] = layout.kinds[spot]
        for site in range(states.shape[1]):
            if states[path, site]:
                rekey(layout, own, site, integer(0), integer(states[path, site]))


@kernel
def fill_tallies(
    terms: Terms, counted: Links, last: int, states: np.ndarray, sums: np.ndarray, counters: np.ndarray
) -> None:
    """The walker's counters in each configuration, and its sums if those have rows. No state counts from `last` on."""
    for path in range(len(states)):
        if len(sums):
            fill_sums(terms, states[path], sums[path])
        for site in range(states.shape[1] if counters.shape[1] else 0):
            for link in range(counted.first[site], counted.first[site + 1]):
                counters[path, counted.links[link, 0]] += counted.digits[
                    counted.links[link, 1] + min(states[path, site], last)
                ]


@bare_inline
def forget(memory: Memory) -> None:
    memory.counts[STAMP] += 1
    memory.counts[USED] = 0


@bare_inline
def recall(table: np.ndarray, shift: np.uint64, stamp: int, key: np.uint64) -> int:
    """The key's row, or NONE."""
    at = key >> shift
    while table[at, 1] >> _HALF == np.uint64(stamp):
        if table[at, 0] == key:
            return integer(table[at, 1] & np.uint64(0xFFFFFFFF))
        at = (at + _ONE) & np.uint64(len(table) - 1)
    return integer(NONE)


@bare_inline
def new_row(memory: Memory, key: np.uint64) -> int:
    """For a key that has none. There must be room."""
    table = memory.table
    stamp = np.uint64(memory.counts[STAMP])
    at = key >> memory.shift
    while table[at, 1] >> _HALF == stamp:
        at = (at + _ONE) & np.uint64(len(table) - 1)
    row = memory.counts[USED]
    memory.counts[USED] = row + 1
    table[at, 0] = key
    table[at, 1] = stamp << _HALF | np.uint64(row)
    return row


@bare
def site_share(terms: Terms, states: np.ndarray, site: int) -> float:
    """Each term that holds the site, divided among its sites. States must be bounded."""
    share = 0.0
    for index in range(terms.first[site], terms.first[site + 1]):
        entry = terms.entries[index]
        value = terms.tables[np.uint32(table_row(terms, entry, states) + entry.stride * states[site])]
        share += value / (1 + entry.stop_other - entry.first_other)
    return share
