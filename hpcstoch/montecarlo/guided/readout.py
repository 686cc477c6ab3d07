"""What is summed over the weighted paths of a population."""

from dataclasses import dataclass

from hpcstoch.model.identity import Content
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Quantity
from hpcstoch.operators.path_weight import Factor

SAME_VALUE = 1e-9  # values of a variable that differ by less, relatively, differ by rounding


@dataclass(frozen=True, eq=False)
class Readout(Content):
    """Some columns. Each path's weight is first multiplied by the `factors`, which no guide steers towards.

    First come the powers of the variable about `centre`, from 0 to `order`. Then, for each of `at`, that `part` of its
    distribution, with the tilt e^{−s·(variable − at)} taken out. Then the chance of each state of each site, and of
    each edge. Last, with a `window`, five blocks over the sites: the mean of z in it; z at its beginning and at the
    start of the path; their product; and the sum of their squares.
    """

    time: float  # at which the configuration is read
    factors: tuple[tuple[float, Factor], ...] = ()
    variable: Quantity | None = None  # a path quantity must be the target's; None is the time of its event
    order: int = 0
    centre: float = 0.0
    at: tuple[float, ...] = ()
    part: str = ""
    width: float = 0.0
    s: float = 0.0
    sites: bool = False
    edges: bool = False
    window: tuple[float, float] | None = None
    frames: tuple[float, ...] = ()  # keep one path of each population, at these times

    def blocks(self, process: Process) -> list[int]:
        """How many columns each of those five parts has."""
        lattice = process.lattice
        d = process.model.d
        of_window = 5 * lattice.size * (self.window is not None)
        return [
            self.order + 1,
            len(self.at),
            self.sites * lattice.size * d,
            self.edges * lattice.count(2) * d * d,
            of_window,
        ]

    @property
    def times(self) -> set[float]:
        """At which it needs the configuration."""
        of_window = () if self.window is None else (0.0, self.window[0])
        return {self.time, *(time for time, _ in self.factors), *self.frames, *of_window}
