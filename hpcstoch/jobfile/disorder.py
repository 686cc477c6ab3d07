"""Random values for sites and edges.

They come from SHAKE-256, not from a NumPy generator, whose streams may change between releases. A longer chain
therefore also starts with the values of a shorter one.
"""

import hashlib

import numpy as np

from hpcstoch.jobfile import values
from hpcstoch.jobfile.table import Table

_KEYS = {"normal": ("mean", "std"), "uniform": ("low", "high"), "plus_minus": ("magnitude", "p_plus")}
_GRID = 2.0**30  # normal deviates are rounded to its inverse, which hides the last bits of log and cos


def read_random(table: Table, seed: int, setting: str, count: int) -> np.ndarray:
    """`count` values. The deviates depend only on the seed, the setting's name and the key `stream`."""
    kind = table.kind("random", _KEYS)
    table.allow("random", "stream", *_KEYS[kind])
    first, second = _uniforms(f"{seed}/{table.get('stream', values.integer, 0, default=0)}/{setting}", count)
    if kind == "normal":
        deviates = np.round(np.sqrt(-2 * np.log1p(-first)) * np.cos(2 * np.pi * second) * _GRID) / _GRID
        return table.get("mean", values.number, default=0) + table.get("std", values.number, 0, default=1) * deviates
    if kind == "uniform":
        low = table.get("low", values.number)
        return low + (table.get("high", values.number, low) - low) * first
    magnitude = table.get("magnitude", values.number, 0, default=1)
    return np.where(first < table.get("p_plus", values.number, 0, 1, default=0.5), magnitude, -magnitude)


def _uniforms(label: str, count: int) -> np.ndarray:
    """Two numbers in [0, 1) for each place, shape (2, count)."""
    words = np.frombuffer(hashlib.shake_256(label.encode()).digest(16 * count), "<u8")
    return (words >> 11).reshape(count, 2).T / 2.0**53
