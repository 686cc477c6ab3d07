"""One evolution at one bond dimension and one time step, as a work unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcstoch.model.process import Stationary
from hpcstoch.model.quantities import Integral
from hpcstoch.observables.evolution import Evolution
from hpcstoch.planning.protocol import Arrays, Slice, Unit
from hpcstoch.tensor.tebd.backward import Backward
from hpcstoch.tensor.tebd.forward import Forward
from hpcstoch.tensor.tebd.frame import PLAIN, REVERSED, Frame
from hpcstoch.tensor.tebd.gradient import ForwardAndBack
from hpcstoch.tensor.tebd.grid import Grid
from hpcstoch.tensor.tebd.size import footprint, full_rank, tape_bytes
from hpcstoch.tensor.tebd.start import StartSettings, initial_state
from hpcstoch.tensor.tebd.state import LARGEST_FIXED, Storage
from hpcstoch.tensor.tebd.tally import carried_order

_SLICE_SECONDS = 0.4  # by the estimate of a step's time, which a slow machine may well exceed twice over
_SET_UP_SECONDS, _PRELUDE_STEPS = 2e-3, 500  # guesses, for the cost


@dataclass(frozen=True, eq=False)
class TebdEvolution(Unit):
    """Gives the readings of `evolution`, truncating in `frame`; plainly, if that is None."""

    revision = 2

    evolution: Evolution
    grid: Grid
    chi: int
    frame: Frame | None
    supernodes: bool = False

    @property
    def label(self) -> str:
        tilt = self.evolution.tilt
        weight = f" s={tilt.s:.4g}" * (tilt.s != 0) + "".join({f" a={p.a:g}" for p in self.evolution.probes[:1] if p.a})
        weight += f" order={tilt.order}" * (tilt.order > 0) + " gradient" * bool(tilt.knots)
        return f"tebd N={self.evolution.process.lattice.size}{weight} chi={self.chi} steps={self.grid.steps}"

    @property
    def cost(self) -> float:
        passes = 1 + 2 * len(self.evolution.probes) * bool(self.evolution.tilt.knots)
        steps = passes * self.grid.steps + 2 + _PRELUDE_STEPS * bool(self.grid.prelude_step)
        return _SET_UP_SECONDS + self._footprint[0] * steps

    @property
    def memory(self) -> int:
        tape = tape_bytes(self.evolution.process, self.chi, self.grid.steps) if self.evolution.tilt.knots else 0
        return self._footprint[1] + tape

    @cached_property
    def _footprint(self) -> tuple[float, int]:
        return footprint(self.evolution.process, self.evolution.tilt, self.chi, self.supernodes)

    def advance(self, state: Arrays | None) -> Slice:
        allowed = max(1, int(_SLICE_SECONDS / self._footprint[0]))
        with np.errstate(all="ignore"):  # a run that overflows gives a sum that is not finite, and is flagged
            origin = state if state and "prelude" not in state else initial_state(self._start, state, allowed)
            if isinstance(origin, Slice):
                return origin
            run = ForwardAndBack if self.evolution.tilt.knots else Forward
            run = Backward if self.frame and self.frame.origin == REVERSED else run
            return run(self.evolution, self.grid, self.frame, self.supernodes, origin).advance(allowed)

    @property
    def _start(self) -> StartSettings:
        process, tilt = self.evolution.process, self.evolution.tilt
        order, whole = carried_order(self.evolution, self.supernodes), full_rank(process, tilt, self.supernodes)
        chi = min(self.chi, max(LARGEST_FIXED, whole))  # more only costs
        preserving = chi < whole and not (self.supernodes or tilt.knots)
        storage = Storage(chi, fixed=order == 0, pairs=not (tilt.s.imag or tilt.knots), preserving=preserving)
        frame = self.frame if isinstance(process.start, Stationary) else None
        exponent = None if frame is None or frame.origin == PLAIN else frame.exponent
        quantity = tilt.quantity if isinstance(tilt.quantity, Integral) else None
        return StartSettings(process, quantity, self.supernodes, storage, exponent, self.grid.prelude_step)
