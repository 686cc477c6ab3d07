"""The levels of the drives at the walker's time."""

import numpy as np

from hpcstoch.kernels.compiler import bare_inline
from hpcstoch.montecarlo.kernels.tables import Windows


@bare_inline
def polynomial(c: np.ndarray | tuple[float, ...], x: float) -> float:
    """Twelve terms by Estrin's scheme, which keeps the chain of dependent operations short."""
    x2 = x * x
    x4 = x2 * x2
    low = c[0] + c[1] * x + (c[2] + c[3] * x) * x2
    middle = c[4] + c[5] * x + (c[6] + c[7] * x) * x2
    high = c[8] + c[9] * x + (c[10] + c[11] * x) * x2
    return low + (middle + high * x4) * x4


@bare_inline
def set_time(windows: Windows, clock: np.ndarray, time: float) -> None:
    """`clock` is the walker's `now`."""
    now = clock[0]
    repeat = windows.times[-1]
    now.time = time
    now.repeats = np.floor(time / repeat)
    now.origin = now.repeats * repeat if now.repeats else 0.0
    low = 0
    high = len(windows.steady)
    while high - low > 1:
        middle = (low + high) // 2
        if now.origin + windows.times[middle] <= time:
            low = middle
        else:
            high = middle
    now.window = low


@bare_inline
def next_window(windows: Windows, clock: np.ndarray) -> None:
    now = clock[0]
    now.window += 1
    if now.window == len(windows.steady):
        now.window = 0
        now.repeats += 1
        now.origin = now.repeats * windows.times[-1]


@bare_inline
def _progress(windows: Windows, clock: np.ndarray) -> tuple[float, float]:
    """The time since the window began, and its x."""
    now = clock[0]
    start = windows.times[now.window]
    elapsed = now.time - now.origin - start
    return elapsed, 2 * elapsed / (windows.times[now.window + 1] - start) - 1


@bare_inline
def set_levels(windows: Windows, clock: np.ndarray, levels: np.ndarray) -> None:
    for level in range(1, len(levels)):
        levels[level] = polynomial(windows.series[clock[0].window, level], _progress(windows, clock)[1])


@bare_inline
def area(windows: Windows, clock: np.ndarray, level: int) -> float:
    """The integral of a level from 0 to now."""
    now = clock[0]
    if level == 0:
        return now.time
    elapsed, x = _progress(windows, clock)
    earlier = now.repeats * windows.areas[-1, level] + windows.areas[now.window, level]
    return earlier + elapsed * polynomial(windows.means[now.window, level], x)


@bare_inline
def at_levels(multiples: np.ndarray, levels: np.ndarray) -> float:
    total = multiples[0]
    for level in range(1, len(levels)):
        total += multiples[level] * levels[level]
    return total


@bare_inline
def greatest(multiples: np.ndarray, low: np.ndarray, high: np.ndarray, sign: float) -> float:
    """The greatest (sign 1) or the least (−1) of `at_levels`, while each level stays between `low` and `high`."""
    total = multiples[0]
    for level in range(1, len(low)):
        total += multiples[level] * (high[level] if sign * multiples[level] > 0 else low[level])
    return total
