"""The estimator of any formula. It knows no observable by name.

Each number that the formula reads has one feature, whose mean is that number's numerator. The formula gives the
value, and its derivatives by those numbers, which are found numerically, carry the errors through it.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import MAGNETIZATION, Count, Work
from hpcstoch.model.rule import HEAT
from hpcstoch.montecarlo.plain.estimator import Estimator, Linearised, Weight
from hpcstoch.montecarlo.plain.gradients import ByValues
from hpcstoch.montecarlo.plain.limits import Variable, one_configuration
from hpcstoch.montecarlo.plain.moments import PLAIN, Moments
from hpcstoch.montecarlo.plain.sample import Sample
from hpcstoch.montecarlo.plain.sums import PathSums, named_sites
from hpcstoch.observables.evolution import EACH_SITE, Probe
from hpcstoch.observables.formula import Formula, Reading, Source
from hpcstoch.operators.path_weight import PathWeight

_NUDGE = 1e-4  # of a number's size: the derivative's curvature and its rounding are then both below 1e-8 or so
_UNSEEN = 1e-100  # stands for a sum that no path has added to, so that it has a logarithm
_ALL = Source(PathWeight(), Probe())

Numbers = Mapping[tuple[Source, str], np.ndarray]  # by source and by field of `Reading`


def evaluated(formula: Formula, times: int, numbers: Numbers) -> np.ndarray:
    """The formula's value, (times, columns). A number that is not given is 0."""
    readings = []
    for source in formula.sources:
        values = sum(len(some.directions) for some in source.tilt.knots)
        widths = dict.fromkeys(("cumulants", "cumulant_error"), (source.tilt.order,))
        widths |= dict.fromkeys(("gradient", "gradient_error"), (values,))
        zeros = {field.name: np.zeros((times, *widths.get(field.name, ()))) for field in fields(Reading)}
        readings.append(Reading(**{name: numbers.get((source, name), zero) for name, zero in zeros.items()}))
    with np.errstate(all="ignore"):
        return formula(readings).raw


def marginal_shapes(process: Process) -> dict[str, tuple[int, ...]]:
    d = process.model.d
    return {"sites": (process.lattice.size, d), "edges": (process.lattice.count(2), d, d)}


def trial_numbers(formula: Formula, process: Process, times: int) -> dict[tuple[Source, str], np.ndarray]:
    """Arbitrary readings, with which to find out what a formula depends on, and how."""
    draw, numbers = np.random.default_rng(0).uniform, {}
    for source in formula.sources:
        numbers[source, "log_sum"] = np.log(draw(0.5, 0.9, times) / (1 + len(source.probe.pins)) ** 2)
        numbers |= {(source, name): draw(1, 2, times) for name in ("mean", "variance") if source.probe.moments}
        for name, shape in marginal_shapes(process).items() if source.probe.marginals else ():
            numbers[source, name] = np.broadcast_to(draw(0.1, 0.2, shape), (times, *shape))
    return numbers


def reads(formula: Formula, times: int, trial: Numbers, source: Source, name: str) -> bool:
    """Whether the formula's value depends on this field of this source's reading."""
    changed = evaluated(formula, times, {**trial, (source, name): 1.1 * trial[source, name]})
    return not np.array_equal(changed, evaluated(formula, times, trial), equal_nan=True)


@lru_cache(maxsize=256)  # each batch of paths asks again
def weight_of(source: Source) -> Source:
    """The source stripped of all but what weights a path."""
    tilt = replace(source.tilt, quantity=source.tilt.quantity if source.tilt.s else None, order=0, knots=())
    return Source(tilt, Probe(source.probe.a, source.probe.pins))


class _Part(NamedTuple):
    """Consecutive features: a source's weight times each of `size` numbers of the path."""

    source: Source
    name: str  # "moments", "score", or a field of `Reading`
    size: int = 1


class OfFormula(Estimator):
    def __init__(self, formula: Formula, process: Process, times: tuple[float, ...]) -> None:
        self._formula, self._process, self._times, self.logarithmic = formula, process, times, formula.logarithmic
        self.result = formula.result  # type: ignore[method-assign, assignment]
        sources = list(dict.fromkeys(formula.sources))
        marginals = any(source.probe.marginals for source in sources)
        self._sums = PathSums(process, times, sources, averaged=not marginals)
        self.wanted = replace(self._sums.wanted, states=self._sums.wanted.states or marginals)
        knots = dict.fromkeys(source.tilt.knots for source in sources if source.tilt.knots)
        self._by_values = {some: ByValues(process, times, some, self._sums) for some in knots}
        if formula.at[0] is not None:
            self.cell_of, self.at = np.arange(len(formula.at)), np.array([formula.at])

        # The order of the features is part of the stored format.
        weights = list(dict.fromkeys(map(weight_of, sources)))
        tilted = sorted((w for w in weights if w.tilt.s or w.probe.a), key=lambda w: abs(w.tilt.s) + abs(w.probe.a))
        plain = sorted((w for w in weights if w not in (*tilted, _ALL)), key=lambda w: self._is_condition(w, weights))
        parts = [_Part(weight, "log_sum") for weight in tilted] + list(self._numerators(sources))
        self._parts = parts + [_Part(weight, "log_sum") for weight in plain] or [_Part(_ALL, "log_sum")]
        counts = [part.size for part in self._parts]
        self._first = dict(zip(self._parts, np.cumsum(counts) - counts, strict=True))
        carriers = [tilted.index(w) if (w := weight_of(part.source)) in tilted else PLAIN for part in self._parts]
        self.carriers, self.weights = np.repeat(carriers, counts), tuple(map(self._limits, tilted))
        self.conditional = bool(plain) and self._is_condition(plain[-1], weights)

    def centres(self, trial: Sample) -> np.ndarray:
        centred = [part.source.tilt.quantity for part in self._parts if self._is_centred(part)]
        return np.array([self._sums.value(quantity, trial)[0] for quantity in centred])

    def read(self, sample: Sample, centres: np.ndarray) -> list[np.ndarray]:
        sums, features, remaining = self._sums, [], iter(centres)
        scores = {knots: by_values.score(sample) for knots, by_values in self._by_values.items()}
        for part in self._parts:
            (source, name, count), tilt = part, part.source.tilt
            tilted, share = bool(tilt.s or source.probe.a), sums.share(source, sample)
            if name == "log_sum":
                features.append(sums.exponent(source, sample) + np.log(share) if tilted else share)
                continue
            if name in ("moments", "cumulants"):
                quantity = tilt.quantity if name == "cumulants" else None
                x = sums.energy(sample) if name == "moments" and source.probe.energy else sums.value(quantity, sample)
                x = x - next(remaining) if self._is_centred(part) else x
                numbers = [x**power for power in range(1, count + 1)]
            elif name in ("score", "gradient"):
                numbers = [scores[tilt.knots]]
                if tilt.s and tilt.quantity:
                    numbers[0] = numbers[0] - tilt.s.real * self._by_values[tilt.knots].explicit(sample, tilt.quantity)
            else:
                shape = marginal_shapes(self._process)[name][1:]
                tables = np.eye(math.prod(shape)).reshape(-1, *shape)
                found = np.stack([sums.at_places(name, _ALL, sample, table) for table in tables], axis=3)
                numbers = list(np.moveaxis(found.reshape(*found.shape[:2], -1, 1), 2, 0))
            features += numbers if tilted or weight_of(source) == _ALL else [share * x for x in numbers]
        return features

    def linearised(self, moments: Moments, centres: np.ndarray) -> Linearised:
        mean, shift, size = moments.mean, np.where(np.isneginf(moments.shift), 0, moments.shift), len(moments.mean)
        present = moments.effective_paths(-1) if self.conditional else moments.count
        bessel = np.where(present > 1, present / (present - 1), 1)
        value = self._value(self._numbers(mean, shift, centres, bessel))
        is_sum = np.repeat([part.name == "log_sum" for part in self._parts], [part.size for part in self._parts])
        mean = np.where(is_sum[:, None, None], np.maximum(mean, _UNSEEN), mean)
        numbers, units = self._numbers(mean, shift, centres, bessel), np.eye(size)[:, :, None, None]

        # The numbers are analytic in the means, so a tiny imaginary step gives their derivatives to rounding.
        steps = 1e-20 * np.where(mean == 0, _UNSEEN, np.abs(mean))
        jacobian = np.array([self._numbers(mean + 1j * u * steps, shift, centres, bessel).imag for u in units])
        jacobian /= steps[:, None]  # mean, number, time, cell
        scatter = np.einsum("fntc,fgtc,gntc->ntc", jacobian, moments.scatter, jacobian, optimize=size > 8)
        sizes = np.abs(numbers) + np.sqrt(np.abs(scatter)) / moments.count
        nudges = _NUDGE * np.where(is_sum[:, None, None] | (sizes == 0), 1, sizes)
        slopes = np.array([self._value(numbers + u * nudges) - self._value(numbers - u * nudges) for u in units])
        slopes /= 2 * nudges

        one_jump, certain = np.zeros_like(value), np.ones(value.shape, bool)
        for part, first in self._first.items():
            weight = self._first.get(_Part(weight_of(part.source), "log_sum"))
            share = mean[weight] if weight is not None and self.carriers[weight] == PLAIN else 1.0
            share = mean[-1] if self.conditional and self.carriers[first] != PLAIN else share
            step, fixed = self._one_jump(part)
            for power, slope in enumerate(np.abs(slopes[first : first + part.size]) / share, 1):
                one_jump = np.fmax(one_jump, slope * step ** (power if part.name in ("moments", "cumulants") else 1))
                certain &= fixed | (slope < math.sqrt(_UNSEEN))
        return Linearised(value, np.einsum("fntc,ntc->ftc", jacobian, slopes), one_jump, certain)

    def _numerators(self, sources: list[Source]) -> Iterator[_Part]:
        formula, times = self._formula, len(self._times)
        trial = trial_numbers(formula, self._process, times)
        for source in sources:
            if source.probe.moments:
                yield _Part(source, "moments", 1 + reads(formula, times, trial, source, "variance"))
            if source.tilt.order:
                yield _Part(source, "cumulants", source.tilt.order)
            for name, shape in marginal_shapes(self._process).items() if source.probe.marginals else ():
                if reads(formula, times, trial, source, name):
                    yield _Part(source, name, math.prod(shape))
            if source.tilt.knots:
                yield _Part(source, "gradient")
        for knots in self._by_values:
            yield _Part(Source(PathWeight(knots=knots), Probe()), "score")

    def _numbers(self, mean: np.ndarray, shift: np.ndarray, centres: np.ndarray, bessel: np.ndarray) -> np.ndarray:
        """What the formula reads, one number in the place of each feature."""
        numbers, remaining = np.empty_like(mean), iter(centres)
        for part, first in self._first.items():
            own, weight = slice(first, first + part.size), self._first.get(_Part(weight_of(part.source), "log_sum"))
            if part.name == "log_sum":
                numbers[first] = np.log(mean[first]) + shift[first]
                continue
            numbers[own] = mean[own] if weight is None else mean[own] / np.where(mean[weight] == 0, 1, mean[weight])
            if part.name in ("moments", "cumulants"):
                raw, found = numbers[own].copy(), numbers[own]
                for n in range(1, part.size):  # κ_{n+1} = m_{n+1} − Σ_k C(n, k)·κ_{k+1}·m_{n−k}
                    found[n] -= sum(math.comb(n, k) * found[k] * raw[n - k - 1] for k in range(n))
                found[0] += next(remaining) if self._is_centred(part) else 0.0
                found[1:2] = np.where(found[1:2].real < 0, 0, found[1:2] * bessel)
            elif part.name == "gradient":  # the plain mean of the score is the baseline
                numbers[first] -= mean[
                    self._first[_Part(Source(PathWeight(knots=part.source.tilt.knots), Probe()), "score")]
                ]
        return numbers

    def _value(self, numbers: np.ndarray) -> np.ndarray:
        """Only a gradient differs from cell to cell."""
        given, times = {}, len(self._times)
        for source in self._formula.sources:
            if (weight := self._first.get(_Part(weight_of(source), "log_sum"))) is not None:
                given[source, "log_sum"] = numbers[weight, :, 0]
            for name, shape in marginal_shapes(self._process).items() if source.probe.marginals else ():
                given[source, name] = np.broadcast_to(0.0, (times, *shape))
        for (source, name, count), first in self._first.items():
            own = numbers[first : first + count, :, 0]
            if name == "moments":
                given |= {(source, field): x for field, x in zip(("mean", "variance"), own, strict=False)}
            elif name != "log_sum":
                shape = marginal_shapes(self._process).get(name, (count,))
                given[source, name] = numbers[first] if name in ("gradient", "score") else own.T.reshape(times, *shape)
        return evaluated(self._formula, times, given)

    @staticmethod
    def _is_centred(part: _Part) -> bool:
        return part.name == "cumulants" and (part.size > 2 or part.source.tilt.s != 0)

    @staticmethod
    def _is_condition(weight: Source, weights: list[Source]) -> bool:
        """Whether the weight is that of a state that is given: the only one, or part of another."""
        pins, others = set(weight.probe.pins), [other for other in weights if other != weight]
        fixed = bool(pins) and weight.tilt == PathWeight() and EACH_SITE not in named_sites(weight)
        return fixed and (not others or any(pins <= set(other.probe.pins) for other in others))

    def _exponents(self, source: Source) -> list[tuple[float, Variable]]:
        """Each s and X of a weight Π e^{−sX}."""
        pairs = (source.tilt.s.real, source.tilt.quantity), (-source.probe.a.real, None)
        return [(s, Variable(self._process, self._times, quantity or MAGNETIZATION)) for s, quantity in pairs if s]

    def _limits(self, weight: Source) -> Weight:
        """A gradient's weights are differenced, so that the luck of one is no guide to the error."""
        pairs = self._exponents(weight)
        ceiling = sum((-s * x.bounds()[0 if s > 0 else 1] for s, x in pairs), np.zeros(1))
        return Weight(ceiling, 0.0 if self.wanted.scored else sum(x.log_step(s) for s, x in pairs))

    def _one_jump(self, part: _Part) -> tuple[float, np.ndarray]:
        """About the most that one jump changes a path's number, and where it cannot vary at all."""
        (source, name, _), process, tilt = part, self._process, part.source.tilt
        alike = one_configuration(process, self._times)
        if name == "log_sum":
            pairs, pins = self._exponents(source), source.probe.pins
            fixed = np.logical_and.reduce([alike | (tilt.until is None), *(x.certain() for _, x in pairs)])
            clash = len({pin.site for pin in pins}) < len(pins)
            step = -math.expm1(-sum(abs(s) * x.step() for s, x in pairs)) if pairs else 1.0
            return step, fixed & (alike | (not named_sites(source))) | clash
        if name in ("gradient", "score"):
            moved = [d for some in tilt.knots for d in some.directions]
            idle = [[not d.extremes()[: 2 * np.searchsorted(d.times, t) + 1].any() for d in moved] for t in self._times]
            felt = np.transpose([d(self._times) != 0 for d in moved]) & isinstance(tilt.quantity, Work)
            return 0.0, np.array(idle) & ~felt
        if name in ("sites", "edges"):
            return 1.0, alike
        if name == "moments" and source.probe.energy:
            return Variable(process, self._times, Count(HEAT)).step(), alike
        variable = Variable(process, self._times, (name == "cumulants" and tilt.quantity) or MAGNETIZATION)
        return variable.step(), variable.certain()
