"""Derivatives by any setting: all those of one observable from one solution, or else by differences.

The job's reader gives the process with a perturbation for each entry, which makes that entry a value of a drive. A
method that cannot take this problem, and has no sampling noise, solves for nearby values instead.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.errors.flags.gradients import NeedsDifferences
from hpcstoch.methods import differences
from hpcstoch.model.drive import Knots
from hpcstoch.model.perturbation import affine, idle_rule
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Count, Observable, Work
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rewriting import parts_of
from hpcstoch.model.rule import ENTROPY
from hpcstoch.observables import families, kinds
from hpcstoch.observables.kinds.drives import Gradient, Sensitivity, TimelessGradient, without_gradient
from hpcstoch.observables.observable import Kind, kind_of
from hpcstoch.planning.protocol import Answer, Rounds, together
from hpcstoch.planning.rows import Row

if TYPE_CHECKING:
    from hpcstoch.methods.method import Method

Asked = dict[str, Sensitivity]


@dataclass(frozen=True)
class _AtOnce:
    """The problem that gives several gradients of one observable."""

    asked: Asked
    problem: Problem
    sources: dict[str, list[tuple[str, int] | None]]  # of each one's rows: an observable and `at`; None for a 0


def asked_in(problem: Problem) -> bool:
    return bool(_by_observable(problem))


def check(problem: Problem, method: "Method") -> None:
    for asked in _by_observable(problem):
        for name, kind in _arranged(problem, asked, method)[1].items():
            differences.check(problem, name, kind, method)


def split_off(problem: Problem, method: "Method") -> tuple[Problem, list[Rounds[Answer]]]:
    """The observables that are left to solve, and the plans of the gradients.

    A sampler takes a long-time observable from the same paths as its gradients.
    """
    others = dict(problem.observables)
    plans = []
    for asked in _by_observable(problem):
        at_once, rest = _arranged(problem, asked, method)
        plans += [differences.plan(problem, name, kind, method) for name, kind in rest.items()]
        if at_once is not None:
            of = next(iter(asked.values())).of
            shared = [name for name, one in others.items() if one == of and of.timeless and method.samples]
            beside = {name: others.pop(name) for name in shared if at_once.problem.observables}
            plans.append(_solve(problem, at_once, beside, method))
    return replace(problem, observables=others), plans


def _by_observable(problem: Problem) -> list[Asked]:
    groups: dict[Kind, Asked] = defaultdict(dict)
    for name, kind in families.expanded(problem).observables.items():
        if isinstance(kind, Sensitivity):
            groups[kind.of][name] = kind
    return list(groups.values())


def _arranged(problem: Problem, asked: Asked, method: "Method") -> tuple[_AtOnce | None, Asked]:
    """The gradients that the method takes at once, and the rest."""
    try:
        return _at_once(problem, asked, method), {}
    except InputError:
        if method.samples and len(asked) == 1:
            raise
    taken = {}
    for name, kind in asked.items() if len(asked) > 1 else ():
        if _arranged(problem, {name: kind}, method)[0] is not None:
            taken[name] = kind
    if not taken:
        return None, asked
    try:
        return _at_once(problem, taken, method), {name: kind for name, kind in asked.items() if name not in taken}
    except InputError:
        if method.samples:
            raise
        return None, asked


def _at_once(problem: Problem, asked: Asked, method: "Method") -> _AtOnce:
    """Raises the method's refusal."""
    first, some = next(iter(asked.items()))
    key = f"observables.{first}"
    perturbed = some.by.reader.perturbed([kind.by for kind in asked.values()], some.needs_start)
    if perturbed is None:
        raise InputError(f"{key}.by", f"{method.name} cannot give derivatives by {some.by.key} here")
    process = differences.with_free_drives(perturbed.process, problem)
    of = some.of
    if any(map(_is_read_by_the_model, parts_of(of))):
        of = kind_of(some.by.reader.observable(process))
    groups: dict[bool, tuple[str, list[Knots]]] = {}  # with and without `elastic`, each under its first member's name
    sources: dict[str, list[tuple[str, int] | None]] = {name: [] for name in asked}
    for (name, kind), by_entry in zip(asked.items(), perturbed.knots, strict=True):
        for knots, value in zip(by_entry, kind.by.values, strict=True):
            if knots is None or (kind.elastic and not value):
                sources[name].append(None)
                continue
            carrier, group = groups.setdefault(kind.elastic, (families.in_users_names(name) + " " * kind.elastic, []))
            sources[name].append((carrier, len(group)))
            group.append(replace(knots, directions=(affine(knots.directions[0], value),)) if kind.elastic else knots)
    time = problem.times[-1]
    gradients: dict[str, Observable] = {}
    for elastic, (carrier, group) in groups.items():
        if of.timeless:
            gradients[carrier] = TimelessGradient(of, tuple(group), elastic)
        elif cause := without_gradient(of, tuple(group), process, time):
            raise InputError(key, f"{method.name} cannot give this gradient: {cause}")
        elif not method.samples and _may_rise_from_zero(of, group, process):
            raise InputError(key, f"{method.name} cannot give this gradient at once where a rate is 0")
        else:
            gradients[carrier] = Gradient(of, tuple(group), tuple(range(len(group))), time, of_logarithm=elastic)
    inner = Problem(process, problem.times[-1:], gradients, problem.seed)
    try:
        method.check(inner)
    except InputError as error:
        raise InputError(error.key.rstrip(), error.cause) from None
    return _AtOnce(asked, inner, sources)


def _may_rise_from_zero(of: Kind, knots: list[Knots], process: Process) -> bool:
    """A backward solution gives ∂ ln S, which says nothing of a probability S that is 0 only because a rate is."""
    formula = of.formula(process)
    assert formula is not None
    if formula.logarithmic or all(source.probe.moments or source.tilt.order for source in formula.sources):
        return False
    breaks = process.model.breaks()
    times = np.append((breaks[1:] + breaks[:-1]) / 2, breaks[-1])
    return idle_rule(process.model, knots, times) is not None


def _is_read_by_the_model(part: object) -> bool:
    """`exp_work` follows β, and the entropy is refused unless each jump keeps its way back."""
    if isinstance(part, Count):
        return part.name == ENTROPY
    return isinstance(part, kinds.Exponential) and isinstance(part.quantity, Work)


def _solve(problem: Problem, at_once: _AtOnce, beside: dict[str, Observable], method: "Method") -> Rounds[Answer]:
    inner = replace(at_once.problem, observables={**beside, **at_once.problem.observables})
    answer = yield from method.plan(inner)
    found = {(row.observable, row.at): row for row in answer.rows}
    rows = [row for row in answer.rows if row.observable in beside]
    again = []
    for name, kind in at_once.asked.items():
        time = None if kind.timeless else problem.times[-1]
        zero = Row.from_value(name, time, 0.0, 0.0)
        # A row that stands for all values, as where a network explodes, has no `at`.
        own = [zero if s is None else found.get(s) or found[s[0], None] for s in at_once.sources[name]]
        if not method.samples and any(isinstance(flag, NeedsDifferences) for row in own for flag in row.flags):
            again.append(differences.plan(problem, name, kind, method))
        else:
            rows += [replace(row, observable=name, at=at) for row, at in zip(own, kind.by.at, strict=True)]
    answers = yield from together(again)
    return Answer(rows + [row for some in answers for row in some.rows])
