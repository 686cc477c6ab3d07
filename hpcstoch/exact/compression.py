"""How much an observable suffers when the exact distribution at one time is cut to a small bond dimension."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from hpcstoch.equilibrium.svd import svd
from hpcstoch.errors.flags.exact import NoFractionalError
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.exact.enumeration.readings import log_probe
from hpcstoch.exact.enumeration.weights import Weights
from hpcstoch.exact.spaces.product import ProductSpace
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.line import line_positions
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.observables.formula import EVERYTHING
from hpcstoch.observables.kinds import CompressionError
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays, Rounds
from hpcstoch.planning.rows import Row


def compress(tensor: np.ndarray, chi: int) -> np.ndarray:
    """What is left of a tensor when each bond in turn, from the first, keeps its chi greatest singular values."""
    rest = tensor.reshape(1, -1)
    bases = []
    for d in tensor.shape[:-1]:
        u, values, vh = svd(rest.reshape(len(rest) * d, -1))
        bases.append(u[:, :chi])
        rest = values[:chi, None] * vh[:chi]
    for basis in reversed(bases):
        rest = basis @ rest.reshape(basis.shape[1], -1)
    return rest.reshape(tensor.shape)


@dataclass(frozen=True, eq=False)
class ExactCompression(ExactEvolution):
    """Gives `change` (times, chis, probes), compressed/exact − 1 of each probe's sum, and its `error` (times, probes).

    A probe with `moments` stands for the sum of X·Q. The compressed distribution is not normalised again.
    """

    chis: tuple[int, ...]

    @property
    def label(self) -> str:
        return f"compression of the {super().label}"

    def space(self) -> Space:
        return ProductSpace(self.evolution.process)

    def read(self, space: Space, q: Weights) -> Arrays:
        positions = line_positions(space.process.lattice)
        exact = q.envelope / q.envelope.max()
        on_line = exact.reshape((space.process.model.d,) * len(positions)).transpose(np.argsort(positions))
        weights = []
        for probe in self.evolution.probes:
            logs = log_probe(space, probe, q.time)
            values = space.values(probe.of, q.time) if probe.moments else 1.0
            weights.append(np.exp(logs - max(logs.max(), -1e300)) * values)
        changes = [np.dot(weights, compress(on_line, chi).transpose(positions).ravel() - exact) for chi in self.chis]
        sums = np.dot(weights, exact)
        sizes = np.abs(weights)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            error = (2 * q.error * sizes @ exact + 1e-15 * np.linalg.norm(sizes, axis=1)) / np.abs(sums)
            return {"change": np.array(changes) / sums, "error": error}


def compression_rows(problem: Problem) -> Rounds[list[Row]]:
    """The rows of the problem's `CompressionError` observables. One evolution serves all values of χ and all times."""
    asked = {name: o for name, o in problem.observables.items() if isinstance(o, CompressionError)}
    chis = tuple(sorted({observable.chi for observable in asked.values()}))
    probes: dict[PathWeight, list[Probe]] = defaultdict(list)
    for tilt, probe in dict.fromkeys(
        part for observable in asked.values() for part in _sums(observable, problem.process)
    ):
        probes[tilt].append(probe)
    evolutions = [Evolution(problem.process, tilt, problem.times, tuple(some)) for tilt, some in probes.items()]
    units = [ExactCompression(evolution, chis) for evolution in evolutions]
    results = dict(zip(probes, (yield units) if units else (), strict=True))

    rows = []
    for name, observable in asked.items():
        parts = [(results[tilt], probes[tilt].index(probe)) for tilt, probe in _sums(observable, problem.process)]
        top, *bottom = (result["change"][:, chis.index(observable.chi), probe] for result, probe in parts)
        errors = np.sum([result["error"][:, probe] for result, probe in parts], axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.abs((top - bottom[0]) / (1 + bottom[0]) if bottom else top)
        for t, value, error in zip(problem.times, values.tolist(), errors.tolist(), strict=True):
            if error < 0.1:
                rows.append(Row.from_value(name, t, value, error * (1 + value)))
            else:
                rows.append(Row(name, t).flagged(NoFractionalError()))
    return rows


def _sums(observable: CompressionError, process: Process) -> list[tuple[PathWeight, Probe]]:
    """The observable's sum, followed by the one that it is divided by if it has a condition."""
    formula = observable.of.formula(process)
    assert formula is not None
    sources = formula.sources if observable.of.given else formula.sources[:1]
    if observable.of.given and len(sources) == 1:
        sources += (EVERYTHING.given(observable.of.given),)
    return [(source.tilt, source.probe) for source in sources]
