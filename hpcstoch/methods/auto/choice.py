"""Which methods to try for an observable, by the kind of question that it asks."""

from enum import Enum

from hpcstoch.model.quantities import Observable, Observations, SiteChanges
from hpcstoch.model.rewriting import parts_of
from hpcstoch.observables import kinds
from hpcstoch.observables.families import ObservableFamily
from hpcstoch.observables.observable import kind_of


class Question(Enum):
    """What it is, and the methods for it in the order of their promise.

    Those that converge like a power of their work come after those that gain digits in proportion to it.
    """

    TYPICAL = "a property of typical paths", ("exact", "trg", "tebd", "dmrg", "kmc", "guided")
    WEIGHTED = "a sum that rare paths may dominate", ("exact", "trg", "tebd", "dmrg", "guided", "kmc")
    PASSAGE = "a first passage", ("exact", "tebd", "splitting", "guided", "kmc")

    def __init__(self, description: str, methods: tuple[str, ...]) -> None:
        self.description = description
        self.methods = methods


def question_of(observable: Observable) -> Question:
    """A derived observable asks what the one that it rests on does."""
    kind = kind_of(observable)
    if isinstance(kind, ObservableFamily):
        return max(map(question_of, kind.members), key=list(Question).index)
    if kind.rests_on:
        return question_of(kind.rests_on[0])
    passes = isinstance(kind, kinds.Survival) and not isinstance(kind.until, SiteChanges)
    if passes or isinstance(kind, kinds.PassageTime | kinds.HittingProbability):
        return Question.PASSAGE
    observed = any(isinstance(part, Observations) for part in parts_of(kind))
    if observed or isinstance(kind, kinds.Distribution) or getattr(kind, "s", 0) != 0:
        return Question.WEIGHTED
    return Question.TYPICAL
