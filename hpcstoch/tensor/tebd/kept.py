"""Set-up that the units of one evolution share, kept within a fixed amount of memory."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import numpy as np
from cachetools import LRUCache, cached, keys

F = TypeVar("F", bound=Callable[..., Any])
_BUDGET = 2**26  # bytes
_OVERHEAD = 2**14  # bytes that an entry holds besides its arrays
# However large they are, a circuit and its frame fit, with small things beside them: each slice needs them again.
_MOST_COUNTED = _BUDGET * 7 // 16


def _bytes(thing: Any) -> int:
    if isinstance(thing, np.ndarray):
        return thing.nbytes
    if isinstance(thing, tuple):
        return sum(map(_bytes, thing))
    return sum(map(_bytes, vars(thing).values())) if hasattr(thing, "__dict__") else 0


KEPT: LRUCache[Any, Any] = LRUCache(_BUDGET, getsizeof=lambda thing: min(_OVERHEAD + _bytes(thing), _MOST_COUNTED))
# Rank 0 plans in one thread while it computes in another. The lock guards the cache alone, not the building: two
# threads may build the same thing, and no thread changes what is kept.
_LOCK = threading.Lock()


def kept(build: F) -> F:
    """A function or a class whose arguments are hashable, and whose results nobody changes."""
    return cast(F, cached(KEPT, key=lambda *arguments: keys.hashkey(build, *arguments), lock=_LOCK)(build))


def keep(key: Hashable, thing: Any) -> None:
    """For what is built over several calls."""
    with _LOCK:
        KEPT[key] = thing


def recalled(key: Hashable) -> Any:
    with _LOCK:
        return KEPT.get(key)
