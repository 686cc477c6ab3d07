"""A number or a list of the model, as the job writes it, for derivatives to be taken by."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from hpcstoch.model.drive import Knots
from hpcstoch.model.identity import Content
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Observable


@dataclass(frozen=True)
class Perturbed:
    """The same process, with a perturbation for each entry of some settings; None for an entry that feeds nothing."""

    process: Process
    knots: tuple[tuple[Knots | None, ...], ...]  # by setting and entry, each with one direction


class Reader(Protocol):
    """Reads the job again. Only it knows all that a setting feeds."""

    def moved(self, setting: "Setting", entry: int, value: float) -> Process:
        """Raises an `InputError` if the entry may not have this value."""

    def perturbed(self, settings: Sequence["Setting"], with_start: bool) -> Perturbed | None:
        """None if perturbations cannot express one of them. Without `with_start`, independent sites stay fixed."""

    def observable(self, process: Process) -> Observable:
        """The one that is differentiated, as the job means it for that process: `exp_work` follows β."""


@dataclass(frozen=True, eq=False)
class Setting(Content):
    route: tuple[str, ...]  # to the number, or to the whole list
    entries: tuple[int, ...]  # those that are meant, counted through all the rows of a table
    values: tuple[float, ...]  # of each of them
    at: tuple[float | None, ...]  # of each one's row
    reader: Reader = field(compare=False, repr=False)

    @property
    def key(self) -> str:
        return ".".join(self.route)
