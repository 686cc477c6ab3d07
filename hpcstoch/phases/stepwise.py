"""Work units whose work is one short, seeded computation that pauses now and then."""

from abc import abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from hpcstoch.planning.protocol import Arrays, Slice, Unit

T = TypeVar("T")
Steps = Generator[None, None, T]

_paused: dict[str, Steps[Arrays]] = {}


@dataclass(frozen=True, eq=False)
class StepwiseUnit(Unit):
    """It saves nothing between slices: another process begins again, and comes to the same bits."""

    @abstractmethod
    def steps(self) -> Steps[Arrays]: ...

    def advance(self, state: Arrays | None) -> Slice:
        steps = _paused.pop(self.key, None) or self.steps()
        try:
            next(steps)
        except StopIteration as stop:
            return Slice(stop.value, True, 1.0)
        _paused[self.key] = steps
        return Slice({"begun": np.array(True)}, False)
