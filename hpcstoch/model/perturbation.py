"""Constants as drives, so that whatever differentiates by a drive differentiates by them.

A perturbation is a curve that is 0 at all times. Each parameter that a number feeds follows it, with the derivative by
that number as its amplitude. Raising the number by ε then adds ε·direction(t) to the curve, which `Knots` say. The two
have the same pieces and shape, so that solvers resolve the direction as they would a drive.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hpcstoch.model.drive import Curve, Drive, Knots, Parameter
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.model import Bath, Model
from hpcstoch.model.process import Gibbs, Process, Product
from hpcstoch.model.rule import Neighbours, Propensity, Rule

_MARK = "∂"  # begins a perturbation's name, and no setting's
_ALWAYS = Curve.table([0.0], [1.0], 0.0)


class NotExpressible(Exception):
    """No single perturbation gives the derivative by this number."""


def is_perturbation(curve: Curve) -> bool:
    return curve.name.startswith(_MARK)


def unperturbed(process: Process) -> Process:
    """The same process without its perturbations, and without the rules that only they give a rate."""
    model = process.model.mapped(plain)
    sized = zip(model.rules, process.model.rules, strict=True)
    rules = [rule for rule, was in sized if rule.rate == was.rate or _has_size(rule.rate)]
    rules = [rule if rule.force is None or _has_size(rule.force) else replace(rule, force=None) for rule in rules]
    beta = model.beta
    if isinstance(beta, Bath) and beta.parameter.uniform and not beta.parameter.drives and not model.freezes:
        beta = float(model.betas(0.0)[0])
    model = replace(model, rules=tuple(rules), beta=beta)
    return replace(process, model=model if model.curves else replace(model, period=None))


def plain(parameter: Parameter) -> Parameter:
    drives = [(drive.amplitude, drive.curve) for drive in parameter.drives if not is_perturbation(drive.curve)]
    return parameter if len(drives) == len(parameter.drives) else Parameter.of(parameter.base, drives)


def _has_size(parameter: Parameter) -> bool:
    return bool(parameter.base.any() or parameter.drives)


def total(*parts: tuple[float, Parameter]) -> Parameter:
    """Σ factor·parameter."""
    amplitudes: dict[Curve, np.ndarray] = {}
    for factor, parameter in parts:
        for drive in parameter.drives:
            amplitudes[drive.curve] = amplitudes.get(drive.curve, 0.0) + factor * drive.amplitude
    base = sum(factor * parameter.base for factor, parameter in parts)
    return Parameter.of(base, [(amplitude, curve) for curve, amplitude in amplitudes.items()])


def affine(curve: Curve, factor: float, plus: float = 0.0) -> Curve:
    """plus + factor·curve."""
    pieces = curve.pieces * [factor, factor, 1, 1] + [plus, 0, 0, 0]
    return Curve(curve.shape, curve.times, pieces, plus + factor * curve.initial, plus + factor * curve.final)


def shape_of(curve: Curve) -> Curve:
    """That of which each piece is a multiple plus a constant: t itself, or the sine or the tanh."""
    pieces = np.broadcast_to([0.0, 1.0, 1.0, 0.0], curve.pieces.shape).copy()
    if curve.shape != "linear":
        pieces[:, 2:] = curve.pieces[:, 2:]
    return Curve(curve.shape, curve.times, pieces, 0.0, 0.0, curve.digest)


@dataclass
class Perturbations:
    """Those of one model, by the names of their numbers."""

    knots: dict[str, Knots] = field(default_factory=dict)

    def along(self, name: str, slope: Parameter) -> Parameter:
        """What to add to a parameter whose derivative by this number is `slope`. That must be a profile × a course."""
        if not _has_size(slope):
            return slope
        profile, direction = _factorised(slope)
        zero = replace(affine(direction, 0.0), name=_MARK + name)
        if self.knots.setdefault(name, Knots(zero, (direction,))).directions != (direction,):
            raise NotExpressible
        return Parameter(np.zeros_like(profile), (Drive(profile, self.knots[name].curve),))

    def towards(self, model: Model, moved: Sequence[tuple[str, Model, float]]) -> Model:
        """For numbers that are no parameters. Each has its name, the model in which it is raised, and the step."""
        if any(structure(other) != structure(model) for _, other, _ in moved):
            raise NotExpressible
        rules: list[Rule] = []
        for index, rule in enumerate(model.rules):
            rules += self._pieces(rule, [(name, other.rules[index], step) for name, other, step in moved])
        terms = [
            Term((changed.table - term.table) / step, self.along(name, plain(term.strength)), term.places)
            for name, other, step in moved
            for term, changed in zip(model.energy, other.energy, strict=True)
            if (changed.table != term.table).any()
        ]
        return replace(model, rules=tuple(rules), energy=model.energy + LocalSum(tuple(terms)))

    def with_start(self, process: Process, slopes: dict[str, np.ndarray]) -> Process:
        """Independent sites whose probabilities have these derivatives, as a Gibbs start whose energy is idle."""
        start, model = process.start, process.model
        if not isinstance(start, Product) or model.energy or not start.probabilities.all():
            raise NotExpressible
        terms = []
        for state, probabilities in enumerate(start.probabilities.T):
            drives = [
                (-slope[:, state] / probabilities / self.knots[name].directions[0].initial, self.knots[name].curve)
                for name, slope in slopes.items()
            ]
            terms.append(Term.of(np.eye(model.d)[state], Parameter.of(-np.log(probabilities), drives)))
        return Process(process.lattice, replace(model, energy=LocalSum(tuple(terms))), Gibbs(1.0, start.numbers))

    def _pieces(self, rule: Rule, moved: Sequence[tuple[str, Rule, float]]) -> list[Rule]:
        """A rate is linear in each factor of a list, so a rule for each factor makes them all amplitudes."""
        rate = rule.rate
        lists: dict[int, dict[int, str]] = {}  # the names of the varied factors, by their list and their place in it
        thresholds: dict[int, str] = {}
        for name, other, step in moved:
            if other.rate != rule.rate:
                slope = Parameter.constant((other.rate.base - rule.rate.base) / step)
                rate = total((1, rate), (1, self.along(name, slope)))
            for which, (old, new) in enumerate(zip(_constraints(rule), _constraints(other), strict=True)):
                if old.factors != new.factors:
                    lists.setdefault(which, {})[int(np.argmax(np.not_equal(old.factors, new.factors)))] = name
                elif isinstance(old, Propensity) and isinstance(new, Propensity) and old.threshold != new.threshold:
                    thresholds[which - len(rule.neighbours)] = name
                elif old != new:
                    raise NotExpressible
        pieces = [replace(rule, rate=rate)]
        for which, names in lists.items():
            pieces = [piece for whole in pieces for piece in self._by_factor(whole, which, names)]
        for position, name in thresholds.items():
            pieces = [piece for whole in pieces for piece in self._by_threshold(whole, position, name)]
        return pieces

    def _by_threshold(self, rule: Rule, position: int, name: str) -> Iterator[Rule]:
        """Hill's factor is h² + h(1 − h), and its derivative by the threshold is a multiple of the second part."""
        hill = rule.propensities[position]
        slope = self.along(name, plain(rule.rate).scaled(-hill.power / hill.threshold))
        for power, rate in ((hill.power, rule.rate), (-hill.power, total((1, rule.rate), (1, slope)))):
            propensities = list(rule.propensities)
            propensities[position] = replace(hill, second_power=power)
            yield replace(rule, rate=rate, propensities=tuple(propensities))

    def _by_factor(self, rule: Rule, which: int, names: dict[int, str]) -> Iterator[Rule]:
        factors = _constraints(rule)[which].factors
        rest = tuple(0.0 if n in names else factor for n, factor in enumerate(factors))
        if any(rest):
            yield _with_factors(rule, which, rest)
        for n, name in names.items():
            rate = total((factors[n], rule.rate), (1, self.along(name, plain(rule.rate))))
            if _has_size(rate):
                yield replace(_with_factors(rule, which, tuple(np.eye(len(factors))[n].tolist())), rate=rate)


def structure(model: Model) -> list[object]:
    """What no small change of a number may alter."""
    return [(rule.places, rule.before, rule.after) for rule in model.rules] + [term.places for term in model.energy]


def _constraints(rule: Rule) -> tuple[Neighbours | Propensity, ...]:
    return (*rule.neighbours, *rule.propensities)


def _with_factors(rule: Rule, which: int, factors: tuple[float, ...]) -> Rule:
    first = len(rule.neighbours)
    neighbours = (replace(each, factors=factors) if n == which else each for n, each in enumerate(rule.neighbours))
    propensities = (
        replace(each, factors=factors) if n == which else each for n, each in enumerate(rule.propensities, first)
    )
    return replace(rule, neighbours=tuple(neighbours), propensities=tuple(propensities))


def _factorised(slope: Parameter) -> tuple[np.ndarray, Curve]:
    if not slope.drives:
        return slope.base, _ALWAYS
    drive, *others = slope.drives
    if others or drive.curve.name:  # a free drive changes as it is searched for
        raise NotExpressible
    greatest = np.abs(drive.amplitude).argmax()
    plus = float(slope.base[greatest] / drive.amplitude[greatest])
    if not np.allclose(slope.base, plus * drive.amplitude, rtol=1e-13, atol=0):
        raise NotExpressible
    return drive.amplitude, affine(drive.curve, 1.0, plus)


def idle_rule(model: Model, knots: Sequence[Knots], times: np.ndarray) -> Rule | None:
    """A rule whose rate the knots move where it is 0, at one of these times. They then bring about new jumps."""
    moved = {some.curve: np.any([way(times) != 0 for way in some.directions], axis=0) for some in knots}
    for rule in model.rules:
        rates = rule.rate(times)
        for drive in rule.rate.drives:
            if drive.curve in moved and (rates[moved[drive.curve]][:, drive.amplitude != 0] <= 0).any():
                return rule
    return None
