"""For each observable: what to read from a path, and how the means of that give the answer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hpcstoch.measure import kinds as o
from hpcstoch.problem.process import Process
from hpcstoch.sampling import formulas
from hpcstoch.sampling.limits import Variable, one_configuration
from hpcstoch.sampling.sample import Sample
from hpcstoch.sampling.symmetry import Symmetry, orbit_means

Times = tuple[float, ...]


@dataclass(frozen=True)
class Weight:
    """What limits the logarithm of an exponential feature."""

    ceiling: np.ndarray  # no path has more
    step: float  # about the most that one rare jump adds


@dataclass(frozen=True)
class Estimator:
    """Arrays broadcast to (times, cells), and each feature to (paths, times, cells)."""

    read: Callable[[Sample], list[np.ndarray]]  # first the logarithm of each of `weights`, last any condition
    formula: Callable[[np.ndarray, np.ndarray], formulas.Linearised]
    event: float  # what one jump may change the value of one path by
    certain: np.ndarray  # where no two paths can differ
    weights: tuple[Weight, ...] = ()
    logarithmic: bool = False  # the formula gives the logarithm
    conditional: bool = False
    quantity: o.Quantity | None = None
    needs_states: bool = False
    cell_of: np.ndarray = field(default_factory=lambda: np.zeros(1, int))  # by row; symmetric places share a cell
    at: np.ndarray | None = None  # (times or 1, rows)

    @property
    def cells(self) -> int:
        return int(self.cell_of.max(initial=-1)) + 1

    def features(self, sample: Sample) -> np.ndarray:
        """Shape (features, paths, times, cells)."""
        with np.errstate(divide="ignore"):
            return np.array(np.broadcast_arrays(*self.read(sample)), dtype=float)


def estimator(observable: o.Observable, process: Process, times: Times, grid: np.ndarray | None = None) -> Estimator:
    """`grid`, (times, points), holds the values of w for a work distribution that names none."""
    beta, work = process.model.fixed_beta, Variable(process, times, o.Work())
    match observable:
        case o.Magnetization(given):
            return _moments(Variable(process, times, None), 1, given)
        case o.Mean(quantity, given) | o.Variance(quantity, given):
            return _moments(Variable(process, times, quantity), 1 if isinstance(observable, o.Mean) else 2, given)
        case o.ExpMagnetization(a, given):
            return _exponentials(Variable(process, times, None), (-a,), given)
        case o.Exponential(quantity, s, given):
            return _exponentials(Variable(process, times, quantity), (s,), given)
        case o.Probability(event, given):
            return _probability(process, times, event, given)
        case o.Profile(state, given):
            return _profile(process, times, state, given)
        case o.Correlation(site):
            return _correlation(process, times, site)
        case o.RelativeVariance(of):
            return replace(_with_square(of, process, times), formula=formulas.relative_variance, logarithmic=False)
        case o.FreeEnergyChange():
            formula = partial(formulas.free_energy_change, beta)
            return replace(_exponentials(work, (beta,), None), formula=formula, logarithmic=False, event=work.step())
        case o.DissipatedWork():
            change = estimator(o.FreeEnergyChange(), process, times)
            formula = partial(formulas.dissipated_work, beta)
            return replace(change, read=lambda s: [*change.read(s), _value(s, o.Work())], formula=formula)
        case o.ReversibleRatio(given):
            base = _exponentials(work, (beta, beta), given)

            def read(sample: Sample) -> list[np.ndarray]:
                joint, _, condition = base.read(sample)
                return [joint, -beta * _value(sample, o.Work()), condition]

            return replace(base, read=read, formula=partial(formulas.log_product, (1, -1, -1)))
        case o.WorkDistribution(part, width, at):
            return _distribution(work, part, width, np.array([at], float) if grid is None else grid)
    raise TypeError(f"paths cannot estimate {type(observable).__name__}")


def _value(sample: Sample, quantity: o.Quantity | None) -> np.ndarray:
    return (sample.magnetization if quantity is None else sample.quantities[quantity])[..., None]


def _given(plain: Estimator, variable: Variable, given: o.Pin | None) -> Estimator:
    """Weight each path by the share of equivalent sites that meet the condition."""
    plain = replace(plain, quantity=variable.quantity)
    if given is None:
        return plain
    symmetry = Symmetry.of(variable.process, variable.quantity)

    def read(sample: Sample) -> list[np.ndarray]:
        share = symmetry.share(sample, given)
        return [x + np.log(share) if plain.weights else x * share for x in plain.read(sample)] + [share]

    return replace(plain, read=read, conditional=True, needs_states=not symmetry.translations)


def _moments(variable: Variable, order: int, given: o.Pin | None) -> Estimator:
    def read(sample: Sample) -> list[np.ndarray]:
        return [_value(sample, variable.quantity) ** power for power in range(1, order + 1)]

    formula = formulas.plain_mean if order == 1 else formulas.variance
    return _given(Estimator(read, formula, variable.step() ** order, variable.certain()), variable, given)


def _exponentials(variable: Variable, tilts: tuple[float, ...], given: o.Pin | None) -> Estimator:
    low, high = variable.bounds()
    plain = Estimator(
        read=lambda sample: [-s * _value(sample, variable.quantity) for s in tilts],
        formula=partial(formulas.log_product, (1, -1)),
        event=-math.expm1(-abs(tilts[0]) * variable.step()),
        certain=variable.certain() | (tilts[0] == 0),
        weights=tuple(Weight(-s * (low if s > 0 else high) if s else np.zeros(1), variable.log_step(s)) for s in tilts),
        logarithmic=True,
    )
    return _given(plain, variable, given)


def _with_square(of: o.Observable, process: Process, times: Times) -> Estimator:
    """The features O, O² and perhaps the condition."""
    match of:
        case o.Exponential(quantity, s, given):
            return _exponentials(Variable(process, times, quantity), (s, 2 * s), given)
        case o.ExpMagnetization(a, given):
            return _exponentials(Variable(process, times, None), (-a, -2 * a), given)
        case o.Magnetization(given):
            return replace(_moments(Variable(process, times, None), 2, given), event=1.0)
    base = estimator(of, process, times)  # an event is its own square, which its average over sites is not
    return replace(base, read=lambda sample: (features := base.read(sample))[:1] + features)


def _probability(process: Process, times: Times, event: o.Pin, given: o.Pin | None) -> Estimator:
    symmetry, certain = Symmetry.of(process), one_configuration(process, times)
    if given is None:
        read = lambda sample: [symmetry.share(sample, event)]  # noqa: E731
        return Estimator(read, formulas.plain_mean, 1.0, certain, needs_states=not symmetry.translations)
    profile = _profile(process, times, event.state, given)
    return Estimator(
        read=lambda sample: [(features := profile.read(sample))[0][..., event.site, None], features[1]],
        formula=formulas.plain_mean,
        event=1.0,
        certain=certain | (event.site == given.site),
        conditional=True,
        needs_states=True,
    )


def _profile(process: Process, times: Times, state: int | None, given: o.Pin | None) -> Estimator:
    symmetry, sites = Symmetry.of(process), np.arange(process.lattice.size)
    values = np.array(process.model.values, float) if state is None else np.eye(process.model.d)[state]

    def read(sample: Sample) -> list[np.ndarray]:
        if given is not None:
            met = (sample.states == given.state).astype(float)
            condition = symmetry.share(sample, given) if symmetry.translations else met[..., given.site, None]
            return [symmetry.products(met, given.site, values[sample.states]), condition]
        if symmetry.translations:
            return [(sample.occupation * values).sum(axis=2, keepdims=True) / len(sites)]
        return [orbit_means(values[sample.states], symmetry.site_orbits)]

    return Estimator(
        read=read,
        formula=formulas.plain_mean,
        event=float(np.ptp(values)),
        certain=one_configuration(process, times) | (given is not None and sites == given.site),
        conditional=given is not None,
        needs_states=given is not None or not symmetry.translations,
        cell_of=symmetry.site_orbits if given is None else sites,
        at=sites[None],
    )


def _correlation(process: Process, times: Times, site: int | None) -> Estimator:
    symmetry, values, edges = Symmetry.of(process), np.array(process.model.values, float), process.lattice.edges
    cell_of = symmetry.edge_orbits if site is None else np.arange(process.lattice.size)

    def read(sample: Sample) -> list[np.ndarray]:
        z = values[sample.states]
        if site is None:
            return [orbit_means(z[..., edges[:, 0]] * z[..., edges[:, 1]], cell_of)]
        return [symmetry.products(z, site, z)]

    certain = one_configuration(process, times) | (site is not None and np.ptp(values**2) == 0 and cell_of == site)
    event, at = float(np.ptp(np.outer(values, values))), np.arange(len(cell_of))[None]
    return Estimator(read, formulas.plain_mean, event, certain, needs_states=True, cell_of=cell_of, at=at)


def _distribution(work: Variable, part: str, width: float, at: np.ndarray) -> Estimator:
    """Each path adds its own Gaussian, or that Gaussian's tail. Without a width, an atom at w is in both tails."""
    low, high = work.bounds()
    rounding = 1e-12 * np.maximum(np.abs(low), np.abs(high))

    def log_kernel(w: np.ndarray) -> np.ndarray:
        from scipy.special import log_ndtr

        inside = w - at if part == "above" else at - w
        if part == "density":
            return -0.5 * (inside / width) ** 2 - math.log(width * math.sqrt(2 * math.pi))
        return log_ndtr(inside / width) if width else np.where(inside >= -rounding, 0.0, -np.inf)

    ends = log_kernel(low), log_kernel(high)
    return Estimator(
        read=lambda sample: [log_kernel(_value(sample, o.Work()))],
        formula=partial(formulas.log_product, (1,)),
        event=1.0,
        certain=work.certain() | (part != "density" and np.equal(*ends)),
        weights=(Weight(log_kernel(np.clip(at, low, high)) if part == "density" else np.maximum(*ends), math.inf),),
        logarithmic=True,
        quantity=o.Work(),
        cell_of=np.arange(at.shape[1]),
        at=at,
    )
