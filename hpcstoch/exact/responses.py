"""The linear algebra behind `hpcstoch.exact.sensitivities`. A result is derivatives and their errors, or None."""

import math

import numpy as np
from scipy.sparse import csr_matrix, diags

from hpcstoch.exact.enumeration.classes import Steady, reachable, within
from hpcstoch.exact.enumeration.jumps import Jumps, Race
from hpcstoch.exact.enumeration.resolvent import Resolvent
from hpcstoch.exact.enumeration.start import start_logs
from hpcstoch.exact.enumeration.weights import ROUNDING
from hpcstoch.exact.relaxation import MARGIN
from hpcstoch.exact.spaces.search import space_of
from hpcstoch.exact.spectrum import Spectrum
from hpcstoch.model.process import Process
from hpcstoch.observables import kinds
from hpcstoch.observables.kinds.drives import TimelessGradient
from hpcstoch.operators.variations import Variations

Derivatives = tuple[np.ndarray, np.ndarray] | None


def of_eigenvalue(process: Process, kind: TimelessGradient) -> Derivatives:
    of = kind.of
    assert isinstance(of, kinds.LongTime)
    order = 0 if of.part == "scgf" else max(of.order, 1)
    spectrum = Spectrum(space_of(process, matrix=True), of.quantity, of.s, max(order, 1))
    classes = spectrum.classes
    if of.s == 0 and classes.closed.sum() > 1:
        return None
    if of.s == 0:
        members = classes.members(classes.closed.argmax())
        left = np.ones(len(members))
    else:
        left, right, error = spectrum.vectors()
        if not error < math.inf:
            return None
        members = classes.members(classes.numbers[(left * right).argmax()])
        left = left[members]
    variations = Variations(spectrum.jumps.generator, kind.knots)
    inside = _marked(spectrum.jumps.size, members)
    if _opens(spectrum.jumps, variations, classes.numbers >= 0 if of.s else inside, inside, inside):
        return None
    matrices = [matrix[members][:, members] for matrix in spectrum.matrices[: 1 + order]]
    series = _Series(spectrum.jumps, members, variations, of.s)
    numbers, slopes, errors = series.solve(matrices, left)
    if of.s:  # an eigensolver's vector has errors that only another can show
        numbers_again, slopes_again, _ = series.solve(matrices, _Doob(_turned(matrices)[0], right[members]).other)
        errors = errors + MARGIN * np.abs(slopes_again - slopes)
        numbers[1] += MARGIN * np.abs(numbers_again[0] - numbers[0])
    weights = np.array([-1.0, -of.s]) if of.part == "rate_function" else np.eye(1 + order)[order]
    slope, error = weights @ slopes, np.abs(weights) @ errors
    if not kind.of_logarithm:
        return slope, error
    value = weights @ numbers[0]
    return slope / value, (error + np.abs(slope / value) * (np.abs(weights) @ numbers[1])) / abs(value)


class _Doob:
    """left·L/left, less θ, is a generator. Its steady state gives the right vector, and its resolvent that of L."""

    def __init__(self, matrix: csr_matrix, left: np.ndarray) -> None:
        self._left = left
        rates = csr_matrix(diags(left) @ (matrix - diags(matrix.diagonal())) @ diags(1 / left))
        rates.eliminate_zeros()
        self._steady = Steady(rates) if len(left) > 1 else None
        self.other = (self._steady.weights if self._steady else 1.0) / left  # the right vector; left·right = 1

    @property
    def error(self) -> float:
        return ROUNDING + (self._steady.error if self._steady else 0.0)

    def series(self, matrices: list[csr_matrix], first: np.ndarray) -> tuple[list[np.ndarray], list[float]]:
        """The Taylor coefficients of the right vector, past the first normal to `left`, and of θ, from those of L."""
        vectors = [first]
        thetas = [float(self._left @ (matrices[0] @ first))]
        for _ in matrices[1:]:
            source = sum(matrix @ vector for matrix, vector in zip(matrices[1:], reversed(vectors), strict=False))
            thetas.append(float(self._left @ source))
            source = source - sum(theta * vector for theta, vector in zip(thetas[1:], reversed(vectors), strict=True))
            vectors.append(self._steady.integrated(self._left * source) / self._left if self._steady else 0 * first)
        return vectors, thetas


class _Series:
    """In δ, for the tilt s − δ, within one class."""

    def __init__(self, jumps: Jumps, members: np.ndarray, variations: Variations, s: float) -> None:
        self._jumps = jumps
        self._members = members
        self._variations = variations
        self._s = s

    def solve(self, matrices: list[csr_matrix], left: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """θ and the cumulants with their errors, (2, orders); their derivatives and their errors, (orders, values)."""
        orders = range(len(matrices))
        forwards = _Doob(matrices[0], left)
        rights, thetas = forwards.series(matrices, forwards.other)
        lefts = [left]
        accuracy = forwards.error
        if len(matrices) > 1:
            turned = _turned(matrices)
            backwards = _Doob(turned[0], forwards.other)
            lefts = backwards.series(turned, left)[0]
            accuracy = 2 * (forwards.error + backwards.error)
        jacobians = [self._variations.jacobian(self._s, order) for order in orders]
        slopes = np.zeros((len(matrices), self._variations.size))
        sizes = np.zeros_like(slopes)
        overlaps = np.zeros(len(matrices))
        for i in orders:
            for j in orders[: len(matrices) - i]:
                overlaps[i + j] += lefts[i] @ rights[j]
                flows, magnitudes = _flows(self._jumps, self._spread(lefts[i]), self._spread(rights[j]))
                for k in orders[: len(matrices) - i - j]:
                    slopes[i + j + k] += jacobians[k] @ flows
                    sizes[i + j + k] += np.abs(jacobians[k]) @ magnitudes
        for n in orders:  # dividing by the series of left·right
            slopes[n] -= overlaps[1 : n + 1] @ slopes[:n][::-1]
            sizes[n] += np.abs(overlaps[1 : n + 1]) @ sizes[:n][::-1]
        factorials = np.array([math.factorial(n) for n in orders], float)
        terms = [left @ sum(abs(matrices[n - j]) @ np.abs(rights[j]) for j in range(n + 1)) for n in orders]
        numbers = factorials * np.array([thetas, accuracy * np.array(terms)])
        return numbers, factorials[:, None] * slopes, factorials[:, None] * sizes * accuracy

    def _spread(self, vector: np.ndarray) -> np.ndarray:
        everywhere = np.zeros(self._jumps.size)
        everywhere[self._members] = vector
        return everywhere


def of_passage(process: Process, kind: TimelessGradient) -> Derivatives:
    of = kind.of
    assert isinstance(of, kinds.PassageTime | kinds.HittingProbability)
    before = of.before if isinstance(of, kinds.HittingProbability) else None
    space = space_of(process, (of.until, before), matrix=True)
    jumps = Jumps(space, None, of.until) if before is None else Race(space, of.until, before)
    logs = start_logs(space)[0]
    start = np.exp(logs - logs.max())
    start /= start.sum()
    rates, exits = jumps.rates(0.0)
    # What a path gains in unit time, and what it is still to gain: its duration, or whether it wins.
    gains = np.ones(jumps.size) if before is None else rates[[-1]].toarray()[0]
    to_come = np.zeros(jumps.size) if before is None else np.append(space.meets(of.until), True).astype(float)
    running = np.pad(start, (0, jumps.size - space.size)) * jumps.alive
    reached = reachable(rates, running > 0) & (to_come == 0)
    hopeful = reachable(rates.T.tocsr(), (exits if before is None else gains) > 0)
    members = np.flatnonzero(reached & hopeful)
    variations = Variations(jumps.generator, kind.knots)
    known = reached | ~jumps.alive | (to_come > 0)
    trapped = before is None and (reached & ~hopeful).any()
    if trapped or not len(members) or _opens(jumps, variations, reached, hopeful, known):
        return None
    among, leaving = within(rates, members)
    spent = np.zeros(jumps.size)
    spent[members], error = Resolvent(among, leaving + exits[members]).solve(running[members])
    times = spent[members]
    reversed_rates = csr_matrix(diags(times) @ among.T @ diags(1 / times))
    weighted, error_back = Resolvent(reversed_rates, running[members] / times).solve(times * gains[members])
    to_come[members] = weighted / times
    flows, magnitudes = _flows(jumps, to_come, spent)
    jacobian = variations.jacobian(0.0)
    total = start @ to_come[: space.size]
    slope = jacobian @ flows
    size = np.abs(jacobian) @ magnitudes
    if (of_start := variations.at_start(process.start)).any():
        energies = space.by_level(process.model.energy)
        slope -= of_start @ (energies @ (start * (to_come[: space.size] - total)))
        size += np.abs(of_start) @ (np.abs(energies) @ (start * (to_come[: space.size] + total)))
    return slope / total, 3 * (error + error_back + ROUNDING) * size / total


def _flows(jumps: Jumps, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """left·(what each of the generator's coefficients multiplies)·right, and the same of all their sizes."""
    generator = jumps.generator

    def summed(left: np.ndarray, right: np.ndarray, accumulating: np.ndarray) -> np.ndarray:
        leaving = right[jumps.source]
        escapes = np.bincount(jumps.channel, left[jumps.source] * leaving, generator.channels)
        arrivals = np.bincount(jumps.channel, left[jumps.target] * leaving * ~jumps.fatal, generator.channels)
        diagonals = np.pad(accumulating @ (left * right), (1, generator.basis.size - len(accumulating)))
        return np.concatenate([-escapes, arrivals, diagonals])

    sizes = summed(np.abs(left), np.abs(right), np.abs(jumps.accumulating))
    return summed(left, right, jumps.accumulating), np.abs(sizes)


def _opens(jumps: Jumps, variations: Variations, among: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> bool:
    """Whether a jump of rate 0 from `among` would gain one, though it does not lead from `sources` to `targets`."""
    generator = jumps.generator
    still = jumps.channel_rates(float(generator.model.breaks()[-1])) == 0
    gaining = still & variations.jacobian(0.0)[:, : generator.channels].any(axis=0)
    harmless = sources[jumps.source] & (targets[jumps.target] | jumps.fatal)
    return bool((gaining[jumps.channel] & among[jumps.source] & ~harmless).any())


def _turned(matrices: list[csr_matrix]) -> list[csr_matrix]:
    return [matrix.T.tocsr() for matrix in matrices]


def _marked(size: int, members: np.ndarray) -> np.ndarray:
    marks = np.zeros(size, bool)
    marks[members] = True
    return marks
