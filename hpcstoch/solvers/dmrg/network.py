"""The left and right eigenvectors as one matrix product state, and the step that improves them at one site.

The two share every tensor but the one at the centre, so the bases are orthonormal and the error of the eigenvalue is
the product of the two vectors' errors. Sweeps always go towards higher positions: at the end, all is mirrored.
"""

from dataclasses import dataclass

import numpy as np

from hpcstoch.generator.gauge import balanced_terms, is_symmetric
from hpcstoch.generator.terms import Generator
from hpcstoch.planning.protocol import Arrays
from hpcstoch.problem.process import Process
from hpcstoch.problem.quantities import Count, Integral
from hpcstoch.solvers.dmrg import local
from hpcstoch.solvers.dmrg.mpo import operator
from hpcstoch.solvers.dmrg.sector import Sector

_MAX_FACTOR = 1e3  # of the frame, which would otherwise run away while the vectors are still poor
_RAGGED = ("tensors", "environments", "labels")


@dataclass(frozen=True)
class Line:
    """What does not change in a search, in one of the two directions."""

    generator: list[np.ndarray]
    derivative: list[np.ndarray]  # dL/ds
    sector: Sector
    symmetric: bool
    scale: float  # the greatest entry of any term

    @classmethod
    def of(cls, process: Process, quantity: Count | Integral, s: float, table: np.ndarray) -> "Line":
        terms = balanced_terms(Generator(process.lattice, process.model, quantity), s)
        positions, d = process.lattice.line_positions(), process.model.d
        operators = operator(terms, positions, d), operator(terms, positions, d, derivative=True)
        scale = max((float(np.abs(term.table[0]).max()) for term in terms), default=0.0)
        return cls(*operators, Sector.from_table(table), is_symmetric(terms), scale)

    def mirrored(self) -> "Line":
        generator, derivative = ([w.swapaxes(0, 3) for w in mpo[::-1]] for mpo in (self.generator, self.derivative))
        return Line(generator, derivative, self.sector.mirrored(), self.symmetric, self.scale)


@dataclass
class Network:
    """Bond i lies before position i. Up to the centre it describes the sites before it; beyond, those after it."""

    lines: tuple[Line, Line]  # as the lattice runs, and mirrored
    tensors: list[np.ndarray]  # (a, z, b); the centre's is (vectors, a, z, b), with the right eigenvector first
    environments: list[np.ndarray]  # of the generator, by bond
    labels: list[np.ndarray]  # by bond
    frame: np.ndarray  # (positions, d): factors of the right eigenvector, and divisors of the left one
    marginals: np.ndarray  # (positions, d): of their product, as last seen
    centre: int = 0
    turns: int = 0

    @classmethod
    def start(cls, lines: tuple[Line, Line], amplitudes: np.ndarray) -> "Network":
        """The product of `amplitudes` (positions, d), inside the sector."""
        size, d = amplitudes.shape
        one = np.ones((1, 1, 1))
        self = cls(lines, [one] * size, [one] * (size + 1), [np.zeros(1, int)] * (size + 1), *np.ones((2, size, d)))
        # Built on the mirrored line, where there is one basis state for each onward label.
        self.turns, log_norms = -1, np.zeros(1)
        for position, step in enumerate(self.line.sector.onward):
            label, state = np.nonzero(step >= 0)
            logs = np.full((*step.shape, step.max() + 1), -np.inf)
            logs[label, state, step[label, state]] = log_norms[label] + np.log(amplitudes[size - 1 - position, state])
            log_norms = np.logaddexp.reduce(2 * logs.reshape(step.size, -1), axis=0) / 2
            self.tensors[position] = np.exp(logs - log_norms)
            if position < size - 1:
                self._extend(position, np.arange(len(log_norms)))
        self.tensors[-1] = np.array([self.tensors[-1]] * (1 if self.line.symmetric else 2))
        self._turn()
        return self

    @property
    def line(self) -> Line:
        return self.lines[self.turns % 2]

    @property
    def at_end(self) -> bool:
        return self.centre == len(self.tensors) - 1

    def improve(self, depth: int, duration: float) -> None:
        """Bring the centre nearer to the eigenvectors of the projected generator."""
        i, symmetric = self.centre, self.line.symmetric
        mask = self.line.sector.mask(i, self.labels[i], self.labels[i + 1])
        pairs = zip(self._projected(), self.tensors[i], strict=False)
        vectors = np.array([local.improved(parts, mask, vector, symmetric, depth, duration) for parts, vector in pairs])
        joint = np.einsum("azb,azb->z", vectors[0], vectors[-1])
        self.marginals[i] = joint / joint.sum()
        if not symmetric:
            # The factors that make the two vectors most alike at this site.
            right, left = np.einsum("vazb,vazb->vz", vectors, vectors) + 1e-14
            factors = np.clip(self.frame[i] * (left / right) ** 0.25, 1 / _MAX_FACTOR, _MAX_FACTOR) / self.frame[i]
            self.frame[i] *= factors
            vectors *= np.array([factors, 1 / factors])[:, None, :, None]
            vectors /= np.sqrt(np.einsum("vazb,vazb->v", vectors, vectors))[:, None, None, None]
        if not np.isfinite(vectors).all():
            raise np.linalg.LinAlgError("the eigenvectors were lost")
        self.tensors[i] = vectors

    def move(self, chi: int, extra: int) -> float:
        """Move the centre on by one site, turning first if it is at the end. Returns the weight that was cut."""
        if self.at_end:
            self._turn()
            if self.at_end:
                return 0.0
        i, vectors = self.centre, self.tensors[self.centre]
        count, a, d, b = vectors.shape
        matrices = vectors.reshape(count, a * d, b)
        pairs = zip(self._projected(), vectors, strict=False)
        pushed = np.hstack([local.half_applied(left, site, vector) for (left, site, _), vector in pairs])
        labels = self.line.sector.onward[i][self.labels[i]].ravel()
        basis, labels, discarded = local.new_basis(np.hstack(list(matrices)), pushed, labels, chi, extra)
        following = self.tensors[i + 1]
        self.tensors[i] = basis.reshape(a, d, -1)
        self.tensors[i + 1] = (basis.T @ matrices @ following.reshape(b, -1)).reshape(count, -1, *following.shape[1:])
        self._extend(i, labels)
        self.centre += 1
        return discarded

    def measure(self) -> tuple[float, float, float]:
        """θ, −dθ/ds, and the cosine of the angle between the two eigenvectors."""
        i, mpo = self.centre, self.line.derivative
        before = after = np.ones((1, 1, 1))
        for j in range(i):
            before = local.extended(before, self._framed(mpo, j), self.tensors[j])
        for j in range(len(mpo) - 1, i, -1):
            after = local.extended(after, self._framed(mpo, j).swapaxes(0, 3), self.tensors[j].T)
        right, left = self.tensors[i][0], self.tensors[i][-1]
        overlap = np.vdot(left, right)
        theta = np.vdot(left, local.applied(*self._projected()[0], right)) / overlap
        rate = -np.vdot(left, local.applied(before, self._framed(mpo, i), after, right)) / overlap
        return float(theta), float(rate), abs(float(overlap))

    def pack(self) -> Arrays:
        state = {"frame": self.frame, "marginals": self.marginals, "place": np.array([self.centre, self.turns])}
        for name in _RAGGED:
            arrays = getattr(self, name)
            state[name] = np.concatenate([array.ravel() for array in arrays])
            state[f"{name}.shapes"] = np.array([(0,) * (4 - array.ndim) + array.shape for array in arrays])
        return state

    @classmethod
    def unpack(cls, lines: tuple[Line, Line], state: Arrays) -> "Network":
        ragged = []
        for name in _RAGGED:
            shapes = [shape[shape > 0] for shape in state[f"{name}.shapes"]]
            pieces = np.split(state[name], np.cumsum([shape.prod() for shape in shapes[:-1]], dtype=int))
            ragged.append([piece.reshape(shape).copy() for piece, shape in zip(pieces, shapes, strict=True)])
        return cls(lines, ragged[0], ragged[1], ragged[2], state["frame"], state["marginals"], *state["place"].tolist())

    def _framed(self, mpo: list[np.ndarray], position: int) -> np.ndarray:
        factors = self.frame[position]
        return mpo[position] if self.line.symmetric else mpo[position] * (factors[:, None] / factors)[:, :, None]

    def _projected(self) -> list[local.Parts]:
        """The parts of the generator around the centre, and those of its transpose."""
        i = self.centre
        parts = self.environments[i], self._framed(self.line.generator, i), self.environments[i + 1]
        return [parts, local.transposed(*parts)]

    def _extend(self, i: int, labels: np.ndarray) -> None:
        site = self._framed(self.line.generator, i)
        self.environments[i + 1] = local.extended(self.environments[i], site, self.tensors[i])
        self.labels[i + 1] = labels

    def _turn(self) -> None:
        self.tensors = [np.ascontiguousarray(tensor.swapaxes(-1, -3)) for tensor in self.tensors[::-1]]
        self.environments, self.labels = self.environments[::-1], self.labels[::-1]
        self.frame, self.marginals = self.frame[::-1].copy(), self.marginals[::-1].copy()
        self.centre, self.turns = 0, self.turns + 1
