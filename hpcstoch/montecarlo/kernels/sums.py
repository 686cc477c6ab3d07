"""Sums over places: their values, how a site changes them, and the fields that they put on sites."""

from typing import Any

import numpy as np

from hpcstoch.kernels.compiler import bare, bare_inline
from hpcstoch.montecarlo.kernels.tables import Index, Terms


@bare_inline
def table_row(terms: Terms, entry: Any, states: np.ndarray) -> Index:
    """Where the entry's table is read if its own site is in state 0."""
    index = np.int64(entry.table)
    for other in range(np.uint32(entry.first_other), np.uint32(entry.stop_other)):
        index += np.int64(terms.others[other, 1]) * np.int64(states[terms.others[other, 0]])
    return index


@bare
def _extrapolated(terms: Terms, entry: Any, states: np.ndarray, own: Index) -> float:
    """The table goes on in a straight line along each axis, so its value is a sum over the corners of its last box."""
    width = 1 + entry.stop_other - entry.first_other
    total = 0.0
    for corner in range(1 << width):
        index = np.int64(entry.table)
        weight = 1.0
        for axis in range(width):
            other = entry.first_other + axis - 1
            state = np.int64(states[terms.others[other, 0]]) if axis else own
            stride = np.int64(terms.others[other, 1]) if axis else np.int64(entry.stride)
            low = min(state, terms.known - 2)
            upper = corner >> axis & 1
            index += stride * (low + upper)
            weight *= state - low if upper else 1 - (state - low)
        total += weight * terms.tables[index]
    return total


@bare_inline
def _value(terms: Terms, entry: Any, states: np.ndarray, own: Index) -> float:
    if not terms.known:
        return terms.tables[np.uint32(table_row(terms, entry, states) + entry.stride * own)]
    if entry.stop_other > entry.first_other:
        return _extrapolated(terms, entry, states, own)
    low = min(own, terms.known - 2)
    at_low = terms.tables[np.uint32(entry.table + low)]
    return at_low + (own - low) * (terms.tables[np.uint32(entry.table + low + 1)] - at_low)


@bare_inline
def add_change(terms: Terms, states: np.ndarray, site: Index, old: Index, new: Index, change: np.ndarray) -> None:
    """Add what each column gains if the site goes from one state to another."""
    for index in range(terms.first[np.uint32(site)], terms.first[np.uint32(site + 1)]):
        entry = terms.entries[index]
        if terms.known:
            step = _value(terms, entry, states, new) - _value(terms, entry, states, old)
        else:
            row = table_row(terms, entry, states)
            step = terms.tables[np.uint32(row + entry.stride * new)] - terms.tables[np.uint32(row + entry.stride * old)]
        change[np.uint32(entry.column)] += entry.strength * step


@bare
def fill_sums(terms: Terms, states: np.ndarray, sums: np.ndarray) -> None:
    sums.fill(0.0)
    for site in range(len(states) if len(terms.entries) else 0):
        for index in range(terms.first[site], terms.first[site + 1]):
            entry = terms.entries[index]
            if entry.leads:
                sums[np.uint32(entry.column)] += entry.strength * _value(terms, entry, states, np.int64(states[site]))


@bare_inline
def fill_field(terms: Terms, states: np.ndarray, site: Index, field: np.ndarray) -> None:
    """field[column, state] = the terms that hold the site, were it in that state. States must be bounded."""
    field.fill(0.0)
    for index in range(terms.first[site], terms.first[site + 1]):
        entry = terms.entries[index]
        row = table_row(terms, entry, states)
        for state in range(field.shape[1]):
            field[np.uint32(entry.column), state] += (
                entry.strength * terms.tables[np.uint32(row + entry.stride * state)]
            )
