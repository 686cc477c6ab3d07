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
from scipy.linalg.lapack import dgesdd

from hpcstoch.equilibrium.svd import svd
from hpcstoch.planning.protocol import Arrays
from hpcstoch.tensor.dmrg.exponentials import Mps, side_by_side
from hpcstoch.tensor.dmrg.kernels.bases import extended, marginal, shifted
from hpcstoch.tensor.dmrg.kernels.krylov import Parts, half_applied
from hpcstoch.tensor.dmrg.mpo import Mpo
from hpcstoch.tensor.dmrg.sector import Sector

MAX_FACTOR = 1e3  # of the gauge, which would otherwise run away while the vectors are still poor
_UNSEEN = 1e-14  # the weight that a state is given in each vector when the two are made alike
_BY_POSITION = ("factors", "marginals", "gaps", "residuals", "lost")
_EDGE = np.empty((1, 0, 1))


@dataclass
class Network:
    """Bond i lies before position i. Up to the centre it describes the sites before it; beyond, those after it."""

    mpo: Mpo
    sector: Sector  # mirrored with the rest
    tensors: list[np.ndarray]  # (a, z, b); the centre's is (right or left, vector, a, z, b), the eigenvector first
    labels: list[np.ndarray]  # by bond
    factors: np.ndarray  # (positions, d): a further gauge, which multiplies right vectors and divides left ones
    # As last seen at each position: the eigenvectors' product, not normalised; the local gap; each vector's residual.
    marginals: np.ndarray
    gaps: np.ndarray
    residuals: np.ndarray
    lost: np.ndarray  # (positions, vectors, vectors): inner products of what the cut there took from each
    centre: int = 0
    turns: int = 0
    environments: list[list[np.ndarray]] = field(default_factory=list)  # [bond][order of derivative]

    @classmethod
    def start(
        cls, mpo: Mpo, sector: Sector, guesses: list[Mps], count: int, chi: int, factors: np.ndarray | None = None
    ) -> "Network":
        """`count` vectors on each side, of which the first are the guesses and the rest zero, cut to this χ."""
        tensors, last = side_by_side(guesses)
        size = len(tensors) + 1
        d = last.shape[2]
        sides = 1 if mpo.symmetric else 2
        vectors = np.zeros((sides, count, *last.shape[1:]))
        vectors[:, : len(guesses)] = last
        self = cls(
            mpo,
            sector,
            tensors=[*tensors, vectors],
            labels=[np.zeros(1, int)] * (size + 1),
            factors=np.ones((size, d)),
            marginals=np.ones((size, d)),
            gaps=np.full(size, np.inf),
            residuals=np.zeros((size, sides, count)),
            lost=np.zeros((size, sides * count, sides * count)),
            centre=size - 1,
        )
        self._turn()
        for i in range(size):
            self.marginals[i] = (self.vectors[0, 0] ** 2).sum(axis=(0, 2))
            if i < size - 1:
                pairs = self.sector.labels(i, self.labels[i])
                self._shift(_columns(self.vectors), chi, np.zeros((len(pairs), 1)), pairs, 0)
        self._turn()
        self.turns = 0
        self.lost[:] = 0.0
        if factors is not None:
            self.factors = factors
        return self._with_environments()

    @property
    def vectors(self) -> np.ndarray:
        return self.tensors[self.centre]

    @property
    def sweep_ends(self) -> bool:
        """A sweep, there and back, ends mid-line, where the bases are best."""
        return self.centre == len(self.tensors) // 2 and self.turns > 0 and self.turns % 2 == 0

    def mask(self) -> np.ndarray:
        return self.sector.mask(self.centre, self.labels[self.centre], self.labels[self.centre + 1])

    def parts(self, n: int = 0) -> list[Parts]:
        """The n-th operator around the centre, as it acts on the right vectors and, if there are any, the left."""
        i, site = self.centre, self._site(n, self.centre)
        if n <= self.mpo.order:
            left, right = self.environments[i][n], self.environments[i + 1][n]
        else:
            left, right = (side[-1] for side in self._environments(n))
        if self.mpo.symmetric:
            return [(left, site, right)]
        return [(left, site, right), (left.T.copy(), site.swapaxes(1, 2).copy(), right.T.copy())]

    def accept(self, vectors: np.ndarray, regauge: bool = True) -> None:
        """Put better vectors, shaped (side, vector, …), at the centre. `regauge` makes the sides alike."""
        i = self.centre
        self.tensors[i] = vectors = vectors.reshape(self.tensors[i].shape)
        if not marginal(vectors, self.marginals[i]):
            raise np.linalg.LinAlgError("the eigenvectors were lost")
        if regauge and not self.mpo.symmetric:
            right, left = (vectors[:, 0] ** 2).sum(axis=(1, 3)) + _UNSEEN
            factors = (self.factors[i] * (left / right) ** 0.25).clip(1 / MAX_FACTOR, MAX_FACTOR) / self.factors[i]
            self.factors[i] *= factors
            both = np.array([factors / np.sqrt(right @ factors**2), 1 / factors / np.sqrt(left @ factors**-2)])
            vectors *= both[:, None, None, :, None]

    def move(self, chi: int, extra: int, priorities: np.ndarray) -> None:
        """Move the centre on by one site, turning first if it is at the end.

        `priorities` (side, vector) weigh the vectors against each other in the choice of the new basis.
        """
        if self.centre == len(self.tensors) - 1:
            self._turn()
            if len(self.tensors) == 1:
                return
        i = self.centre
        vectors, labels = self.tensors[i], self.sector.labels(i, self.labels[i])
        sides = [self.parts(n) for n in range(self.mpo.order + 1)]
        if priorities.size == 1:
            columns, pushed = vectors.reshape(len(labels), -1), half_applied(*sides[0][0][:2], vectors[0, 0])
        else:  # derivatives may be long, and would crowd out the eigenvectors
            norms = np.sqrt((vectors * vectors).sum(axis=(2, 3, 4), keepdims=True)).clip(min=1.0)
            weights = priorities.reshape(norms.shape)
            columns = _columns(vectors * (weights / norms))
            pushed = self._pushed(sides, vectors * (np.sqrt(weights) / norms), priorities)
        self._shift(columns, chi, pushed, labels, extra)
        self.environments[i + 1] = [extended(*parts[0][:2], self.tensors[i]) for parts in sides]

    def distributions(self) -> np.ndarray:
        """That of the state at each position, (positions, d), under the product of the eigenvectors."""
        return self.marginals / self.marginals.sum(axis=1, keepdims=True)

    def vector(self, side: int, n: int = 0) -> Mps:
        """Vector n on the right (side 0) or the left (−1), without the further gauge. A sweep must just have ended."""
        tensors = [self.vectors[side, n] if i == self.centre else tensor for i, tensor in enumerate(self.tensors)]
        factors = self.factors if side else 1 / self.factors
        return [tensor * some[:, None] for tensor, some in zip(tensors, factors, strict=True)]

    def _pushed(self, sides: list[list[Parts]], vectors: np.ndarray, priorities: np.ndarray) -> np.ndarray:
        """Where the generator would take each vector that is sought, and its derivative the eigenvectors."""
        sought = np.argwhere(priorities).tolist()
        pushed = [half_applied(*sides[0][side][:2], vectors[side, n]) for side, n in sought]
        if self.mpo.order:
            ratio = self.mpo.scales[0] / max(self.mpo.scales[:2])
            pushed += [ratio * half_applied(*sides[1][side][:2], vectors[side, 0]) for side, n in sought if n == 1]
        return np.concatenate(pushed, axis=1)

    def right_distributions(self, logs: np.ndarray) -> np.ndarray:
        """The same under the right eigenvector alone, once the gauge e^logs is taken out of it."""
        weights = np.exp(logs.min(axis=1, keepdims=True) - logs)
        tensors = [tensor * some[:, None] for tensor, some in zip(self.vector(0), weights, strict=True)]
        before = [np.ones(1)]
        after = np.ones(1)
        marginals = np.empty_like(weights)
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
    def unpack(cls, mpo: Mpo, sector: Sector, state: Arrays) -> "Network":
        (centre, turns), bonds, d = state["place"].tolist(), state["bonds"].tolist(), state["factors"].shape[1]
        shapes = [(a, d, b) for a, b in pairwise(bonds)]
        shapes[centre] = state["residuals"].shape[1:] + shapes[centre]
        pieces = np.split(state["tensors"], np.cumsum([math.prod(shape) for shape in shapes[:-1]], dtype=int))
        tensors = [piece.reshape(shape).copy() for piece, shape in zip(pieces, shapes, strict=True)]
        labels = np.split(state["labels"].copy(), np.cumsum(bonds[:-1]))
        seen: dict[str, Any] = {name: state[name].copy() for name in _BY_POSITION}
        sector = sector.mirrored() if turns % 2 else sector
        return cls(mpo, sector, tensors, labels, centre=centre, turns=turns, **seen)._with_environments()

    def _site(self, n: int, position: int, mirrored: bool = False) -> np.ndarray:
        site = self.mpo.sites[(self.turns + mirrored) % 2][n][-1 - position if mirrored else position]
        if self.mpo.symmetric:
            return site
        return site * (self.factors[position, :, None] / self.factors[position])[:, :, None]

    def _environments(self, n: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Those of the n-th operator, from each end of the line up to the centre."""
        before, after = [_EDGE], [_EDGE]
        for i in range(self.centre):
            before.append(extended(before[-1], self._site(n, i), self.tensors[i]))
        for i in range(len(self.tensors) - 1, self.centre, -1):
            after.append(extended(after[-1], self._site(n, i, mirrored=True), self.tensors[i].T.copy()))
        return before, after

    def _with_environments(self) -> "Network":
        by_order = [before + after[::-1] for before, after in map(self._environments, range(self.mpo.order + 1))]
        self.environments = [list(bond) for bond in zip(*by_order, strict=True)]
        return self

    def _shift(self, columns: np.ndarray, chi: int, pushed: np.ndarray, labels: np.ndarray, extra: int) -> None:
        """Leave a basis for these columns at the centre, and hand the vectors' coordinates on to the next site."""
        i, tensors = self.centre, self.tensors
        tensors[i], self.labels[i + 1], tensors[i + 1] = shifted(
            _singular_by_label(columns, labels), chi, (pushed, labels, extra), tensors[i], tensors[i + 1], self.lost[i]
        )
        self.centre = i + 1

    def _turn(self) -> None:
        self.tensors = [tensor.swapaxes(-1, -3).copy() for tensor in self.tensors[::-1]]
        self.environments, self.labels = self.environments[::-1], self.labels[::-1]
        for name in _BY_POSITION:
            setattr(self, name, getattr(self, name)[::-1].copy())
        self.sector, self.centre, self.turns = self.sector.mirrored(), 0, self.turns + 1


def _columns(vectors: np.ndarray) -> np.ndarray:
    return vectors.transpose(2, 3, 0, 1, 4).reshape(vectors.shape[2] * vectors.shape[3], -1)


def _singular_by_label(columns: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Singular vectors as rows, none of which mixes different labels; their values, descending; and their labels."""
    distinct = set(labels.tolist())
    if len(distinct) == 1:
        return *_singular_rows(columns), labels
    blocks = [np.flatnonzero(labels == label) for label in sorted(distinct - {-1})]
    spectra = [_singular_rows(columns[rows]) for rows in blocks]
    values = np.concatenate([some for _, some in spectra])
    basis, owners, first = np.zeros((len(values), len(labels))), np.empty(len(values), int), 0
    for rows, (own, some) in zip(blocks, spectra, strict=True):
        basis[first : first + len(some), rows], owners[first : first + len(some)] = own, labels[rows[0]]
        first += len(some)
    order = np.argsort(-values, kind="stable")
    return basis[order], values[order], owners[order]


def _singular_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Uᵀ and s. LAPACK is called directly: these matrices are often so small that NumPy's checks take as long."""
    u, values, _, failed = dgesdd(matrix, full_matrices=False)
    if failed:
        u, values, _ = svd(matrix)
    return np.ascontiguousarray(u.T), values
