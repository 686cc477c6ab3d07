"""The work units: learning a guide, and running populations under it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np

from hpcstoch.model.identity import Content
from hpcstoch.model.quantities import Pin
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.montecarlo.pace import cell_count, most_jumps
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.planning.protocol import Arrays, Slice, Unit

if TYPE_CHECKING:
    from hpcstoch.montecarlo.guided.batches import Runner

BINS = 16  # of a path's course, by which several guides share the paths out
ALL_BINS = 2**BINS - 1
# A path without jumps has a simple fraction as its course. No bin may end there, or rounding would decide its guide.
_OFF_FRACTIONS = 2**0.5 - 1
SAME_VALUE = 1e-9  # values of a variable that differ by less, relatively, differ by rounding


def bin_of(courses: np.ndarray) -> np.ndarray:
    return (courses * (BINS - 1) + _OFF_FRACTIONS).astype(int)


def _table_bytes(target: Target) -> int:
    return 2**25 + 3000 * target.process.lattice.size + 600 * cell_count(target.process)


@dataclass(frozen=True, eq=False)
class Learning(Unit):
    """A guide, in passes. Its result has the guide's arrays as BULK, and for the plan:

    redundant                       the phase is no new one; there is then nothing else
    variance, course, alive         of the last pass's paths: that of ln weight, their mean course, whether any counts
    reach, ground                   the range of their courses; ln of the sum, were the start all in its commonest state
    jumps, checks, slices, cells    what a path costs
    sites, edges, sweeps            see `Teacher.base`
    lag, gap, log_longest           of a collective guide: see `collective.settling`
    """

    target: Target
    seed: int
    kind: Literal["local", "collective", "none"]
    phase: int = 0  # the state that the first starts grow from
    teacher: str = ""  # the key of a guide whose paths the first pass learns from

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.teacher,) if self.teacher else ()

    @property
    def label(self) -> str:
        return f"learning a {self.kind} guide" if self.kind != "none" else "trial paths"

    @property
    def cost(self) -> float:
        return 0.5 + 2e-5 * self.target.process.lattice.size + 1e-5 * most_jumps(self.target.process, self.target.time)

    @property
    def memory(self) -> int:
        return 2 * _table_bytes(self.target)

    def stream(self) -> np.ndarray:
        return new_stream(self.seed, self.target.process, self.digest)

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.montecarlo.guided.learning import next_pass

        return next_pass(self, state)


@dataclass(frozen=True, eq=False)
class Readout(Content):
    """The columns that a population sums over those of its paths that agree with the `pins`.

    The variable is the target's X, or M if it has none. First come its powers about `centre`, from 0 to `order`. Then,
    for each of `at`, that `part` of its untilted distribution, over e^{s·at} or e^{−a·at}. Then, with `midway`, four
    blocks over the sites: z half-way along the path, z at its start, their product, and the sum of their squares.
    """

    pins: tuple[Pin, ...] = ()
    order: int = 0
    centre: float = 0.0
    at: tuple[float, ...] = ()
    part: str = ""
    width: float = 0.0
    midway: bool = False
    frames: tuple[float, ...] = ()  # keep one path of each population, at these times, as BULK "trajectories"


@dataclass(frozen=True, eq=False)
class Batch(Unit):
    """`count` independent populations of `size` paths. For each of them the result has:

    log      ln of the scale of the others, the start's normalisation left out
    sums     the readout's columns, over the paths whose course is in one of `bins`
    bins     (BINS,): the first column for each course, whether counted or not
    total    the mean weight, whatever the pins and the course
    """

    target: Target
    seed: int
    guide: str  # the key of its `Learning`
    normalised: bool  # whether starts come from the learned base, or else from P₀
    size: int
    count: int
    readout: Readout
    seconds: float  # for one path, roughly
    number: int = 0  # negative for pilots
    bins: int = ALL_BINS  # one bit for each

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.guide,)

    @property
    def label(self) -> str:
        return f"{self.count} {'pilot ' * (self.number < 0)}populations of {self.size} paths"

    @property
    def cost(self) -> float:
        return self.size * self.count * self.seconds

    @property
    def memory(self) -> int:
        pictures = (len(self.readout.frames) + 80 * self.readout.midway) * self.target.process.lattice.size
        each = walker_bytes(self.target) + pictures + 32 * len(self.readout.at)
        return _table_bytes(self.target) + self.size * self.count * each

    def stream(self) -> np.ndarray:
        name = f"{self.guide}/{self.normalised}/{self.size}/{self.count}/{self.number}/{self.readout.order}"
        return new_stream(self.seed, self.target.process, name)

    def advance(self, state: Arrays | None) -> Slice:
        return self._runner.advance(state)

    @cached_property
    def _runner(self) -> "Runner":
        from hpcstoch.montecarlo.guided.batches import Runner

        return Runner(self)


def walker_bytes(target: Target) -> int:
    """Its states and codes, and the copies made in resampling and saving."""
    lattice, model = target.process.lattice, target.process.model
    return 300 + 10 * (lattice.size + 2 * max((jump.places.count(lattice) for jump in model.jumps), default=0))
