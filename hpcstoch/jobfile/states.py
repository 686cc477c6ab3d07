"""States by the labels that users write."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.table import Table
from hpcstoch.model.model import Model
from hpcstoch.model.refusals import InputError

Labels = Sequence[int | str]
ANY = "*"


def labels_of(model: Model) -> Labels:
    return range(limits.MOLECULES + 1) if model.unbounded else model.states


def state_index(key: str, label: Any, states: Labels) -> int:
    if isinstance(states, range):
        return values.integer(key, label, 0, states[-1])
    if isinstance(label, bool) or label not in states:
        raise InputError(key, f"unknown state {values.shown(label)}; the states are {values.shown(list(states))}")
    return states.index(label)


def read_state(table: Table, name: str, states: Labels) -> int:
    index = state_index(table.key(name), table.take(name), states)
    table.filled[name] = states[index]
    return index


def read_pattern(table: Table, name: str, states: Labels) -> list[int | None]:
    """The states of neighbouring sites, or of one. None stands for any."""
    given = table.take(name)
    labels = given if isinstance(given, list) else [given]
    return [None if label == ANY else state_index(table.key(name), label, states) for label in labels]


def state_table(key: str, given: Any, d: int, widest: int) -> np.ndarray:
    """Nested lists with a number for each state of one site, or of each of up to `widest` sites."""
    rows = values.listed(key, given, d, "state")
    if widest == 1 or not any(isinstance(row, list) for row in rows):
        return np.array([values.number(key, value) for value in rows])
    inner = [state_table(key, row, d, widest - 1) for row in rows]
    if len({row.shape for row in inner}) > 1:
        raise InputError(key, "its lists must all be nested equally deep")
    return np.array(inner)
