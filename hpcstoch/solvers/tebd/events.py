"""The events, starts and gradients that an evolution of local gates cannot follow."""

import numpy as np

from hpcstoch.generator.terms import Generator
from hpcstoch.measure.evolution import Tilt
from hpcstoch.problem.errors import InputError
from hpcstoch.problem.lattice import Lattice
from hpcstoch.problem.model import COLDEST, Model
from hpcstoch.problem.process import Process, Stationary
from hpcstoch.problem.quantities import AllIn, Threshold
from hpcstoch.solvers.tebd.frame import with_closed_start


def check_tilt(key: str, process: Process, tilt: Tilt, times: tuple[float, ...], supernodes: bool) -> None:
    model, until = process.model, tilt.until
    if isinstance(until, Threshold):
        raise InputError(f"{key}.until", "a threshold of M involves all sites at once, too wide an event for tebd")
    if isinstance(until, AllIn) and not _absorbs(process.lattice, model, until.state):
        raise InputError(
            f"{key}.until",
            f"the lattice can leave the state in which all sites are {model.states[until.state]!r}; tebd follows an"
            " event of all sites only if that state is absorbing",
        )
    if isinstance(with_closed_start(process).start, Stationary):
        _check_steady_state(process.prelude())
        if any(direction.initial for knots in tilt.knots for direction in knots.directions):
            raise InputError(key, "tebd has no derivative of a stationary start by the parameters before t = 0")
    if tilt.knots and supernodes:
        raise InputError("solver.scheme", f'supernodes give no gradient, which {key} needs; use "sweep"')
    frozen = tilt.knots and model.freezes and any(term.strength.curve for term in model.energy)
    if frozen and _frozen_for_a_while(model, times):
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
