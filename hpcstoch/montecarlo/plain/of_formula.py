"""The estimator of any formula. It knows no observable by name.

Each number that the formula reads has one feature, whose mean is that number's numerator. The formula gives the
value, and its derivatives by those numbers, which are found numerically, carry the errors through it.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Pin, Quantity, SiteChanges, Work
from hpcstoch.montecarlo.plain.estimator import Estimator, Linearised, Weight
from hpcstoch.montecarlo.plain.gradients import ByValues
from hpcstoch.montecarlo.plain.limits import Variable, one_configuration, starts_within
from hpcstoch.montecarlo.plain.moments import PLAIN, Moments
from hpcstoch.montecarlo.plain.sample import Followed, Sample
from hpcstoch.montecarlo.plain.sums import PathSums, exponents, factors_of, foreseen, is_observed
from hpcstoch.observables.evolution import EACH_SITE, Probe
from hpcstoch.observables.formula import EVERYTHING, Formula, Reading, Source
from hpcstoch.operators.path_weight import PathWeight

_NUDGE = 1e-4  # of a number's size: the derivative's curvature and its rounding are then both below 1e-8 or so
_UNSEEN = 1e-100  # stands for a sum that no path has added to, so that it has a logarithm
_POWERS = ("moments", "cumulants")  # the parts that are powers of a quantity: the probe's, and the tilt's

Numbers = Mapping[tuple[Source, str], np.ndarray]  # by source and by field of `Reading`


def _evaluated(formula: Formula, times: int, numbers: Numbers) -> np.ndarray:
    """The formula's value, (times, columns). A number that is not given is 0."""
    readings = []
    for source in formula.sources:
        values = sum(len(some.directions) for some in source.tilt.knots)
        widths = dict.fromkeys(("cumulants", "cumulant_error"), (source.tilt.order,))
        widths |= dict.fromkeys(("gradient", "gradient_error"), (values,)) | {"higher": (2,)}
        zeros = {field.name: np.zeros((times, *widths.get(field.name, ()))) for field in fields(Reading)}
        readings.append(Reading(**{name: numbers.get((source, name), zero) for name, zero in zeros.items()}))
    with np.errstate(all="ignore"):
        return formula(readings).raw


def _marginal_shapes(process: Process) -> dict[str, tuple[int, ...]]:
    d = process.model.d
    return {"sites": (process.lattice.size, d), "edges": (process.lattice.count(2), d, d)}


def _moment_fields(cumulants: np.ndarray) -> dict[str, np.ndarray]:
    """The fields of a reading, from up to four cumulants along the first axis."""
    padded = np.pad(cumulants, ((0, 4 - len(cumulants)), (0, 0)))
    return {"mean": padded[0], "variance": padded[1], "higher": padded[2:].T}


class _Trial:
    """Arbitrary readings, with which to find out what a formula depends on."""

    def __init__(self, formula: Formula, process: Process, times: int) -> None:
        self._formula = formula
        self._times = times
        self._numbers: dict[tuple[Source, str], np.ndarray] = {}
        draw = np.random.default_rng(0).uniform
        for source in formula.sources:
            self._numbers[source, "log_sum"] = np.log(draw(0.5, 0.9, times) / (1 + len(source.probe.pins)) ** 2)
            self._numbers |= {(source, name): x for name, x in _moment_fields(draw(1, 2, (4, times))).items()}
            for name, shape in _marginal_shapes(process).items() if source.probe.marginals else ():
                self._numbers[source, name] = np.broadcast_to(draw(0.1, 0.2, shape), (times, *shape))

    def reads(self, source: Source, name: str, factors: float | list[float] = 1.1) -> bool:
        """Whether the formula's value changes if this field of this source's reading is multiplied by the factors."""
        changed = {**self._numbers, (source, name): self._numbers[source, name] * factors}
        both = [_evaluated(self._formula, self._times, numbers) for numbers in (changed, self._numbers)]
        return not np.array_equal(both[0], both[1], equal_nan=True)

    def highest_moment(self, source: Source) -> int:
        read = [
            True,
            self.reads(source, "variance"),
            *(self.reads(source, "higher", x) for x in ([2.0, 1.0], [1.0, 2.0])),
        ]
        return 1 + int(np.flatnonzero(read)[-1])


@lru_cache(maxsize=256)  # each batch of paths asks again
def _weight_of(source: Source) -> Source:
    """The source stripped of all but what weights a path."""
    tilt = replace(source.tilt, quantity=source.tilt.quantity if source.tilt.s else None, order=0, knots=())
    probe = source.probe
    return Source(
        tilt, replace(probe, moments=0, marginals=False) if probe.a else Probe(pins=probe.pins, factors=probe.factors)
    )


def _is_exponential(source: Source) -> bool:
    """Whether its weights can span many decades, and so are kept as logarithms."""
    return bool(exponents(source)) or is_observed(source)


class _Part(NamedTuple):
    """Consecutive features: a source's weight times each of `size` numbers of the path."""

    source: Source
    name: str  # "moments", "score", or a field of `Reading`
    size: int = 1

    @property
    def quantity(self) -> Quantity:
        """Of which it holds the powers."""
        quantity = self.source.probe.of if self.name == "moments" else self.source.tilt.quantity
        assert quantity is not None
        return quantity


class OfFormula(Estimator):
    def __init__(self, formula: Formula, process: Process, times: tuple[float, ...]) -> None:
        self._formula = formula
        self._process = process
        self._times = times
        self.logarithmic = formula.logarithmic
        sources = list(dict.fromkeys(formula.sources))
        marginals = any(source.probe.marginals for source in sources)
        self._sums = PathSums(process, times, sources, averaged=not marginals)
        self.wanted = self._sums.wanted | Followed(states=marginals)
        self.observed = any(map(is_observed, sources))
        knots = dict.fromkeys(source.tilt.knots for source in sources if source.tilt.knots)
        self._by_values = {some: ByValues(process, times, some, foreseen(sources)) for some in knots}
        if formula.at[0] is not None:
            self.cell_of = np.arange(len(formula.at))
            self.at = np.array([formula.at])

        weights = list(dict.fromkeys(map(_weight_of, sources)))
        self._exponential = sorted(filter(_is_exponential, weights), key=lambda w: abs(w.tilt.s) + abs(w.probe.a))
        plain = [weight for weight in weights if weight not in (*self._exponential, EVERYTHING)]
        plain.sort(key=lambda weight: _is_condition(weight, weights))
        parts = [_Part(weight, "log_sum") for weight in self._exponential] + list(self._numerators(sources))
        self._parts = parts + [_Part(weight, "log_sum") for weight in plain] or [_Part(EVERYTHING, "log_sum")]
        counts = [part.size for part in self._parts]
        self._first = dict(zip(self._parts, np.cumsum(counts) - counts, strict=True))
        carrier = {weight: index for index, weight in enumerate(self._exponential)}
        self.carriers = np.repeat([carrier.get(_weight_of(part.source), PLAIN) for part in self._parts], counts)
        self.conditional = bool(plain) and _is_condition(plain[-1], weights)

    @cached_property
    def weights(self) -> tuple[Weight, ...]:  # type: ignore[override]
        """A gradient's weights are differenced, so that the luck of one is no guide to the error."""
        limits = []
        for weight in self._exponential:
            pairs = self._exponents(weight)
            ceiling = sum((-s * x.bounds()[0 if s > 0 else 1] for s, x in pairs), self._sums.log_peak(weight))
            limits.append(Weight(ceiling, 0.0 if self.wanted.scored else sum(x.log_step(s) for s, x in pairs)))
        return tuple(limits)

    def result(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        return self._formula.result(value)

    def centres(self, trial: Sample) -> np.ndarray:
        return np.array([self._sums.value(part.quantity, trial)[0] for part in self._parts if _is_centred(part)])

    def read(self, sample: Sample, centres: np.ndarray) -> list[np.ndarray]:
        sums = self._sums
        remaining = iter(centres)
        scores = {knots: by_values.score(sample) for knots, by_values in self._by_values.items()}
        features = []
        for part in self._parts:
            source = part.source
            tilt = source.tilt
            if part.name == "log_sum":
                share = sums.share(source, sample)
                features.append(sums.exponent(source, sample) + np.log(share) if _is_exponential(source) else share)
                continue
            if part.name in _POWERS:
                x = sums.value(part.quantity, sample)
                x = x - next(remaining) if _is_centred(part) else x
                numbers = [x**power for power in range(1, part.size + 1)]
            elif part.name in ("score", "gradient"):
                numbers = [scores[tilt.knots]]
                if tilt.s and tilt.quantity:
                    numbers[0] = numbers[0] - tilt.s.real * self._by_values[tilt.knots].explicit(sample, tilt.quantity)
            else:
                numbers = self._indicators(part.name, sums.states(sample))
            if not _is_exponential(source) and _weight_of(source) != EVERYTHING:
                share = sums.share(source, sample)
                numbers = [share * x for x in numbers]
            features += numbers
        return features

    def linearised(self, moments: Moments, centres: np.ndarray) -> Linearised:
        shift = np.where(np.isneginf(moments.shift), 0, moments.shift)
        present = moments.effective_paths(-1) if self.conditional else moments.count
        bessel = np.where(present > 1, present / (present - 1), 1)
        value = self._value(self._numbers(moments.mean, shift, centres, bessel))
        is_sum = np.repeat([part.name == "log_sum" for part in self._parts], [part.size for part in self._parts])
        mean = np.where(is_sum[:, None, None], np.maximum(moments.mean, _UNSEEN), moments.mean)
        numbers = self._numbers(mean, shift, centres, bessel)
        units = np.eye(len(mean))[:, :, None, None]

        # The numbers are analytic in the means, so a tiny imaginary step gives their derivatives to rounding.
        steps = 1e-20 * np.where(mean == 0, _UNSEEN, np.abs(mean))
        jacobian = np.array([self._numbers(mean + 1j * u * steps, shift, centres, bessel).imag for u in units])
        jacobian /= steps[:, None]  # mean, number, time, cell
        scatter = np.einsum("fntc,fgtc,gntc->ntc", jacobian, moments.scatter, jacobian, optimize=len(mean) > 8)
        sizes = np.abs(numbers) + np.sqrt(np.abs(scatter)) / moments.count
        nudges = _NUDGE * np.where(is_sum[:, None, None] | (sizes == 0), 1, sizes)
        slopes = np.array([self._value(numbers + u * nudges) - self._value(numbers - u * nudges) for u in units])
        slopes /= 2 * nudges

        one_jump = np.zeros_like(value)
        certain = np.ones(value.shape, bool)
        for part, first in self._first.items():
            weight = self._weight_feature(part.source)
            share = mean[weight] if weight is not None and self.carriers[weight] == PLAIN else 1.0
            share = mean[-1] if self.conditional and self.carriers[first] != PLAIN else share
            step, fixed = self._one_jump(part)
            for power, slope in enumerate(np.abs(slopes[first : first + part.size]) / share, 1):
                one_jump = np.fmax(one_jump, slope * step ** (power if part.name in _POWERS else 1))
                certain &= fixed | (slope < math.sqrt(_UNSEEN))
        return Linearised(value, np.einsum("fntc,ntc->ftc", jacobian, slopes), one_jump, certain)

    def _numerators(self, sources: list[Source]) -> Iterator[_Part]:
        trial = _Trial(self._formula, self._process, len(self._times))
        for source in sources:
            if source.probe.moments:
                yield _Part(source, "moments", trial.highest_moment(source))
            if source.tilt.order:
                yield _Part(source, "cumulants", source.tilt.order)
            for name, shape in _marginal_shapes(self._process).items() if source.probe.marginals else ():
                if trial.reads(source, name):
                    yield _Part(source, name, math.prod(shape))
            if source.tilt.knots:
                yield _Part(source, "gradient")
        for knots in self._by_values:
            yield _Part(Source(PathWeight(knots=knots), Probe()), "score")

    def _indicators(self, name: str, states: np.ndarray) -> list[np.ndarray]:
        """For each entry of the marginals of "sites" or of "edges", whether each path has it."""
        d = self._process.model.d
        index = states.astype(np.int64)
        if name == "edges":
            one, other = self._process.lattice.edges.T
            index = index[..., one] * d + index[..., other]
        entries = range(d if name == "sites" else d * d)
        return [index[..., [place]] == entry for place in range(index.shape[2]) for entry in entries]

    def _weight_feature(self, source: Source) -> int | None:
        return self._first.get(_Part(_weight_of(source), "log_sum"))

    def _numbers(self, mean: np.ndarray, shift: np.ndarray, centres: np.ndarray, bessel: np.ndarray) -> np.ndarray:
        """What the formula reads, one number in the place of each feature."""
        numbers = np.empty_like(mean)
        remaining = iter(centres)
        for part, first in self._first.items():
            if part.name == "log_sum":
                numbers[first] = np.log(mean[first]) + shift[first]
                continue
            own = slice(first, first + part.size)
            weight = self._weight_feature(part.source)
            numbers[own] = mean[own] if weight is None else mean[own] / np.where(mean[weight] == 0, 1, mean[weight])
            if part.name in _POWERS:
                numbers[own] = cumulants_of(numbers[own])
                numbers[first] += next(remaining) if _is_centred(part) else 0.0
                variance = numbers[own][1:2]
                variance[:] = np.where(variance.real < 0, 0, variance * bessel)
            elif part.name == "gradient":  # the plain mean of the score is the baseline
                baseline = _Part(Source(PathWeight(knots=part.source.tilt.knots), Probe()), "score")
                numbers[first] -= mean[self._first[baseline]]
        return numbers

    def _value(self, numbers: np.ndarray) -> np.ndarray:
        """Only a gradient differs from cell to cell."""
        times = len(self._times)
        shapes = _marginal_shapes(self._process)
        given = {}
        for source in self._formula.sources:
            if (weight := self._weight_feature(source)) is not None:
                given[source, "log_sum"] = numbers[weight, :, 0]
            for name, shape in shapes.items() if source.probe.marginals else ():
                given[source, name] = np.broadcast_to(0.0, (times, *shape))
        for (source, name, count), first in self._first.items():
            own = numbers[first : first + count, :, 0]
            if name == "moments":
                given |= {(source, field): x for field, x in _moment_fields(own).items()}
            elif name in ("gradient", "score"):
                given[source, name] = numbers[first]
            elif name != "log_sum":
                given[source, name] = own.T.reshape(times, *shapes.get(name, (count,)))
        return _evaluated(self._formula, times, given)

    def _exponents(self, source: Source) -> list[tuple[float, Variable]]:
        return [(s, Variable(self._process, self._times, quantity)) for s, quantity in exponents(source)]

    def _one_jump(self, part: _Part) -> tuple[float, np.ndarray]:
        """About the most that one jump changes a path's number, and where it cannot vary at all."""
        if part.name == "log_sum":
            pairs = self._exponents(part.source)
            step = -math.expm1(-sum(abs(s) * x.step() for s, x in pairs)) if pairs else 1.0
            return step, self._weight_is_certain(part.source)
        if part.name in ("gradient", "score"):
            tilt = part.source.tilt
            moved = [d for some in tilt.knots for d in some.directions]
            ends = self._by_values[tilt.knots].ends
            idle = [[not d.extremes()[: 2 * np.searchsorted(d.times, t) + 1].any() for d in moved] for t in ends]
            felt = np.transpose([d(self._times) != 0 for d in moved]) & isinstance(tilt.quantity, Work)
            return 0.0, np.array(idle) & ~felt
        if part.name in _POWERS:
            variable = Variable(self._process, self._times, part.quantity)
            return variable.step(), variable.certain()
        return 1.0, one_configuration(self._process, self._times)

    def _weight_is_certain(self, source: Source) -> np.ndarray:
        tilt = source.tilt
        times = np.array(self._times)[:, None]
        if source.probe.contradictory or starts_within(self._process, tilt.until):
            return np.ones(times.shape, bool)
        alike = one_configuration(self._process, self._times)
        certain = alike | (not source.probe.pins and not source.probe.factors)
        certain &= alike | (tilt.until is None) | (isinstance(tilt.until, SiteChanges) & (times == 0))
        for time, _ in tilt.inserted:
            certain &= ((times < time) & (not tilt.foresight)) | one_configuration(self._process, (time,))
        for _, variable in self._exponents(source):
            certain &= variable.certain()
        return certain


def cumulants_of(moments: np.ndarray) -> np.ndarray:
    """From the means of the powers from 1 on, along the first axis: κ_{n+1} = m_{n+1} − Σ_k C(n, k)·κ_{k+1}·m_{n−k}."""
    cumulants = moments.copy()
    for n in range(1, len(moments)):
        cumulants[n] -= sum(math.comb(n, k) * cumulants[k] * moments[n - k - 1] for k in range(n))
    return cumulants


def _is_centred(part: _Part) -> bool:
    return part.name in _POWERS and (part.size > 1 or _is_exponential(part.source))


def _is_condition(weight: Source, weights: list[Source]) -> bool:
    """Whether the weight is that of a state that is given: the only one, or part of another."""
    own = set(factors_of(weight))
    others = [other for other in weights if other != weight]
    anywhere = any(isinstance(factor, Pin) and factor.site == EACH_SITE for factor in own)
    fixed = bool(own) and weight.tilt == PathWeight() and not anywhere
    return fixed and (not others or any(own <= set(factors_of(other)) for other in others))
