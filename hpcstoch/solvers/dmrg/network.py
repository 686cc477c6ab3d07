"""Several vectors as one matrix product state, and the step that moves its centre on by a site.

The right and left eigenvectors, and whatever else is sought with them, share every tensor but the one at the centre.
So the bases are orthonormal, and the error of an eigenvalue is the product of two vectors' errors. Sweeps always go
towards higher positions: at the end, all is mirrored.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from hpcstoch.kernels.dmrg.bases import enriched, extended
from hpcstoch.kernels.dmrg.krylov import half_applied
from hpcstoch.planning.protocol import Arrays
from hpcstoch.solvers.dmrg.bonds import truncated
from hpcstoch.solvers.dmrg.line import Line
from hpcstoch.solvers.dmrg.local import Parts, transposed
from hpcstoch.solvers.dmrg.starts import Chain, side_by_side

MAX_FACTOR = 1e3  # of the gauge, which would otherwise run away while the vectors are still poor
_UNSEEN = 1e-14  # the weight that a state is given in each vector when the two are made alike
_BY_POSITION = ("factors", "marginals", "gaps", "residuals", "lost")
_EDGE = np.ones((1, 1, 1))


@dataclass
class Network:
    """Bond i lies before position i. Up to the centre it describes the sites before it; beyond, those after it."""

    lines: tuple[Line, Line]  # as the lattice runs, and mirrored
    order: int  # of the derivatives by s that are among the vectors
    tensors: list[np.ndarray]  # (a, z, b); the centre's is (right or left, vector, a, z, b), the eigenvector first
    labels: list[np.ndarray]  # by bond
    factors: np.ndarray  # (positions, d): a further gauge, which multiplies right vectors and divides left ones
    # As last seen at each position: the product of the eigenvectors, the local gap, and each vector's residual.
    marginals: np.ndarray
    gaps: np.ndarray
    residuals: np.ndarray
    lost: np.ndarray  # (positions, vectors, vectors): inner products of what the cut there took from each
    centre: int = 0
    turns: int = 0
    environments: list[list[np.ndarray]] = field(default_factory=list)  # [bond][order of derivative]

    @classmethod
    def start(
        cls,
        lines: tuple[Line, Line],
        order: int,
        chains: list[Chain],
        count: int,
        chi: int,
        factors: np.ndarray | None = None,
    ) -> "Network":
        """`count` vectors on each side, of which the first are `chains` and the rest zero, cut to this χ."""
        tensors, last = side_by_side(chains)
        size, d, sides = len(tensors) + 1, last.shape[2], 1 if lines[0].symmetric else 2
        vectors = np.zeros((sides, count, *last.shape[1:]))
        vectors[:, : len(chains)] = last
        seen = (
            np.ones((size, d)),
            np.ones((size, d)),
            np.full(size, np.inf),
            np.zeros((size, sides, count)),
            np.zeros((size, sides * count, sides * count)),
        )
        self = cls(lines, order, [*tensors, vectors], [np.zeros(1, int)] * (size + 1), *seen, centre=size - 1)
        self._turn()
        for position in range(size):
            self.marginals[position] = (self.vectors[0, 0] ** 2).sum(axis=(0, 2))
            if position < size - 1:
                self._shift(*truncated(self._columns(self.vectors), self._labels(), chi)[:2])
        self._turn()
        self.turns, self.factors = 0, self.factors if factors is None else factors
        return self._with_environments()

    @property
    def line(self) -> Line:
        return self.lines[self.turns % 2]

    @property
    def vectors(self) -> np.ndarray:
        return self.tensors[self.centre]

    @property
    def sweep_ends(self) -> bool:
        """A sweep, there and back, ends mid-line, where the bases are best."""
        return self.centre == len(self.tensors) // 2 and self.turns > 0 and self.turns % 2 == 0

    def mask(self) -> np.ndarray:
        return self.line.sector.mask(self.centre, self.labels[self.centre], self.labels[self.centre + 1]).ravel()

    def parts(self, n: int = 0) -> list[Parts]:
        """The n-th operator around the centre, as it acts on the right vectors and, if there are any, the left."""
        i = self.centre
        if n <= self.order:
            parts = self.environments[i][n], self._site(n, i), self.environments[i + 1][n]
        else:
            before, after = self._environments(n)
            parts = before[-1], self._site(n, i), after[-1]
        return [parts] if self.line.symmetric else [parts, transposed(parts)]

    def accept(self, vectors: np.ndarray) -> None:
        """Put better vectors, of any shape that starts (side, vector), at the centre, and make the two sides alike."""
        i, vectors = self.centre, vectors.reshape(self.vectors.shape)
        joint = (vectors[0, 0] * vectors[-1, 0]).sum(axis=(0, 2))
        total = joint.sum()
        if not math.isfinite(total):
            raise np.linalg.LinAlgError("the eigenvectors were lost")
        self.marginals[i] = joint / total
        if not self.line.symmetric:
            right, left = (vectors[:, 0] ** 2).sum(axis=(1, 3)) + _UNSEEN
            factors = (self.factors[i] * (left / right) ** 0.25).clip(1 / MAX_FACTOR, MAX_FACTOR) / self.factors[i]
            self.factors[i] *= factors
            both = np.array([factors / np.sqrt(right @ factors**2), 1 / factors / np.sqrt(left @ factors**-2)])
            vectors *= both[:, None, None, :, None]
        self.tensors[i] = vectors

    def move(self, chi: int, extra: int, priorities: np.ndarray) -> None:
        """Move the centre on by one site, turning first if it is at the end.

        `priorities` (side, vector) weigh the vectors against each other in the choice of the new basis.
        """
        if self.centre == len(self.tensors) - 1:
            self._turn()
            if len(self.tensors) == 1:
                return
        i, vectors, labels = self.centre, self.vectors, self._labels()
        sides = [self.parts(n) for n in range(self.order + 1)]
        if priorities.size == 1:
            basis, owners, self.lost[i] = truncated(vectors.reshape(len(labels), -1), labels, chi)
            pushed = half_applied(*sides[0][0][:2], vectors[0, 0])
        else:  # derivatives may be long, and would crowd out the eigenvectors
            norms = np.sqrt((vectors * vectors).sum(axis=(2, 3, 4), keepdims=True)).clip(min=1.0)
            weights = priorities.reshape(norms.shape)
            basis, owners, _ = truncated(self._columns(vectors * (weights / norms)), labels, chi)
            matrices = vectors.reshape(norms.size, len(labels), -1)
            lost = (matrices - basis.T @ (basis @ matrices)).reshape(norms.size, -1)
            self.lost[i] = lost @ lost.T
            pushed = self._pushed(sides, vectors * (np.sqrt(weights) / norms), priorities)
        self._shift(*enriched(basis, owners, pushed, labels, extra + min(chi - len(basis), len(basis))))
        self.environments[i + 1] = [extended(*parts[0][:2], self.tensors[i]) for parts in sides]

    def _pushed(self, sides: list[list[Parts]], vectors: np.ndarray, priorities: np.ndarray) -> np.ndarray:
        """Where the generator would take each vector that is sought, and its derivative the eigenvectors."""
        sought = np.argwhere(priorities).tolist()
        pushed = [half_applied(*sides[0][side][:2], vectors[side, n]) for side, n in sought]
        if self.order:
            ratio = self.line.scales[0] / max(self.line.scales[:2])
            pushed += [ratio * half_applied(*sides[1][side][:2], vectors[side, 0]) for side, n in sought if n == 1]
        return np.concatenate(pushed, axis=1)

    def mean_states(self, logs: np.ndarray) -> np.ndarray:
        """The marginals (positions, d) of the right eigenvector alone, once the gauge e^logs is taken out of it."""
        weights = np.exp(logs.min(axis=1, keepdims=True) - logs) / self.factors
        tensors = [self.vectors[0, 0] if i == self.centre else tensor for i, tensor in enumerate(self.tensors)]
        tensors = [tensor * some[:, None] for tensor, some in zip(tensors, weights, strict=True)]
        before, after, marginals = [np.ones(1)], np.ones(1), np.empty_like(weights)
        for tensor in tensors:
            before.append(before[-1] @ tensor.sum(axis=1))
            before[-1] /= np.abs(before[-1]).max()
        for i in reversed(range(len(tensors))):
            open_site = tensors[i] @ after
            marginals[i], after = before[i] @ open_site, open_site.sum(axis=1) / np.abs(open_site).max()
        return marginals / marginals.sum(axis=1, keepdims=True)

    def pack(self) -> Arrays:
        """Without the environments, which are larger than all the rest and soon made again."""
        state = {name: getattr(self, name) for name in _BY_POSITION} | {"place": np.array([self.centre, self.turns])}
        state["tensors"] = np.concatenate([tensor.ravel() for tensor in self.tensors])
        state["bonds"] = np.array([len(some) for some in self.labels])
        return state | {"labels": np.concatenate(self.labels)}

    @classmethod
    def unpack(cls, lines: tuple[Line, Line], order: int, state: Arrays) -> "Network":
        (centre, turns), bonds, d = state["place"].tolist(), state["bonds"].tolist(), state["factors"].shape[1]
        shapes = [(a, d, b) for a, b in pairwise(bonds)]
        shapes[centre] = state["residuals"].shape[1:] + shapes[centre]
        pieces = np.split(state["tensors"], np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int))
        tensors = [piece.reshape(shape).copy() for piece, shape in zip(pieces, shapes, strict=True)]
        labels = np.split(state["labels"].copy(), np.cumsum(bonds[:-1]))
        seen: dict[str, Any] = {name: state[name].copy() for name in _BY_POSITION}
        return cls(lines, order, tensors, labels, centre=centre, turns=turns, **seen)._with_environments()

    def _site(self, n: int, position: int, mirrored: bool = False) -> np.ndarray:
        site = self.lines[(self.turns + mirrored) % 2].operators[n][-1 - position if mirrored else position]
        factors = self.factors[position]
        return site if self.line.symmetric else site * (factors[:, None] / factors)[:, :, None]

    def _environments(self, n: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Those of the n-th operator, from each end of the line up to the centre."""
        before, after = [_EDGE], [_EDGE]
        for i in range(self.centre):
            before.append(extended(before[-1], self._site(n, i), self.tensors[i]))
        for i in range(len(self.tensors) - 1, self.centre, -1):
            after.append(extended(after[-1], self._site(n, i, mirrored=True), self.tensors[i].T.copy()))
        return before, after

    def _with_environments(self) -> "Network":
        by_order = [before + after[::-1] for before, after in map(self._environments, range(self.order + 1))]
        self.environments = [list(bond) for bond in zip(*by_order, strict=True)]
        return self

    def _labels(self) -> np.ndarray:
        """Of each pair (a, z) at the centre."""
        return self.line.sector.onward[self.centre][self.labels[self.centre]].ravel()

    @staticmethod
    def _columns(vectors: np.ndarray) -> np.ndarray:
        return vectors.transpose(2, 3, 0, 1, 4).reshape(vectors.shape[2] * vectors.shape[3], -1)

    def _shift(self, basis: np.ndarray, labels: np.ndarray) -> None:
        """Leave this basis at the centre, and hand the vectors' coordinates in it on to the next site."""
        i, (sides, count, a, d, b) = self.centre, self.vectors.shape
        coordinates = (basis @ self.vectors.reshape(-1, a * d, b)).reshape(-1, b)
        following = coordinates @ self.tensors[i + 1].reshape(b, -1)
        self.tensors[i : i + 2] = basis.T.copy().reshape(a, d, -1), following.reshape(sides, count, len(basis), d, -1)
        self.labels[i + 1], self.centre = labels, i + 1

    def _turn(self) -> None:
        self.tensors = [tensor.swapaxes(-1, -3).copy() for tensor in self.tensors[::-1]]
        self.environments, self.labels = self.environments[::-1], self.labels[::-1]
        for name in _BY_POSITION:
            setattr(self, name, getattr(self, name)[::-1].copy())
        self.centre, self.turns = 0, self.turns + 1
