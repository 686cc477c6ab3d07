"""One evolution at one bond dimension and one time step, as a work unit."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpcstoch.measure.evolution import Evolution
from hpcstoch.planning.protocol import Arrays, Slice, Unit
from hpcstoch.problem.process import Stationary
from hpcstoch.problem.quantities import Integral
from hpcstoch.solvers.tebd.circuit import circuit_for
from hpcstoch.solvers.tebd.cumulants import carried_order
from hpcstoch.solvers.tebd.forward import Forward
from hpcstoch.solvers.tebd.frame import PLAIN, Frame, with_closed_start
from hpcstoch.solvers.tebd.gradient import ForwardAndBack
from hpcstoch.solvers.tebd.grid import Grid
from hpcstoch.solvers.tebd.size import footprint, full_rank, tape_bytes
from hpcstoch.solvers.tebd.start import PreludeSettings, Start, closed_start, stationary_start
from hpcstoch.solvers.tebd.state import LARGEST_FIXED, Layout

_SLICE_SECONDS = 0.4
_PRELUDE_STEPS = 500  # a guess, for the cost


@dataclass(frozen=True, eq=False)
class TebdEvolution(Unit):
    """Gives the readings of `evolution`, truncating in `frame`; plainly, if that is None."""

    revision = 2

    evolution: Evolution
    grid: Grid
    chi: int
    frame: Frame | None = field(metadata={"stored_name": "aim"})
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
        return 2e-3 + self._footprint[0] * (
            passes * self.grid.steps + 2 + _PRELUDE_STEPS * bool(self.grid.prelude_step)
        )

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
            origin = state if state is not None and "prelude" not in state else self._start(state, allowed)
            if isinstance(origin, Slice):
                return origin
            run = ForwardAndBack if self.evolution.tilt.knots else Forward
            return run(self.evolution, self.grid, self.frame, self.supernodes, origin).advance(allowed)

    def _start(self, saved: Arrays | None, allowed: int) -> Start | Slice:
        """The start, or how far its prelude has come."""
        process, tilt = with_closed_start(self.evolution.process), self.evolution.tilt
        if not isinstance(process.start, Stationary):
            return closed_start(process, circuit_for(process, tilt, self.supernodes), self._layout)
        exponent = None if self.frame is None or self.frame.origin == PLAIN else self.frame.exponent
        quantity = tilt.quantity if isinstance(tilt.quantity, Integral) else None  # only that can widen the window
        settings = PreludeSettings(process, quantity, exponent, self.grid.prelude_step, self.supernodes, self._layout)
        return stationary_start(settings, saved, allowed)

    @property
    def _layout(self) -> Layout:
        tilt, order = self.evolution.tilt, carried_order(self.evolution, self.supernodes)
        whole = full_rank(self.evolution.process, tilt, self.supernodes)
        chi = min(self.chi, max(LARGEST_FIXED, whole))  # more only costs
        preserving = chi < whole and not (self.supernodes or tilt.knots)
        return Layout(chi, fixed=order == 0, pairs=not (tilt.s.imag or tilt.knots), preserving=preserving)
