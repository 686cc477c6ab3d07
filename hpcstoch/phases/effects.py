"""What being in a phase does to the weight of a path."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcstoch.model.quantities import Count, Quantity
from hpcstoch.model.rule import HEAT
from hpcstoch.montecarlo.walker.dynamics import Dynamics
from hpcstoch.observables.evolution import Probe
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.phases.phase import Phase
from hpcstoch.phases.stepwise import Steps
from hpcstoch.phases.typical import Typical
from hpcstoch.phases.walks import Walks

_PATHS = 4
_UPDATES = 32  # over which growth is measured, and the most that a path runs at full cost
_LEAST_ATTEMPTS = 50_000


def with_effects(
    walks: Walks, typical: Typical, phases: list[Phase], end: float, weight: PathWeight, probes: Sequence[Probe]
) -> Steps[list[Phase]]:
    """Paths from inside the phase are set against typical ones, from each of a few times to the end."""
    process = typical.process
    model = process.model
    tilt = {weight.quantity: -weight.s.real} if weight.quantity and weight.s.real else {}
    probed = [probe for probe in probes if probe.a.real and model.local_sum(probe.of) and end < math.inf]
    exponents: list[dict] = [tilt | {probe.of: probe.a.real} for probe in probed] or [tilt]
    quantities: list[Quantity] = list(dict.fromkeys(quantity for each in exponents for quantity in each))
    if not (quantities and phases):
        return phases
    dynamics = Dynamics(process.lattice, model, quantities)
    factors = np.array([[each.get(quantity, 0.0) for quantity in quantities] for each in exponents])
    most_attempts = max(_UPDATES * process.lattice.size, _LEAST_ATTEMPTS)

    def log_weights(states: np.ndarray, since: float, until: float) -> Steps[np.ndarray]:
        leg = {"since": np.full(_PATHS, since)} if since else {}
        paths = yield from walks.run(dynamics, states[:_PATHS], [until], most_attempts=most_attempts, **leg)
        values = paths.values[:, 0].mean(axis=0)
        if weight.quantity == Count(HEAT) and tilt and HEAT not in model.counts and end < math.inf:
            values[0] += model.energy.values(process.lattice, states[:_PATHS], since).mean()  # given off on the way in
        return factors @ values

    indices = [len(typical.times) - 1] if end == math.inf else [0, len(typical.times) // 2, len(typical.times) - 2]
    duration = max(_UPDATES * typical.update, model.period or 0.0)
    effects = np.full(len(phases), -np.inf)
    for index in indices:
        since = float(typical.times[index])
        until = min(end, since + duration) if end == math.inf else end
        usual = yield from log_weights(typical.states[:, index], since, until)
        for number, phase in enumerate(phases):
            gained = (yield from log_weights(phase.examples, since, until)) - usual
            effects[number] = max(effects[number], gained.max() / (duration if end == math.inf else 1.0))
    return [replace(phase, log_effect=float(effect)) for phase, effect in zip(phases, effects, strict=True)]
