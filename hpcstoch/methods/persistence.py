"""The number of persistent sites, for methods that follow only the present configuration."""

from dataclasses import replace

from hpcstoch.model.memory import with_memory
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Product
from hpcstoch.model.quantities import Count, LargestCluster, Persistent, SiteChanges
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rewriting import parts_of
from hpcstoch.model.rule import ENTROPY
from hpcstoch.observables import kinds

_WIDEST = 8  # sites of a rule, each of which doubles the number of its twins
_NAMING_STATES = (
    kinds.Probability,
    kinds.Profile,
    kinds.Autocorrelation,
    kinds.Correlation,
    LargestCluster,
    SiteChanges,
)


def split_off_persistent(problem: Problem, method: str) -> list[Problem]:
    """The other observables, and then those of that number, on a process with a memory."""
    asked = problem.observables
    remembering = {name: one for name, one in asked.items() if Persistent() in parts_of(one)}
    if not remembering:
        return [problem]
    for name, observable in remembering.items():
        if cause := _obstacle(problem, list(parts_of(observable))):
            raise InputError(f"observables.{name}", f"{method} cannot follow the persistent sites {cause}")
    others = replace(problem, observables={name: one for name, one in asked.items() if name not in remembering})
    return [others, with_memory(replace(problem, observables=remembering))]


def _obstacle(problem: Problem, parts: list[object]) -> str:
    start, model = problem.process.start, problem.process.model
    if model.unbounded:
        return 'of reactions; for their mean share, use kind = "persistence"'
    if not isinstance(start, Product) or start.numbers is not None:
        return 'unless they start independent, or fixed; for their mean share, use kind = "persistence"'
    if max((rule.places.width for rule in model.rules), default=1) > _WIDEST:
        return f"under a rule of more than {_WIDEST} sites"
    if any(isinstance(part, _NAMING_STATES) or (isinstance(part, Count) and part.name == ENTROPY) for part in parts):
        return "together with the rest of this observable"
    return ""
