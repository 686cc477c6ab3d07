"""Second moments of two quantities: the covariance, at one time or at two, and the structure factor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcstoch.model.drive import Parameter
from hpcstoch.model.local_sum import LocalSum, Term
from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Condition, PathQuantity, Quantity
from hpcstoch.observables.formula import EVERYTHING, Formula, Reading, Source, Value
from hpcstoch.observables.needs import Need, quantity_needs, source_needs
from hpcstoch.observables.observable import Keys, Kind, job_kind
from hpcstoch.observables.ranges import extremes_ever, site_scale
from hpcstoch.observables.readouts import StateCumulant, cumulant_formula
from hpcstoch.operators.path_weight import Excess


class ShiftOfMean(Formula):
    """Cov(A, B) = ⟨A′⟩·(the mean of B over paths weighted by A′ − its plain mean), where A′ = A − floor > 0."""

    growth = None

    def __init__(self, excess: Excess, since: float | None, mean: Formula) -> None:
        (plain,) = mean.sources
        if since is None:
            weighted = replace(plain, probe=replace(plain.probe, factors=(*plain.probe.factors, excess)))
        else:
            weighted = replace(plain, tilt=plain.tilt.inserting(((since, excess),)))
        self.sources = (weighted, plain)
        self._mean = mean

    def __call__(self, readings: Sequence[Reading]) -> Value:
        weighted, plain = readings
        excess = np.exp(weighted.log - plain.log)[:, None]
        shifted, mean = self._mean([weighted]), self._mean([plain])
        raw = excess * (shifted.raw - mean.raw)
        of_sums = (weighted.relative_error + plain.relative_error)[:, None]
        return plain.as_mean(raw, excess * (shifted.rounding + mean.rounding) + np.abs(raw) * of_sums)


@dataclass(frozen=True, eq=False)
class Covariance(Kind):
    """Of `first` at the time `since`, and `second` at the record time. Without `since`, both are at the latter."""

    first: Quantity
    second: Quantity
    since: float | None = None
    given: Condition | None = None

    names_all_it_reads = True

    def formula(self, process: Process) -> Formula | None:
        """None unless a quantity of the configuration that is bounded below can weight the other."""
        orders = [(self.first, self.second), (self.second, self.first)][: 2 if self.since is None else 1]
        for weighting, other in orders:
            if isinstance(weighting, PathQuantity) or math.isinf(least := extremes_ever(process, weighting)[0]):
                continue
            excess = Excess(weighting, least - (site_scale(process, weighting, 0.0) or 1.0))
            return ShiftOfMean(excess, self.since, cumulant_formula(other, 1, 0.0, self.given))
        return None

    def needs(self, process: Process) -> set[Need]:
        if self.formula(process) is not None:
            return super().needs(process)
        both = quantity_needs(process, self.first) | quantity_needs(process, self.second)
        return {Need.PATH_COVARIANCES} | both | source_needs(process, EVERYTHING.given(self.given))

    def defined_at(self, t: float) -> bool:
        return self.since is None or t >= self.since


class Intensities(Formula):
    """(⟨C²⟩ + ⟨S²⟩)/N for each wave, where C and S are the real and the imaginary part of its sum."""

    growth = None

    def __init__(self, parts: Sequence[LocalSum], given: Condition | None, sites: int) -> None:
        self._means = [StateCumulant(part, 1, 0.0, given) for part in parts]
        self._sites = sites
        self.sources: tuple[Source, ...] = tuple(mean.sources[0] for mean in self._means)
        self.at = range(len(parts) // 2)

    def __call__(self, readings: Sequence[Reading]) -> Value:
        squares = np.array([r.variance + r.mean**2 for r in readings])
        raw = (squares[::2] + squares[1::2]).T / self._sites
        return readings[0].as_mean(raw, (readings[0].relative_error[:, None] + 1e-15) * (raw + 1))


@dataclass(frozen=True, eq=False)
class StructureFactor(Kind):
    """⟨|Σ z·exp(2πi Σ n·x/L)|²⟩/N for each wave n, which `at` numbers. x is a site's position in units of the vectors.

    By default the waves are all n from 0 to L − 1 along each axis, in row-major order.
    """

    waves: tuple[tuple[int, ...], ...] | None = None
    given: Condition | None = None

    has_places = True

    def wave_numbers(self, process: Process) -> np.ndarray:
        """Shape (waves, axes)."""
        shape = process.lattice.shape
        return np.indices(shape).reshape(len(shape), -1).T if self.waves is None else np.array(self.waves)

    def row_count(self, process: Process) -> int:
        return math.prod(process.lattice.shape) if self.waves is None else len(self.waves)

    def formula(self, process: Process) -> Formula:
        """It holds two numbers for each wave and site, so a sampler should transform its configurations instead."""
        lattice = process.lattice
        assert lattice.cell is not None
        fractions = lattice.positions @ np.linalg.pinv(lattice.cell.vectors) / lattice.shape
        phases = 2 * np.pi * self.wave_numbers(process) @ fractions.T
        weights = (Parameter.constant(part(each).round(15)) for each in phases for part in (np.cos, np.sin))
        parts = [LocalSum((Term.of(process.model.values, each),)) for each in weights]
        return Intensities(parts, self.given, lattice.size)

    def needs(self, process: Process) -> set[Need]:
        return {Need.STRUCTURE_FACTORS} | source_needs(process, EVERYTHING.given(self.given))

    def bounds(self, process: Process, t: float) -> tuple[float, float]:
        most = math.inf if process.model.unbounded else max(z * z for z in process.model.values)
        return 0.0, process.lattice.size * most


def _covariance(keys: Keys) -> Covariance:
    return Covariance(*keys.two_quantities(), keys.time("since") if "since" in keys else None, keys.given())


job_kind("covariance", "of sites since given", _covariance)
job_kind("structure_factor", "waves given", lambda keys: StructureFactor(keys.waves(), keys.given()))
