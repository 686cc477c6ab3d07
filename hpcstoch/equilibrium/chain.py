"""Gibbs means on a uniform chain of any length and at any temperature, from powers of its transfer matrix.

In a cold chain the matrix's two largest eigenvalues differ by less than a double can tell, and yet that difference
decides every mean. So the powers are taken in decimal arithmetic, with more digits than the length has.
"""

import decimal
import math
from collections.abc import Sequence
from decimal import Decimal
from functools import reduce

import numpy as np

from hpcstoch.model.lattice import Lattice
from hpcstoch.model.quantities import Pin

Tables = tuple[np.ndarray, np.ndarray]  # of a site, (d,), and of an edge, (d, d)
_Scaled = tuple[np.ndarray, int]  # a matrix of decimals, times 10 to this power

FROZEN = 2.0**40  # log weights beyond this are as good as infinite, and are scaled down so that their powers fit
_SPARE_DIGITS = 30
_SPARE_BITS = 64  # an endless chain is a ring this many doublings longer than its correlation length
_MOST_BITS = 740  # on a ring of 2^this sites, the weakest β × field that a job can give has already picked its phase

_decimals = np.vectorize(Decimal, otypes=[object])


class UniformChain:
    """Sums of Π e^weights, and the mean and variance of the total of `measured` under them."""

    def __init__(self, lattice: Lattice, weights: Sequence[Tables], measured: Tables | None = None) -> None:
        """The logarithms in `weights` are added here, where a weak field is not lost beside a strong one."""
        weights = [_at_most_frozen(tables) for tables in weights]
        wall = 2 * sum(np.ptp(edge) for _, edge in weights) / math.log(2)
        self.size = 2 ** int(min(_SPARE_BITS + wall, _MOST_BITS)) if lattice.infinite else lattice.size
        self._closed, self._d = lattice.infinite or lattice.periodic, len(weights[0][0])
        digits = _SPARE_DIGITS + len(str(self.size)) * (1 if lattice.infinite else 2)  # a variance cancels N² times
        self._context = decimal.Context(digits, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
        with decimal.localcontext(self._context):
            site, edge = (sum(_decimals(tables[k].astype(float)) for tables in weights) for k in (0, 1))
            x_site, x_edge = (None, None) if measured is None else (_decimals(x.astype(float)) for x in measured)
            self._site = _series(np.exp(site), x_site, np.eye(self._d, dtype=int))
            self._squares = [_scaled(self._site @ _series(np.exp(edge), x_edge, 1))]
            while 2 ** len(self._squares) <= self.size:
                self._squares.append(_product(self._squares[-1], self._squares[-1]))

    def total(self, pins: Sequence[Pin] = ()) -> tuple[Decimal, Decimal, Decimal]:
        """The logarithm of the sum over the configurations that agree with `pins`, the mean and the variance.

        The infinite chain has too few digits for the last.
        """
        d, orders = self._d, len(self._site) // self._d
        with decimal.localcontext(self._context):
            factors, passed = [], 0
            for pin in sorted(pins, key=lambda pin: pin.site):
                mask = np.diag(_decimals(np.tile(np.eye(d)[pin.state], orders)))
                factors += [*self._power(pin.site - passed), (mask, 0)]
                passed = pin.site
            factors += self._power(self.size - passed - (not self._closed))
            if not self._closed:
                factors.append((self._site @ np.kron(np.eye(orders, dtype=int), np.ones((d, d), int)), 0))
            matrix, exponent = reduce(_product, factors)
            sums = [matrix[:d, k * d : (k + 1) * d].trace() for k in range(orders)] + [Decimal(0)] * 2
            if not sums[0]:
                return Decimal("-inf"), Decimal(0), Decimal(0)
            mean = sums[1] / sums[0]
            return sums[0].ln() + exponent * Decimal(10).ln(), mean, 2 * sums[2] / sums[0] - mean**2

    def beyond(self, sites: int, left: bool) -> np.ndarray:
        """ln of the weight, up to a constant, that so many further sites give to each state of the site before them."""
        with decimal.localcontext(self._context):
            ones = _decimals(np.ones((self._d, self._d)))
            if left:
                weights = reduce(_product, self._power(sites), (ones, 0))[0][0]
            else:
                weights = reduce(_product, [*self._power(sites), (self._site @ ones, 0)])[0][:, 0]
                weights = weights / self._site.diagonal()
            return np.array([float((weight / weights.max()).ln()) for weight in weights])

    def _power(self, power: int) -> list[_Scaled]:
        return [square for bit, square in enumerate(self._squares) if power >> bit & 1]


def correlation_length(site: np.ndarray, edge: np.ndarray) -> float:
    """In sites, for these log weights. Beyond about 10¹⁵ it may come out infinite."""
    logs = edge + (site[:, None] + site) / 2
    second, first = np.sort(np.abs(np.linalg.eigvals(np.exp(logs - logs.max()))))[-2:]
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.nan_to_num(1 / np.log(first / second), nan=np.inf, posinf=np.inf))


def _at_most_frozen(tables: Tables) -> Tables:
    """Scaling by a power of two keeps every tie between energies."""
    excess = max(np.abs(table).max() for table in tables) / FROZEN
    scale = 2.0 ** -math.ceil(math.log2(max(excess, 1.0)))
    return tables[0] * scale, tables[1] * scale


def _series(weight: np.ndarray, x: np.ndarray | None, mask: np.ndarray | int) -> np.ndarray:
    """weight·e^{εx} to second order in ε, as a block matrix whose products are those of the series."""
    if x is None:
        return weight * mask
    terms = (weight * mask, weight * x * mask, weight * x * x / 2 * mask)
    return np.sum([np.kron(np.eye(3, k=k, dtype=int), term) for k, term in enumerate(terms)], axis=0)


def _scaled(matrix: np.ndarray, exponent: int = 0) -> _Scaled:
    shift = Decimal(np.abs(matrix).max()).adjusted() if matrix.any() else 0
    return matrix * Decimal(1).scaleb(-shift), exponent + shift


def _product(left: _Scaled, right: _Scaled) -> _Scaled:
    return _scaled(left[0] @ right[0], left[1] + right[1])
