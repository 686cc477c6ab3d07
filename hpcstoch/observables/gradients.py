"""The derivatives of any formula by the knots of a drive.

A solver gives only ∂ ln S by the knots, for any sum S. A cumulant is a derivative of ln S by s or by a, so its gradient
is a difference of that gradient at nearby tilts. The chain rule does the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.model.drive import Knots, Parameter
from hpcstoch.model.local_sum import LocalSum
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import ENERGY, PathQuantity
from hpcstoch.observables.evolution import Probe
from hpcstoch.observables.formula import Formula, Reading, Source, Value
from hpcstoch.observables.ranges import site_scale
from hpcstoch.observables.readouts import RelativeSpread, StateCumulant
from hpcstoch.operators.path_weight import PathWeight

# The spacing of the tilts, times what one site can change: small against the curvature of ln S, large against noise.
_SPACING = 0.01
_SAMPLED_SPACING = 0.3  # the most, times the spread of N independent sites, at which sampled weights stay tame
_NUDGE = 1e-3  # of a reading, to find how a formula depends on it; four such points give about 12 digits


@dataclass(frozen=True)
class _Difference:
    """The gradient of one number in one reading: Σ weight·gradient over some sources, and a cruder such sum."""

    field: str
    sources: list[Source]
    weights: np.ndarray  # (2, sources)


def moves_energy(process: Process, knots: tuple[Knots, ...]) -> bool:
    varied = {some.curve.name or some.curve for some in knots}
    return any((curve.name or curve) in varied for term in process.model.energy for curve in term.strength.curves)


class ByKnots(Formula):
    method_limit = "the differences in the tilt"

    def __init__(
        self,
        inner: Formula,
        knots: tuple[Knots, ...],
        at: Sequence[float],
        process: Process,
        t: float,
        rough: bool,
        of_logarithm: bool = False,
    ) -> None:
        self._inner = inner
        self._knots = knots
        self._process = process
        self._time = t
        self._rough = rough
        self._divided = of_logarithm and not inner.logarithmic
        self.at = at
        self.growth = None if self._divided else inner.growth
        self._explicit = self._of_the_energy_itself()
        self._parts = [self._differences(source) for source in inner.sources]
        # A plain mean or cumulant is the very number that is differenced, so its value need not be known.
        self._direct = len(inner.sources) == 1 and self._parts[0][0].field != "log_sum" and not inner.logarithmic
        self._bases = [parts[0].sources[0] for parts in self._parts]
        if isinstance(inner, RelativeSpread):
            self._bases = list(inner.sources)
        differenced = (source for parts in self._parts for part in parts for source in part.sources)
        self.sources = tuple(
            dict.fromkeys(
                [*differenced, *self._bases, *self._explicit.values(), *(inner.sources if self._divided else ())]
            )
        )

    def __call__(self, readings: Sequence[Reading]) -> Value:
        found = dict(zip(self.sources, readings, strict=True))
        bases = [found[source] for source in self._bases]
        both, rounding = np.zeros((2, 1, len(self.at))), np.zeros((1, len(self.at)))
        for index, parts in enumerate(self._parts):
            for part in parts:
                factor = 1.0 if self._direct else self._partial(bases, index, part.field)
                both += factor * np.tensordot(part.weights, [found[source].gradient for source in part.sources], 1)
                errors = [found[source].gradient_error for source in part.sources]
                rounding += abs(factor) * np.tensordot(np.abs(part.weights[0]), errors, 1)
        for column, source in self._explicit.items():
            reading = found[source]
            both[:, :, column] += reading.mean
            rounding[:, column] += reading.log_error * (np.sqrt(np.abs(reading.variance)) + np.abs(reading.mean))
        value = bases[0].as_mean(both[0], rounding) if self._direct else self._inner(bases)
        raw = np.where(np.isnan(value.raw), np.nan, both[0])
        void = value.void | (np.isneginf(value.raw) & self._inner.logarithmic)  # 0 has no logarithm to differentiate
        gradient = Value(raw, rounding, np.abs(both[0] - both[1]), void, value.condition)
        return self._over_value(gradient, [found[s] for s in self._inner.sources]) if self._divided else gradient

    def _of_the_energy_itself(self) -> dict[int, Source]:
        """For a mean energy: by each value that changes the energy at the record time, the mean of that change."""
        source = self._inner.sources[0]
        if source.probe.of != ENERGY:
            return {}
        values = [(some.curve, float(way(self._time))) for some in self._knots for way in some.directions]
        found = {}
        for column, (curve, size) in enumerate(values):
            terms = tuple(
                replace(term, strength=Parameter.constant(size * drive.amplitude))
                for term in self._process.model.energy
                for drive in term.strength.drives
                if size and drive.curve == curve
            )
            if terms:
                found[column] = replace(source, probe=replace(source.probe, of=LocalSum(terms)))
        return found

    def _over_value(self, gradient: Value, readings: list[Reading]) -> Value:
        value = self._inner(readings)
        number, slope = self._inner.result(value.raw)
        raw = gradient.raw / number
        rounding = (gradient.rounding + np.abs(raw) * slope * value.rounding) / np.abs(number)
        method = (gradient.method + np.abs(raw) * slope * value.method) / np.abs(number)
        return replace(gradient, raw=raw, rounding=rounding, method=method)

    def _partial(self, readings: list[Reading], index: int, field: str) -> float:
        """The derivative of the inner formula's result by one number of one reading."""
        number = getattr(readings[index], field)
        nudge = _NUDGE * (1.0 if field == "log_sum" else abs(float(number[0])) or 1.0)
        raws = [
            self._inner([replace(r, **{field: x}) if i == index else r for i, r in enumerate(readings)]).raw
            for x in (number + nudge * step for step in range(-2, 3))
        ]
        slope = self._inner.result(raws[2])[1]
        return float(np.nan_to_num(np.tensordot(_central(1, 2, 2), raws, 1) / nudge * slope).item())

    def _differences(self, source: Source) -> list[_Difference]:
        tilt = replace(source.tilt, order=0, knots=self._knots)
        probe = replace(source.probe, moments=0, marginals=False)
        if probe.of == ENERGY and self._explicit:
            probe = replace(probe, of=self._process.model.held(self._time).energy)
        if isinstance(self._inner, RelativeSpread):
            return [self._stencil("mean", tilt, probe, None, 1), self._stencil("variance", tilt, probe, None, 2)]
        if isinstance(self._inner, StateCumulant):
            return [self._stencil("mean", tilt, probe, None, self._inner.order)]
        if source.tilt.order:
            return [self._stencil("cumulants", tilt, probe, tilt.quantity, source.tilt.order)]
        return [_Difference("log_sum", [Source(tilt, probe)], np.ones((2, 1)))]

    def _stencil(
        self, field: str, tilt: PathWeight, probe: Probe, quantity: PathQuantity | None, order: int
    ) -> _Difference:
        """A central difference for this derivative by −s, or by a if there is no quantity."""
        sites = 1 if self._process.lattice.infinite else self._process.lattice.size
        spacing = min(_SPACING * order, _SAMPLED_SPACING / np.sqrt(sites))
        h = 2.0 ** round(np.log2(spacing / (site_scale(self._process, quantity or probe.of, self._time) or 1.0)))
        least = (order + 1) // 2
        reach = least if self._rough else least + 2
        weights = np.array([_central(order, points, reach) for points in (reach, max(reach - 1, least))]) / h**order
        steps = np.arange(-reach, reach + 1)
        used = (steps != 0) | (order % 2 == 0)
        centre = PathWeight(quantity, tilt.s) if tilt.s else PathWeight()
        sources = [
            Source(replace(tilt, s=tilt.s - x), probe, centre)
            if quantity
            else Source(tilt, replace(probe, a=probe.a + x))
            for x in (h * steps[used]).tolist()
        ]
        return _Difference(field, sources, weights[:, used])


def _central(order: int, points: int, reach: int) -> np.ndarray:
    """The weights on −reach, …, reach of the derivative of this order at 0, using `points` on each side."""
    steps = np.arange(-points, points + 1.0)
    moments = np.eye(len(steps))[order] * np.prod(np.arange(1.0, order + 1))
    return np.pad(np.linalg.solve(np.vander(steps, increasing=True).T, moments), reach - points)
