"""The [model] table: one of the library's, reactions, or rules that the job spells out."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from hpcstoch.jobfile import limits, values
from hpcstoch.jobfile.parameters import Parameters
from hpcstoch.jobfile.reactions import read_reactions
from hpcstoch.jobfile.rules import read_rules
from hpcstoch.jobfile.table import REQUIRED, Table
from hpcstoch.model.drive import Parameter
from hpcstoch.model.lattice import Lattice, Places
from hpcstoch.model.library.registry import MODELS, Built
from hpcstoch.model.model import Bath
from hpcstoch.model.process import Gibbs
from hpcstoch.model.refusals import InputError

KINDS = (*MODELS, "rules", "reactions")
_COMMON = ("kind", "disorder_seed")


def read_model(table: Table, parameters: Parameters) -> Built:
    kind = table.kind("kind", KINDS)
    if kind == "rules":
        table.allow(*_COMMON, "beta", "temperature", "rate", "dynamics", "states", "values", "jumps", "energy")
        model = read_rules(table, parameters)
        return Built(model, Gibbs() if model.energy else None)
    if kind == "reactions":
        table.allow(*_COMMON, "species", "reactions", "hops")
        return Built(read_reactions(table, parameters))
    table.allow(*_COMMON, *MODELS[kind].keys)
    return MODELS[kind].read(_Keys(table, parameters))


@dataclass(frozen=True)
class _Keys:
    """The library's `ModelKeys`."""

    table: Table
    parameters: Parameters

    @property
    def lattice(self) -> Lattice:
        return self.parameters.lattice

    def refuse(self, name: str, cause: str) -> InputError:
        return InputError(self.table.key(name), cause)

    def given(self, name: str) -> Any:
        return self.table.given.get(name)

    def number(self, name: str, default: Any = REQUIRED, least: float = -math.inf) -> float:
        return self.table.get(name, values.number, least, default=default)

    def integer(self, name: str, default: Any = REQUIRED, least: int = 0, most: int = limits.LARGEST_INTEGER) -> int:
        return self.table.get(name, values.integer, least, most, default=default)

    def choice(self, name: str, options: Iterable[str]) -> str:
        options = list(options)
        return self.table.get(name, values.choice, options, default=options[0])

    def parameter(self, name: str, places: Places, default: Any = REQUIRED) -> Parameter:
        return self.parameters.read(self.table, name, places, default)

    def rate(self, name: str, places: Places, default: Any = REQUIRED, most: float = math.inf) -> Parameter:
        return self.parameters.rate(self.table, name, places, default, most)

    def beta(self) -> float | Bath:
        return self.parameters.beta(self.table)
