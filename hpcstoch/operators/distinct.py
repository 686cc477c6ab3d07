"""Finding the entries of an array that are alike."""

import math

import numpy as np


def distinct_rows(entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct entries along the first axis, and which of them each is. Far quicker than `np.unique` on rows."""
    example = np.arange(min(len(entries), 1))
    kind = np.zeros(len(entries), np.int64)
    for column in entries.reshape(len(entries), math.prod(entries.shape[1:])).T:
        if (column != column[example][kind]).any():
            values, value = np.unique(column, return_inverse=True)
            _, example, kind = np.unique(kind * len(values) + value, return_index=True, return_inverse=True)
    return entries[example], kind
