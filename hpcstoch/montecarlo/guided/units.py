"""The work units: learning a guide, and running populations under it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.montecarlo.guided.readout import Readout
from hpcstoch.montecarlo.guided.target import Kind, Target
from hpcstoch.montecarlo.pace import cell_count, most_jumps
from hpcstoch.montecarlo.streams import new_stream
from hpcstoch.planning.protocol import Arrays, Slice, Unit

if TYPE_CHECKING:
    from hpcstoch.montecarlo.guided.batches import Runner


def table_bytes(target: Target) -> int:
    """At the peak, while they are laid out."""
    process = target.process
    entries = sum(rule.places.count(process.lattice) * rule.places.width for rule in process.model.rules)
    return 2**26 + 6000 * process.lattice.size + 600 * cell_count(process) + 150 * entries


def path_bytes(target: Target) -> int:
    """Its states and keys, and the copies made in resampling and saving."""
    return 300 + 30 * target.process.lattice.size + 16 * cell_count(target.process)


@dataclass(frozen=True, eq=False)
class Learning(Unit):
    """A guide, in passes. Its result has the guide and the last pass's starts as BULK, and for the plan:

    ran_away               if true, there is nothing else
    variance, courses      of the last pass's paths: that of ln weight, infinite if none counts; and each one's course
    seconds                what a path costs, roughly
    log                    ln of their sum: as if all had started from their commonest states; if endless, for one cycle
    sites, edges           these, `sweeps` and `pace`: see `bases.fit_base`
    gap                    of a collective guide: see `collective.gap`
    at_rest                of endless paths from an origin: how fast the weight of one grows that stays there
    """

    target: Target
    seed: int
    kind: Kind
    origin: np.ndarray | None = None  # configurations that the first pass starts from, in place of the process's own
    rivals: np.ndarray | None = None  # a configuration of each phase that the start has
    teacher: "Learning | None" = None  # a guide whose paths the first pass learns from
    slice_seconds: float = field(default=0.5, compare=False)

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.teacher.key,) if self.teacher else ()

    @property
    def label(self) -> str:
        return (
            "trial paths"
            if self.kind == "none"
            else f"learning a {'local' if self.kind == 'local' else 'collective'} guide"
        )

    @property
    def cost(self) -> float:
        return 0.5 + 2e-5 * self.target.process.lattice.size + 1e-5 * most_jumps(self.target.process, self.target.end)

    @property
    def memory(self) -> int:
        return 2 * table_bytes(self.target)

    def stream(self) -> np.ndarray:
        return new_stream(self.seed, self.target.process, self.digest)

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.montecarlo.guided.learning import Learner

        return Learner(self, state).advance()


@dataclass(frozen=True, eq=False)
class Batch(Unit):
    """`count` independent populations of `size` paths. For each of them the result has:

    log        (readouts,): ln of the scale of the others, the start's normalisation left out
    sums       the columns of all readouts, over the paths of the `owned` classes
    total      (readouts,): the first column of each, but without its factors
    by_class   the last readout's first column for each class, whether owned or not
    whole      its total over all classes
    variance   of ln weight

    Endless paths are weighed at the time of each readout, and have the weight 1 at that of the first.
    """

    target: Target
    seed: int
    kind: Kind
    guide: str  # the key of its `Learning`
    normalised: bool  # whether starts come from the learned base, or else from the process's own
    readouts: tuple[Readout, ...]
    size: int = 0
    count: int = 0
    number: int = 0  # negative for pilots
    owned: tuple[int, ...] | None = None  # by default all
    seconds: float = field(default=0.0, compare=False)  # for one path, roughly
    slice_seconds: float = field(default=0.8, compare=False)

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
    def path_bytes(self) -> int:
        process = self.target.process
        frames = len(set().union(*(readout.times for readout in self.readouts)))
        widest = max(sum(readout.blocks(process)) for readout in self.readouts)
        return (
            path_bytes(self.target)
            + frames * process.lattice.size * (4 if process.model.unbounded else 1)
            + 24 * widest
        )

    @property
    def memory(self) -> int:
        return table_bytes(self.target) + self.size * self.count * self.path_bytes

    def stream(self) -> np.ndarray:
        return new_stream(self.seed, self.target.process, self.digest)

    def advance(self, state: Arrays | None) -> Slice:
        return self._runner.advance(state)

    @cached_property
    def _runner(self) -> "Runner":
        from hpcstoch.montecarlo.guided.batches import Runner

        return Runner(self)
