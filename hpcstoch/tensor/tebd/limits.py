"""What TEBD refuses or warns of, decided at once and without allocating."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcstoch.equilibrium.transfer import GibbsSums
from hpcstoch.errors.settings import MOST_BYTES, check_bond_fits, too_large
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import COLDEST, Model
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import AllIn, Integral, Threshold
from hpcstoch.model.refusals import InputError
from hpcstoch.model.rule import Rule
from hpcstoch.observables import kinds
from hpcstoch.observables.evolution import EACH_SITE, Evolution, Probe
from hpcstoch.observables.formula import Formula, Source
from hpcstoch.observables.kinds.free_energy import WithEquilibrium
from hpcstoch.observables.kinds.whole_states import State
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import kind_of
from hpcstoch.observables.over_sites import written_out
from hpcstoch.observables.ranges import even_spacing
from hpcstoch.observables.readouts import LogSums, exponential_source
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.operators.symmetry import Symmetry
from hpcstoch.operators.terms import Generator
from hpcstoch.tensor.tebd.equilibrium import at_rest
from hpcstoch.tensor.tebd.grid import coarse_grid, fixed_grid
from hpcstoch.tensor.tebd.layout import MOST_CONFIGURATIONS, Layout, layout_for
from hpcstoch.tensor.tebd.long_chain import is_single_row, shortcuts
from hpcstoch.tensor.tebd.periodic import FEWEST_PERIODS, Gain, repeated
from hpcstoch.tensor.tebd.runs import Runs
from hpcstoch.tensor.tebd.start import with_closed_start
from hpcstoch.tensor.tebd.whole_state import MOST_ARRAY_BYTES, LocalProbabilities, array_bytes

_MOST_STEPS = 10**9  # of one run
_MOST_COARSE_STEPS = 10**7  # a tolerance takes up to a few hundred times as many
_MOST_BLOCK = 256  # configurations that one gate mixes
_MOST_TABLE = 2**23  # the configurations of a cluster times those of the window, for which the line has tables
_WIDEST_SLICE = 12  # sites across a lattice; beyond it no window fits, and finding its width would be slow
_MOST_COUNTER = 512  # the bond of a matrix product that counts, whose dense tensors then take 4 MB a site
_LEAST_CHI = 4  # that a tolerance needs, for what must fit in memory
_USUAL_CHI = 8  # and for the likely time
_USUAL_RUNS = 40  # the steps of all runs to a tolerance, over those of the coarsest grid
_PATIENCE = 6 * 3600  # seconds on one core; a job that needs more is warned of
_MOST_SITES_AVERAGED = 10**5  # a mean over sites lists an evolution for each
_MOST_WAVE_NUMBERS = 10**7  # waves times sites, of a structure factor


def check_problem(problem: Problem, chi: int | None, dt: float | None) -> None:
    """`chi` and `dt` are None if a tolerance picks them."""
    process, lattice = problem.process, problem.process.lattice
    for name, observable in problem.observables.items():
        if isinstance(observable, kinds.LongTime):
            _check_periodic(f"observables.{name}", process, observable, dt)
    if lattice.infinite and dt is not None:
        raise InputError("solver.chi", "the infinite chain comes from finite ones, which needs a tolerance instead")
    if lattice.axes > 1 and lattice.size // max(lattice.shape) > _WIDEST_SLICE:
        raise InputError("lattice.size", "tebd takes only narrow strips")
    for name, observable in problem.observables.items():
        finite = isinstance(observable, WithEquilibrium) and not lattice.infinite
        if finite and (why := GibbsSums(process, problem.times).refusal):
            raise InputError(f"observables.{name}", why)
    for key, runs in _runs(problem, dt):
        growth = runs.formula.growth
        if lattice.infinite and (growth is None or (growth and runs.formula.sites)):
            raise InputError(key, "has no limit per site on the infinite chain; give the chain a size")
        if dt is None and at_rest(runs):
            continue
        for source in runs.sources:
            layout = layout_for(process, source.tilt, [source.probe], source.probe)
            _check_window(layout)
            _check_counters(key, process, source, layout)
        for tilt in {source.tilt for source in runs.sources}:
            _check_tilt(key, runs, tilt)
        for tilt in {PathWeight(source.tilt.quantity, source.tilt.s) for source in runs.sources}:
            _check_steps(key, runs, tilt)
        _check_memory(key, runs, chi)
        if isinstance(runs.formula, LocalProbabilities) and array_bytes(runs, chi or _LEAST_CHI) > MOST_ARRAY_BYTES:
            raise InputError(key, f"its tensors would take more than {MOST_ARRAY_BYTES >> 30} GiB; record fewer times")


def slow_observables(problem: Problem, chi: int | None, dt: float | None) -> list[str]:
    """A warning for each observable that would take very long, even at a modest χ."""
    warnings = []
    for key, runs in _runs(problem, dt):
        if dt is None and at_rest(runs):
            continue
        tilts = {source.tilt for source in runs.sources}
        if dt is None and runs.better_enumerated:
            seconds = sum(ExactEvolution(Evolution(runs.process, tilt, runs.times, (Probe(),))).cost for tilt in tilts)
        else:
            runs = runs if dt else next(shortcuts(runs), runs).longest
            steps = replace(runs, sources=runs.sources[-2:]).steps(1 if dt else _USUAL_RUNS)
            seconds = runs.footprint(chi or _USUAL_CHI).seconds * len(tilts) * steps
        if seconds > _PATIENCE:
            days = seconds / 86400
            time = f"{24 * days:.0f} hours" if days < 2 else f"{days:,.0f} days"
            warnings.append(
                f"{key}: tebd would need about {time} of one core to reach t = {runs.times[-1]:g}, and ranks cannot"
                " share one run; try fewer sites, a shorter time or slower rates"
            )
    return warnings


def _runs(problem: Problem, dt: float | None) -> Iterator[tuple[str, Runs]]:
    """Each observable's runs; where those are chosen later, a run of the same demands."""
    for name, observable in problem.observables.items():
        key, process, times = f"observables.{name}", problem.process, problem.times
        sites = process.lattice.size
        if isinstance(observable, kinds.StructureFactor) and observable.row_count(process) * sites > _MOST_WAVE_NUMBERS:
            raise InputError(key, "tebd sums over all sites for each wave; give fewer `waves`")
        formula: Formula | None = kind_of(observable).formula(process)
        if isinstance(observable, kinds.Distribution):
            formula = LogSums([(1, exponential_source(observable.quantity, 1j).given(observable.given))])
            formula.growth = None
        if isinstance(observable, kinds.LongTime) and process.model.period:
            formula = Gain(observable, process.model.period, FEWEST_PERIODS)
            process, times = repeated(process, FEWEST_PERIODS), formula.times
        if isinstance(observable, State):
            formula = LocalProbabilities(observable.source)
        if formula is None:
            continue
        if sites > _MOST_SITES_AVERAGED and EACH_SITE in formula.sites and not Symmetry.of(process).translations:
            raise InputError(key, "its mean over sites takes an evolution for each; give a `site`")
        formula = written_out(formula, process)
        yield key, Runs(with_closed_start(process), times, formula, formula.sources, {}, dt)


def _check_periodic(key: str, process: Process, observable: kinds.LongTime, dt: float | None) -> None:
    if not process.model.period:
        raise InputError(key, f"tebd cannot give {Need.LONG_TIMES.value}, but under drives that repeat")
    if observable.part == "profile":
        raise InputError(key, "tebd cannot give the profile of a periodic state; record a `profile` in a late period")
    if dt is not None:
        raise InputError("solver.chi", f"the number of periods for {key} follows from a tolerance; give that instead")
    if (label := _absorbing_state(process)) is not None:
        cause = f"the lattice can be absorbed with all sites {label!r}, which can take too long for tebd to see"
        raise InputError(key, cause)


def _check_window(layout: Layout) -> None:
    d = layout.d
    cluster = max((places.width for places in layout.carried + layout.read), default=1)
    if not layout.fits or layout.block > _MOST_BLOCK or d ** (cluster + layout.width) > _MOST_TABLE:
        raise InputError(
            "solver.method",
            f"{layout.reason} spans {layout.width} sites of {d} states when this lattice is laid along a line, too wide"
            f" for tebd (at most {MOST_CONFIGURATIONS} configurations, and {_MOST_BLOCK} in a block of a gate)",
        )


def _check_counters(key: str, process: Process, source: Source, layout: Layout) -> None:
    """Fixed numbers and thresholds are matrix products whose bond carries a count."""
    size = process.lattice.size
    if numbers := process.start.numbers:
        counts = math.prod(min(number, size - number) + 1 for number in sorted(numbers)[:-1])
        if counts * layout.d**layout.span > _MOST_COUNTER:
            raise InputError("initial.numbers", f"a cut of the line can have {counts:,} counts, too many for tebd")
    for factor in source.probe.factors:
        if isinstance(factor, Threshold):
            summed, spacing = process.model.local_sum(factor.of), even_spacing(process, factor.of)
            if summed is None or spacing is None:
                raise InputError(f"{key}.given", "tebd takes a threshold only of a sum whose values are evenly spaced")
            low, high = summed.bounds(process.lattice)
            counts = int(min(factor.level - low, high - factor.level) / spacing[1]) + 1
            memory = layout.d ** (layout.width - 1) if not summed.on_sites else 1
            if counts * memory > _MOST_COUNTER:
                raise InputError(f"{key}.given", f"a cut of the line can have {counts:,} counts, too many for tebd")


def _check_steps(key: str, runs: Runs, tilt: PathWeight) -> None:
    process, times, dt = runs.process, runs.times, runs.dt
    if dt is not None and fixed_grid(process, times, dt).steps > _MOST_STEPS:
        raise InputError("solver.dt", f"{dt:g} would take more than {_MOST_STEPS:,} steps")
    with np.errstate(over="ignore", invalid="ignore"):
        steps, untilted = (coarse_grid(process, some, times, False).steps for some in (tilt, PathWeight()))
        if steps > _MOST_COARSE_STEPS and dt is None and runs.better_enumerated:
            steps //= untilted  # enumeration takes long times and fast rates in its stride, but not any tilt
    if steps > (_MOST_COARSE_STEPS if dt is None else _MOST_STEPS):
        raise InputError(key, f"its rates are too fast, or its tilt too strong, for tebd to reach t = {times[-1]:g}")


def _check_memory(key: str, runs: Runs, chi: int | None) -> None:
    def needed(chi: int) -> int:
        return runs.footprint(chi).bytes

    if chi is None and next(shortcuts(runs), None):
        return
    no_shortcut = (
        "short chains cannot stand in for it: its sites or those of a rule lie too far apart, it is given an event of"
        " all sites, its start is stationary, or a front can travel too far in this time"
    )
    if runs.process.lattice.infinite:
        raise InputError(key, f"needs a chain of finite size, since {no_shortcut}")
    if needed(_LEAST_CHI) > MOST_BYTES:
        uniform = runs.process.uniform and is_single_row(runs.process.lattice) and runs.formula.growth is not None
        hint = "; with a tolerance it would come from short chains" if chi else f", and {no_shortcut}"
        raise InputError("lattice.size", f"{key} {too_large(needed(_LEAST_CHI))}{hint * uniform}")
    if chi is not None:
        check_bond_fits("chi", chi, needed)


def _check_tilt(key: str, runs: Runs, tilt: PathWeight) -> None:
    """Refuse the events, starts and gradients that an evolution of local gates cannot follow."""
    process, model, until = runs.process, runs.process.model, tilt.until
    if isinstance(until, Threshold):
        raise InputError(f"{key}.until", "a threshold involves all sites at all times, too wide an event for tebd")
    if isinstance(until, AllIn) and not _absorbs(process.lattice, model, until.state):
        raise InputError(
            f"{key}.until",
            f"the lattice can leave the state in which all sites are {model.states[until.state]!r}; tebd follows an"
            " event of all sites only if that state is absorbing",
        )
    if isinstance(process.start, Stationary) and (label := _absorbing_state(process.prelude())) is not None:
        raise InputError(
            "initial.kind",
            f"the steady state is absorbed with all sites {label!r}, which can take too long for tebd to see;"
            " start from that configuration, or from another at a finite time",
        )
    if tilt.knots:
        _check_gradient(key, runs, tilt)


def _check_gradient(key: str, runs: Runs, tilt: PathWeight) -> None:
    model = runs.process.model
    at_start = any(direction.initial for knots in tilt.knots for direction in knots.directions)
    if at_start and isinstance(runs.process.start, Stationary):
        raise InputError(key, "tebd has no derivative of a stationary start by the parameters before t = 0")
    if tilt.inserted:
        raise InputError(key, "tebd has no gradient of a sum with observations, or of one of two times")
    integrand = model.local_sum(tilt.quantity.of) if isinstance(tilt.quantity, Integral) else None
    measured = [model.local_sum(source.probe.of) for source in runs.sources if source.probe.a]
    if any(summed and summed.driven for summed in (integrand, *measured)):
        raise InputError(key, "tebd has no gradient of a quantity that is itself driven")
    barriers_move = model.energy.driven or any(rule.force and rule.force.drives for rule in model.rules)
    if barriers_move and _frozen_for_a_while(model, runs.times):
        raise InputError(key, "at T = 0 rates step where a driven ΔE passes 0, and tebd has no gradient through that")


def _frozen_for_a_while(model: Model, times: tuple[float, ...]) -> bool:
    edges = np.union1d(model.breaks(), times)
    return bool((model.betas((edges[1:] + edges[:-1]) / 2) > COLDEST / 2).any())


def _absorbing_state(process: Process) -> int | str | None:
    """The label of a state that rules can fill the lattice with for good, perhaps only after a time exponential in N.

    A descent in the energy at T = 0 meets no barrier, and so does not count.
    """
    model = process.model
    for state, label in enumerate(model.states):
        entering = [rule for rule in model.rules if set(rule.after) == {state} and _can_act(rule, state)]
        frozen_in = model.freezes and all(rule.acceptance for rule in entering)
        if entering and not frozen_in and _absorbs(process.lattice, model, state):
            return label
    return None


def _absorbs(lattice: Lattice, model: Model, state: int) -> bool:
    """Whether no jump ever leads away from the configuration with every site in this state."""
    leaving = [rule for rule in model.rules if rule.site_factors(model.d)[:, state].all() and _can_act(rule, state)]
    if not leaving:
        return True
    frozen = model.beta_range()[0] >= COLDEST / 2
    if not all(rule.neighbours or (rule.acceptance and frozen) for rule in leaving):
        return False
    if len(model.curves) > 1 or lattice.infinite:  # one curve has its extremes at its breaks
        return False
    generator, breaks = Generator(lattice, model, None), model.breaks()
    rates = generator.rates(np.vstack([generator.basis.levels(breaks, before) for before in (False, True)]))[0]
    channels = np.concatenate([some.channel.T[(state,) * len(some.change)] for some in generator.transitions])
    return not rates[:, channels[channels >= 0]].any()


def _can_act(rule: Rule, state: int) -> bool:
    """Whether it ever has a rate, if all sites around its place are in this state."""
    blocked = any(state not in constraint.states and constraint.factors[0] == 0 for constraint in rule.neighbours)
    return bool(rule.rate.bounds()[1].any()) and not blocked
