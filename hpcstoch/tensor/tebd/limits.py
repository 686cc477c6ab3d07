"""What TEBD refuses or warns of, decided at once and without allocating."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcstoch.equilibrium.transfer import refusal
from hpcstoch.errors.settings import MOST_BYTES, check_bond_fits, too_large
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.model.lattice import Lattice
from hpcstoch.model.model import COLDEST, Model
from hpcstoch.model.problem import Problem
from hpcstoch.model.process import Process, Stationary
from hpcstoch.model.quantities import AllIn, Threshold
from hpcstoch.model.refusals import InputError
from hpcstoch.observables import kinds
from hpcstoch.observables.evolution import EACH_SITE, Evolution, Probe
from hpcstoch.observables.formula import Formula
from hpcstoch.observables.kinds.free_energy import WithEquilibrium
from hpcstoch.observables.observable import kind_of
from hpcstoch.observables.over_sites import written_out
from hpcstoch.observables.readouts import LogSums, exponential_source
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.operators.symmetry import Symmetry
from hpcstoch.operators.terms import Generator
from hpcstoch.tensor.tebd.equilibrium import at_rest
from hpcstoch.tensor.tebd.grid import coarse_grid, fixed_grid
from hpcstoch.tensor.tebd.line import window_for
from hpcstoch.tensor.tebd.long_chain import shortcuts
from hpcstoch.tensor.tebd.runs import Runs
from hpcstoch.tensor.tebd.start import with_closed_start

_MOST_STEPS = 10**9  # of one run
_MOST_COARSE_STEPS = 10**7  # a tolerance takes up to a few hundred times as many
_MOST_CONFIGURATIONS, _MOST_BLOCK = 2**13, 256  # of a window, and of the sites that one gate changes
_WIDEST_STRIP = 12  # beyond it no window fits, and finding its width would be slow
_LEAST_CHI, _USUAL_CHI = 4, 8  # that a tolerance needs: for what must fit in memory, and for the likely time
_USUAL_RUNS = 40  # the steps of all runs to a tolerance, over those of the coarsest grid
_PATIENCE = 6 * 3600  # seconds on one core; a job that needs more is warned of
_MOST_SITES_AVERAGED = 10**5  # a mean over sites lists an evolution for each


def check_problem(problem: Problem, chi: int | None, dt: float | None, supernodes: bool) -> None:
    """`chi` and `dt` are None if a tolerance picks them."""
    process, lattice = problem.process, problem.process.lattice
    if lattice.infinite and dt is not None:
        raise InputError("solver.chi", "the infinite chain comes from finite ones, which needs a tolerance instead")
    if lattice.kind == "square" and min(lattice.shape) > _WIDEST_STRIP:
        raise InputError("lattice.size", "tebd takes only narrow strips")
    for name, observable in problem.observables.items():
        finite = isinstance(observable, WithEquilibrium) and not lattice.infinite
        if finite and (why := refusal(lattice, process.model.d, process.model.uniform)):
            raise InputError(f"observables.{name}", why)
        if supernodes and isinstance(observable, kinds.Distribution):
            cause = f'supernodes take no complex tilt, which observables.{name} needs; use "sweep"'
            raise InputError("solver.scheme", cause)
    for key, runs in _runs(problem, dt, supernodes):
        growth = runs.formula.growth
        if lattice.infinite and (growth is None or (growth and runs.formula.sites)):
            raise InputError(key, "has no limit per site on the infinite chain; give the chain a size")
        if dt is None and at_rest(runs):
            continue
        for tilt in {source.tilt for source in runs.sources}:
            _check_window(problem, tilt, supernodes)
            _check_tilt(key, runs, tilt)
        for tilt in {PathWeight(source.tilt.quantity, source.tilt.s) for source in runs.sources}:
            _check_steps(key, runs, tilt)
        _check_memory(key, runs, chi)


def slow_observables(problem: Problem, chi: int | None, dt: float | None, supernodes: bool) -> list[str]:
    """A warning for each observable that would take very long, even at a modest χ."""
    warnings = []
    for key, runs in _runs(problem, dt, supernodes):
        if dt is None and at_rest(runs):
            continue
        tilts = {source.tilt for source in runs.sources}
        if dt is None and runs.better_enumerated:
            seconds = sum(ExactEvolution(Evolution(runs.process, tilt, runs.times, (Probe(),))).cost for tilt in tilts)
        else:
            runs = runs if dt else next(shortcuts(runs), runs).longest
            step = runs.footprint(chi or _USUAL_CHI)[0]
            seconds = step * len(tilts) * replace(runs, sources=runs.sources[-2:]).steps(1 if dt else _USUAL_RUNS)
        if seconds > _PATIENCE:
            days = seconds / 86400
            time = f"{24 * days:.0f} hours" if days < 2 else f"{days:,.0f} days"
            warnings.append(
                f"{key}: tebd would need about {time} of one core to reach t = {runs.times[-1]:g}, and ranks cannot"
                " share one run; try fewer sites, a shorter time or slower rates"
            )
    return warnings


def _runs(problem: Problem, dt: float | None, supernodes: bool) -> Iterator[tuple[str, Runs]]:
    """Each observable's runs; for a distribution, whose tilts are chosen later, a run of the same demands."""
    for name, observable in problem.observables.items():
        formula: Formula | None = kind_of(observable).formula(problem.process)
        if isinstance(observable, kinds.Distribution):
            formula = LogSums([(1, exponential_source(observable.quantity, 1j).given(observable.given))])
            formula.growth = None
        if formula is None:
            continue
        many = problem.process.lattice.size > _MOST_SITES_AVERAGED
        if many and EACH_SITE in formula.sites and not Symmetry.of(problem.process).translations:
            raise InputError(f"observables.{name}", "its mean over sites takes an evolution for each; give a `site`")
        formula, process = written_out(formula, problem.process), with_closed_start(problem.process)
        yield f"observables.{name}", Runs(process, problem.times, formula, formula.sources, {}, dt, supernodes)


def _check_window(problem: Problem, tilt: PathWeight, supernodes: bool) -> None:
    lattice, d = problem.process.lattice, problem.process.model.d
    width, changed, reason = window_for(problem.process, tilt.quantity)
    if supernodes and (lattice.kind != "chain" or lattice.periodic or d > 4 or width > 3):
        cause = 'supernodes need an open chain, at most 4 states and 3-site gates; use "sweep"'
        raise InputError("solver.scheme", cause)
    if d**width > _MOST_CONFIGURATIONS or d**changed > _MOST_BLOCK:
        raise InputError(
            "solver.method",
            f"{reason} spans {width} sites of {d} states when this lattice is laid along a line, too wide for tebd"
            f" (at most {_MOST_CONFIGURATIONS} configurations, and {_MOST_BLOCK} of the sites that change)",
        )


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
        return runs.footprint(chi)[1]

    if chi is None and next(shortcuts(runs), None):
        return
    no_shortcut = (
        "short chains cannot stand in for it: its sites or those of a rule lie too far apart, its start is stationary"
        " or too cold, or a front can travel too far in this time"
    )
    if runs.process.lattice.infinite:
        raise InputError(key, f"needs a chain of finite size, since {no_shortcut}")
    if needed(_LEAST_CHI) > MOST_BYTES:
        uniform = runs.process.uniform and runs.process.lattice.kind == "chain" and runs.formula.growth is not None
        hint = "; with a tolerance it would come from short chains" if chi else f", and {no_shortcut}"
        raise InputError("lattice.size", f"{key} {too_large(needed(_LEAST_CHI))}{hint * uniform}")
    if chi is not None:
        check_bond_fits("chi", chi, needed)


def _check_tilt(key: str, runs: Runs, tilt: PathWeight) -> None:
    """Refuse the events, starts and gradients that an evolution of local gates cannot follow."""
    process, model, until = runs.process, runs.process.model, tilt.until
    if isinstance(until, Threshold):
        raise InputError(f"{key}.until", "a threshold of M involves all sites at once, too wide an event for tebd")
    if isinstance(until, AllIn) and not _absorbs(process.lattice, model, until.state):
        raise InputError(
            f"{key}.until",
            f"the lattice can leave the state in which all sites are {model.states[until.state]!r}; tebd follows an"
            " event of all sites only if that state is absorbing",
        )
    if isinstance(process.start, Stationary):
        _check_steady_state(process.prelude())
        if any(direction.initial for knots in tilt.knots for direction in knots.directions):
            raise InputError(key, "tebd has no derivative of a stationary start by the parameters before t = 0")
    if tilt.knots and runs.supernodes:
        raise InputError("solver.scheme", f'supernodes give no gradient, which {key} needs; use "sweep"')
    driven = tilt.knots and any(term.strength.curve for term in model.energy)
    if driven and _frozen_for_a_while(model, runs.times):
        raise InputError(key, "at T = 0 rates step where a driven ΔE passes 0, and tebd has no gradient through that")


def _frozen_for_a_while(model: Model, times: tuple[float, ...]) -> bool:
    edges = np.union1d(model.breaks(), times)
    return bool((model.betas((edges[1:] + edges[:-1]) / 2) > COLDEST / 2).any())


def _check_steady_state(prelude: Process) -> None:
    """An absorbing state is the true limit, but may be reached only after a time that is exponential in N."""
    model = prelude.model
    for state, label in enumerate(model.states):
        entered = any(set(jump.after) == {state} and jump.rate.bounds()[1].any() for jump in model.jumps)
        if entered and _absorbs(prelude.lattice, model, state):
            raise InputError(
                "initial.kind",
                f"the steady state is absorbed with all sites {label!r}, which can take too long for tebd to see;"
                " start from that configuration, or from another at a finite time",
            )


def _absorbs(lattice: Lattice, model: Model, state: int) -> bool:
    """Whether no jump ever leads away from the configuration with every site in this state."""
    if any(set(jump.before) == {state} and jump.rate.bounds()[1].any() for jump in model.jumps):
        return False
    if model.thermal is None:
        return True
    if model.beta_range()[0] < COLDEST / 2 or len(model.curves) > 1 or lattice.infinite:
        return False
    generator, breaks = Generator(lattice, model, None), model.breaks()
    rates = generator.rates(np.vstack([generator.basis.levels(breaks, before) for before in (False, True)]))[0]
    channels = np.concatenate([some.channel.T[(state,) * len(some.change)] for some in generator.transitions])
    return not rates[:, channels[channels >= 0]].any()
