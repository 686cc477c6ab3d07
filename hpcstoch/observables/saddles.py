"""K(s) = ln⟨e^{−sX}⟩ along the real axis, which locates the saddle points and bounds the tails of X."""

from collections.abc import Callable, Sequence

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Quantity
from hpcstoch.observables.formula import Backend, Formula, Reading, Value
from hpcstoch.observables.ranges import even_spacing, extremes, site_scale
from hpcstoch.observables.readouts import exponential_source
from hpcstoch.planning.protocol import Rounds

_STRONGEST = 200.0  # |s| times one site's range of X; a stronger tilt is beyond doubles
_MOST_SPEED_UP = 12.0  # the logarithm of the factor by which a tilt may make jumps faster, and steps as much shorter
_LONGEST_STRIDE = 4.0  # times the shortest, since a rare jump that is counted may take over at any tilt
_RISE = 25.0  # how far the table goes up both sides of a saddle
_SPACING = 2.0  # the most by which a saddle's neighbours in the table may lie above it
_FLAT = 0.3  # a fall of φ below this, from one tilt to the next, means that X has all but reached its last value
_PINNING = 4.0  # |s| times the step between values, from which on such a fall is believed
_MOST_TILTS = 4000  # in the table, which ends the search if the sums are too erratic to show a saddle


class Magnitudes(Formula):
    """ln|⟨e^{−sX}⟩| for each s."""

    growth = None

    def __init__(self, tilts: Sequence[complex], quantity: Quantity) -> None:
        self.sources = tuple(exponential_source(quantity, s) for s in tilts)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        return Value(np.array([r.log_sum.real for r in readings]).T, np.array([r.log_error for r in readings]).T)


class RealAxis:
    """A growing table of K(s) + s²·width²/2, the same function for X blurred by `width`.

    Without a width, X takes the values origin + n·step, from `low` to `high`. Every s is a short binary fraction, so
    that equal tilts are recognised and run once.
    """

    def __init__(self, backend: Backend, process: Process, quantity: Quantity, time: float, width: float) -> None:
        self._backend = backend
        self._time = time
        self.quantity = quantity
        self.width = width
        self.origin, self.step = (not width and even_spacing(process, quantity)) or (0.0, 0.0)
        least, most = extremes(process, quantity, time)
        self.low, self.high = (least, most) if self.step else (-np.inf, np.inf)
        scale = site_scale(process, quantity, time)
        self._unit = 2.0 ** np.round(np.log2(1 / ((scale * np.sqrt(process.lattice.size) + width) or 1.0)))
        self._limits = np.array([-_STRONGEST, _STRONGEST]) / (scale or 1e-300)
        self._stride = np.inf
        if isinstance(quantity, Count) and scale:
            self._stride = 2.0 ** np.floor(np.log2(1 / scale))
            self._unit = min(self._unit, self._stride / 4)
        self._speeds_up = (most > 0, least < 0)
        self._tried = {0.0}
        self.s = np.zeros(1)
        self.k = np.zeros(1)

    def exponents(self, x: np.ndarray) -> np.ndarray:
        """φ(s) = K(s) + s·x for each x, (len(x), len(s)). By Chernoff's bound e^φ exceeds the tail at x."""
        return self.k + np.outer(x, self.s)

    def levelled(self, phi: np.ndarray, end: int) -> np.ndarray:
        """Whether φ has stopped falling at this end (0 or −1) of the table, as it does at the last value of X."""
        return (abs(self.s[end]) * self.step >= _PINNING) & (phi[..., end] > phi[..., -2 if end else 1] - _FLAT)

    def surround(self, x: np.ndarray) -> Rounds[None]:
        """Extend the table until it resolves the minimum of φ for each x, as far as that is within reach."""
        return self._refine(lambda: x)

    def span(self, depth: float) -> Rounds[np.ndarray]:
        """The two x at which Chernoff's bound has fallen to e^−depth."""

        def ends() -> np.ndarray:
            x = -(depth + self.k) / np.where(self.s == 0, np.nan, self.s)
            found = [x[self.s > 0].max(initial=-np.inf), x[self.s < 0].min(initial=np.inf)]
            return np.clip(found, self.low, self.high)

        yield from self._refine(ends)
        return ends()

    def _refine(self, targets: Callable[[], np.ndarray]) -> Rounds[None]:
        yield from self._add({sign * self._unit * 2**power for sign in (-1, 1) for power in range(3)})
        while len(self._tried) < _MOST_TILTS and len(self.s) > 1:
            wanted = set()
            for phi in self.exponents(targets()):
                best = int(phi.argmin())
                ends = [end for end in (0, -1) if phi[end] - phi[best] < _RISE and not self.levelled(phi, end)]
                wanted |= {self._beyond(end) for end in ends}
                sides = [side for side in (best - 1, best + 1) if 0 <= side < len(phi)]
                wanted |= {(self.s[side] + self.s[best]) / 2 for side in sides if phi[side] - phi[best] > _SPACING}
            if not (yield from self._add(wanted)):
                break

    def _beyond(self, end: int) -> float:
        """The next tilt outwards: twice the last, unless that would make jumps more than e times as fast again.

        A counted jump that has to wait for others speeds up far less than its own rate does. The table shows by how
        much, in the growth of the tilted mean −K′.
        """
        s = self.s[end]
        if not (self._speeds_up[end] and self._stride < np.inf):
            return 2 * s
        if abs(s) > _MOST_SPEED_UP * self._stride and self.k[end] > np.exp(_MOST_SPEED_UP):
            return s
        stride = self._stride
        if abs(s) >= _LONGEST_STRIDE * stride and len(self.s) > 2:
            last = slice(-3, None) if end else slice(3)
            means = np.abs(np.diff(self.k[last]) / np.diff(self.s[last])).clip(min=1e-300)
            growth = abs(np.log(means[1] / means[0])) / (np.ptp(self.s[last]) / 2)
            stride = np.clip(2.0 ** np.floor(-np.log2(growth + 1e-300)), stride, _LONGEST_STRIDE * stride)
        return s + np.clip(s, -stride, stride)

    def _add(self, wanted: set[float]) -> Rounds[bool]:
        new = np.array(sorted(s for s in wanted - self._tried if self._limits[0] <= s <= self._limits[1]))
        if not len(new):
            return False
        self._tried.update(new)
        value = yield from self._backend.rough(Magnitudes(new.tolist(), self.quantity), (self._time,))
        found = np.isfinite(value.raw[0])
        s = np.append(self.s, new[found])
        k = np.append(self.k, (value.raw[0] + (new * self.width) ** 2 / 2)[found])
        self.s = np.sort(s)
        self.k = k[s.argsort()]
        return True
