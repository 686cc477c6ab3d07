"""How every benchmark measures and reports. Figures are ratios of timings taken side by side in one run."""

import time
from collections.abc import Callable


def fastest(*contenders: Callable[[], object], repeats: int = 3) -> list[float]:
    """Each contender's least CPU seconds. They take turns, so that a drifting machine treats them alike."""
    best = [float("inf")] * len(contenders)
    for _ in range(repeats):
        for index, contender in enumerate(contenders):
            start = time.process_time()
            contender()
            best[index] = min(best[index], time.process_time() - start)
    return best


def report(
    what: str, figure: float, detail: str = "", at_least: float | None = None, at_most: float | None = None
) -> None:
    """Print one figure, with its target if it has one."""
    target = ""
    if at_least is not None:
        target = f"target >= {at_least:g}: {'met' if figure >= at_least else 'MISSED'}"
    if at_most is not None:
        target = f"target <= {at_most:g}: {'met' if figure <= at_most else 'MISSED'}"
    print(f"{what:<62} {figure:>9.3g}  {target:<22} {detail}".rstrip(), flush=True)
