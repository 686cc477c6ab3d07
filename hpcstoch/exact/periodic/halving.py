"""Results for ever shorter steps, until they agree."""

from collections.abc import Callable

import numpy as np

from hpcstoch.planning.protocol import Arrays, Slice

_MARGIN = 10.0  # on the change from the last halving. That of the steps is 256 times their error, but rounding's is not
_AGREEMENT = 1e-9  # relative to the value, or to 1
_MOST_HALVINGS = 5  # they gain 256⁵, which is all that doubles hold


def halved(solve: Callable[[int], Arrays], coarse: Arrays | None, value: str, error: str) -> Slice:
    """One more halving, of which the state is the last result. In the end, the last change is added to its `error`."""
    halvings = 0 if coarse is None else int(coarse["halvings"]) + 1
    with np.errstate(all="ignore"):
        fine = solve(halvings) | {"halvings": np.array(halvings)}
        if coarse is None:
            return Slice(fine, False, 0.2)
        change = np.where(fine[value] == coarse[value], 0.0, np.abs(fine[value] - coarse[value]))
    agreed = (change <= _AGREEMENT * np.maximum(np.abs(fine[value]), 1)).all()
    if agreed or halvings == _MOST_HALVINGS or np.isnan(fine[value] + coarse[value]).all():
        return Slice(fine | {error: np.asarray(fine[error] + _MARGIN * change)}, True, 1.0)
    return Slice(fine, False, 0.5)
