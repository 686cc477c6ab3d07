"""One evolution at one bond dimension and one time step, as a work unit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcstoch.model.process import Stationary
from hpcstoch.observables.evolution import Evolution
from hpcstoch.planning.protocol import Arrays, Slice, Unit
from hpcstoch.tensor.tebd.backward import Backward
from hpcstoch.tensor.tebd.circuit import circuit_for
from hpcstoch.tensor.tebd.closed_start import InitialState, closed_start, start_weights
from hpcstoch.tensor.tebd.forward import Forward, RunSetting
from hpcstoch.tensor.tebd.frame import PLAIN, REVERSED, Frame, FrameBands, is_untilted
from hpcstoch.tensor.tebd.gradient import ForwardAndBack
from hpcstoch.tensor.tebd.grid import Grid
from hpcstoch.tensor.tebd.layout import Layout, layout_for
from hpcstoch.tensor.tebd.pair_approximation import rough_weights, weight_without_steps
from hpcstoch.tensor.tebd.size import Footprint, footprint, full_rank, state_bytes, tape_bytes
from hpcstoch.tensor.tebd.start import PreludeSettings, stationary_start
from hpcstoch.tensor.tebd.state import LARGEST_FIXED, Storage
from hpcstoch.tensor.tebd.tally import carried_order

_SLICE_SECONDS = 0.4  # by the estimate of a step's time, which a slow machine may well exceed twice over
_SET_UP_SECONDS = 2e-3  # a guess, for the cost
_PRELUDE_STEPS = 500  # likewise


@dataclass(frozen=True, eq=False)
class TebdEvolution(Unit):
    """Gives the readings of `evolution`, truncating in `frame`; plainly, if that is None."""

    revision = 3

    evolution: Evolution
    grid: Grid
    chi: int
    frame: Frame | None

    @property
    def label(self) -> str:
        tilt, probe = self.evolution.tilt, self.evolution.probes[0]
        words = [f"tebd N={self.evolution.process.lattice.size}"]
        words += [f"s={tilt.s:.4g}"] if tilt.s else []
        words += [f"a={probe.a:g}"] if probe.a else []
        words += [f"order={tilt.order}"] if tilt.order else []
        words += ["gradient"] if tilt.knots else []
        return " ".join([*words, f"chi={self.chi}", f"steps={self.grid.steps}"])

    @property
    def cost(self) -> float:
        tilt = self.evolution.tilt
        passes = 1 + tilt.foresight + 2 * len(self.evolution.probes) * bool(tilt.knots)
        steps = passes * self.grid.steps + 2 + _PRELUDE_STEPS * bool(self.grid.prelude_step)
        return _SET_UP_SECONDS + self.footprint.seconds * steps

    @property
    def memory(self) -> int:
        tilt = self.evolution.tilt
        tape = tape_bytes(self.layout, self.chi, self.grid.steps) if tilt.knots else 0
        foreseen = len(self.evolution.times) * state_bytes(self.layout, self.chi) * tilt.foresight
        return self.footprint.bytes + tape + foreseen

    @cached_property
    def layout(self) -> Layout:
        evolution = self.evolution
        return layout_for(evolution.process, evolution.tilt, evolution.probes, self.frame.probe if self.frame else None)

    @cached_property
    def footprint(self) -> Footprint:
        return footprint(self.evolution.process, self.layout, self.evolution.tilt, self.chi)

    def advance(self, state: Arrays | None) -> Slice:
        return self.take(max(1, int(_SLICE_SECONDS / self.footprint.seconds)), state)

    def take(self, steps: int, state: Arrays | None) -> Slice:
        """A slice of about so many steps."""
        with np.errstate(all="ignore"):  # a run that overflows gives a sum that is not finite, and is flagged
            origin: InitialState | Arrays | Slice
            if state and "prelude" not in state:
                frame = FrameBands.restored(state)
                origin = state
            else:
                frame = self._frame_bands()
                origin = self._start(frame, state, steps)
            if isinstance(origin, Slice):
                return origin
            return self.runner(RunSetting(self.evolution, self.layout, self.grid, frame), origin).advance(steps)

    @property
    def runner(self) -> type[Forward]:
        if self.frame and self.frame.origin == REVERSED:
            return Backward
        return ForwardAndBack if self.evolution.tilt.knots else Forward

    def _frame_bands(self) -> FrameBands | None:
        frame, evolution = self.frame, self.evolution
        if frame is None or not self.grid.steps:
            return None
        estimate = rough_weights(evolution.process, self.layout, frame.tilt, frame.probe, frame.origin, evolution.times)
        return FrameBands(estimate, frame.exponent)

    def _start(self, bands: FrameBands | None, saved: Arrays | None, allowed: int) -> InitialState | Slice:
        process, tilt, layout = self.evolution.process, self.evolution.tilt, self.layout
        whole = full_rank(layout, tilt)
        chi = min(self.chi, max(LARGEST_FIXED, whole))  # more only costs
        fixed = carried_order(self.evolution) == 0
        storage = Storage(chi, layout.width, layout.block, fixed, not (tilt.s.imag or tilt.knots))
        storage = storage._replace(preserving=chi < whole and not tilt.knots)
        start: InitialState | Slice
        if isinstance(process.start, Stationary):
            exponent = None if self.frame is None or self.frame.origin == PLAIN else self.frame.exponent
            settings = PreludeSettings(process, layout, storage, exponent, self.grid.prelude_step)
            start = stationary_start(settings, saved, allowed)
        else:
            first = None if process.start.numbers is None else self._first_frame(bands)
            start = closed_start(process, layout, storage, first)
        if isinstance(start, Slice) or (is_untilted(self.frame) and not tilt.s.imag):
            return start
        return start._replace(state=start.state.without_partners())

    def _first_frame(self, bands: FrameBands | None) -> np.ndarray:
        """The frame of the first step, for the start before the work at t = 0."""
        process, tilt = self.evolution.process, self.evolution.tilt
        jump = circuit_for(process.model, self.layout, tilt).tilt_at_start()
        if bands is not None:
            return jump + bands.bands(np.zeros(1))[0]
        if self.frame is None:
            return jump
        both = weight_without_steps(process, self.layout, tilt, self.frame.probe)
        return self.frame.exponent * both - start_weights(process, self.layout).logs
