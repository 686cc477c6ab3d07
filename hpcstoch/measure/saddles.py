"""K(s) = ln⟨e^{−sW}⟩ along the real axis, which locates the saddle points and bounds the tails of W."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcstoch.measure.evolution import Probe
from hpcstoch.measure.formula import Backend, Formula, Reading, Source, Value
from hpcstoch.measure.readouts import tilt_of
from hpcstoch.planning.protocol import Rounds
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Work

_STRONGEST = 200.0  # |s| times one site's range of work; a stronger tilt is beyond doubles
_RISE = 25.0  # how far the table goes up both sides of a saddle
_SPACING = 2.0  # the most by which a saddle's neighbours in the table may lie above it


class Magnitudes(Formula):
    """ln|⟨e^{−sW}⟩| for each s."""

    growth = None

    def __init__(self, tilts: Sequence[complex]) -> None:
        self.sources = tuple(Source(tilt_of(Work(), s), Probe()) for s in tilts)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        return Value(np.array([r.log_sum.real for r in readings]).T, np.array([r.log_error for r in readings]).T)


class RealAxis:
    """A growing table of K(s) + s²·width²/2, the same function for the blurred work.

    Every s is a short binary fraction, so that equal tilts are recognised and run once.
    """

    def __init__(self, backend: Backend, process: Process, time: float, width: float) -> None:
        self._backend, self._time, self.width = backend, time, width
        per_site = process.work_range(time)
        self._unit = 2.0 ** np.round(np.log2(1 / (per_site * np.sqrt(process.lattice.size) + width)))
        self._strongest = _STRONGEST / per_site if per_site else np.inf
        self._tried = {0.0}
        self.s, self.k = np.zeros(1), np.zeros(1)

    def exponents(self, w: np.ndarray) -> np.ndarray:
        """φ(s) = K(s) + s·w for each w, (len(w), len(s)). By Chernoff's bound e^φ exceeds the tail at w."""
        return self.k + np.outer(w, self.s)

    def surround(self, w: np.ndarray) -> Rounds[None]:
        """Extend the table until it resolves the minimum of φ for each w, as far as that is within reach."""
        return self._refine(lambda: w)

    def span(self, depth: float) -> Rounds[np.ndarray]:
        """The two w at which Chernoff's bound has fallen to e^−depth."""

        def ends() -> np.ndarray:
            w = -(depth + self.k) / np.where(self.s == 0, np.nan, self.s)
            return np.array([w[self.s > 0].max(initial=-np.inf), w[self.s < 0].min(initial=np.inf)])

        yield from self._refine(ends)
        return ends()

    def _refine(self, targets: Callable[[], np.ndarray]) -> Rounds[None]:
        yield from self._add({sign * self._unit * 2**power for sign in (-1, 1) for power in range(3)})
        while len(self._tried) < 4000:
            wanted = set()
            for phi in self.exponents(targets()):
                best = int(phi.argmin())
                wanted |= {2 * self.s[end] for end in (0, -1) if phi[end] - phi[best] < _RISE}
                sides = [side for side in (best - 1, best + 1) if 0 <= side < len(phi)]
                wanted |= {(self.s[side] + self.s[best]) / 2 for side in sides if phi[side] - phi[best] > _SPACING}
            if not (yield from self._add(wanted)):
                break

    def _add(self, wanted: set[float]) -> Rounds[bool]:
        new = np.array(sorted(s for s in wanted - self._tried if abs(s) <= self._strongest))
        if not len(new):
            return False
        self._tried.update(new)
        value = yield from self._backend.rough(Magnitudes(new.tolist()), (self._time,))
        found = np.isfinite(value.raw[0])
        s, k = np.append(self.s, new[found]), np.append(self.k, (value.raw[0] + (new * self.width) ** 2 / 2)[found])
        self.s, self.k = np.sort(s), k[s.argsort()]
        return True
