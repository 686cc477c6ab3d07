"""The generator, the distribution and the leading eigenvectors, as arrays over the configurations that are reached.

Configurations come in the order of their states, site 0 first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hpcstoch.errors.flags.exact import TooManyConfigurations, VectorsUncertain
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.exact.enumeration.readings import shares_of
from hpcstoch.exact.enumeration.weights import Weights
from hpcstoch.exact.long_time import ExactLongTime, rows_from
from hpcstoch.exact.spaces.reach import MOST_JUMPS, reach_of
from hpcstoch.exact.spaces.search import TooMany, reached_space
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import PathQuantity
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.evolution import Evolution
from hpcstoch.observables.formula import Backend
from hpcstoch.observables.kinds.whole_states import Eigenvectors, State
from hpcstoch.planning.protocol import BULK, Answer, Arrays, Rounds, Slice, StateArray, both

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix

_DOUBTFUL = 1e-6  # an error of an eigenvector beyond this share of its greatest entry is flagged


def generator_matrix(
    process: Process, t: float, quantity: PathQuantity | None, s: float
) -> tuple["csr_matrix", np.ndarray]:
    """L[to, from] at time t under the tilt e^{−sX}, and the configurations."""
    from hpcstoch.exact.enumeration.jumps import Jumps

    reach = reach_of(process)
    if why := reach.refusal(matrix=True):
        raise InputError("lattice.size", why)
    try:
        space = reached_space(process, matrix=True)
    except TooMany:
        raise InputError("lattice.size", str(TooManyConfigurations(reach.most_listed, MOST_JUMPS))) from None
    jumps = Jumps(space, quantity)
    return jumps.matrix(jumps.coefficients(t, s)), _configurations(space)


@dataclass(frozen=True, eq=False)
class ExactState(ExactEvolution):
    """Gives the `probability` (times, configurations) under its one probe, and the `configurations`."""

    @property
    def memory(self) -> int:
        return super().memory + self.costs.configurations * 2 * (8 * len(self.evolution.times) + self._sites)

    def space(self) -> Space:
        return reached_space(self.evolution.process, isinstance(self.evolution.process.start, Stationary))

    def read(self, space: Space, q: Weights) -> Arrays:
        (probe,) = self.evolution.probes
        return {BULK + "probability": shares_of(space, probe, q)[0]}

    def advance(self, state: Arrays | None) -> Slice:
        done = super().advance(state)
        if done.finished:
            done.arrays[BULK + "configurations"] = _configurations(self.space())
        return done

    @property
    def _sites(self) -> int:
        return self.evolution.process.lattice.size


@dataclass(frozen=True, eq=False)
class ExactEigenvectors(ExactLongTime):
    """Also gives `left`, `right`, their `vector_error` and the `configurations`. Σ right = Σ left·right = 1."""

    def advance(self, state: Arrays | None) -> Slice:
        from hpcstoch.exact.spectrum import Spectrum

        space = reached_space(self.process, matrix=True)
        with np.errstate(all="ignore"):
            spectrum = Spectrum(space, self.quantity, self.s, self.order)
            result = spectrum.solve()
            left, right, error = spectrum.vectors()
        arrays = {"left": left, "right": right, "configurations": _configurations(space)}
        return Slice(result | {"vector_error": np.array(error)} | {BULK + k: v for k, v in arrays.items()}, True, 1.0)


def state_answer(backend: Backend, problem: Problem, name: str, kind: State) -> Rounds[Answer]:
    unit = ExactState(Evolution(problem.process, kind.source.tilt, problem.times, (kind.source.probe,)))

    def evolved() -> Rounds:
        yield [unit]

    _, estimate = yield from both(evolved(), backend.estimate(kind.norm, problem.times))
    axes = {"probability": ("time", "configuration"), "configurations": ("configuration", "site")}
    return Answer(kind.norm.rows(name, problem.times, estimate), _samples(unit.key, name, axes))


def eigenvector_answer(process: Process, name: str, kind: Eigenvectors) -> Rounds[Answer]:
    unit = ExactEigenvectors(process, kind.quantity, kind.s)
    (result,) = yield [unit]
    (row,) = rows_from(name, kind.eigenvalue, result, process)
    error = result["vector_error"].item()
    if error < np.inf:
        row = replace(row, details={**row.details, "vector_error": error})
    axes = {"left": ("configuration",), "right": ("configuration",), "configurations": ("configuration", "site")}
    return Answer([row if error <= _DOUBTFUL else row.flagged(VectorsUncertain())], _samples(unit.key, name, axes))


def _samples(key: str, name: str, axes: Mapping[str, tuple[str, ...]]) -> dict[str, StateArray]:
    return {f"{array}.{name}": StateArray([(key, BULK + array)], dimensions) for array, dimensions in axes.items()}


def _configurations(space: Space) -> np.ndarray:
    return np.stack([space.states(site) for site in range(space.process.lattice.size)], axis=1)
