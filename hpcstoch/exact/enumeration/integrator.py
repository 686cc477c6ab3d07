"""The choice of the next step: explicit or implicit under a drive, a Taylor series or squaring without one."""

import math
from functools import cached_property

import numpy as np

from hpcstoch.exact.enumeration.classes import reachable
from hpcstoch.exact.enumeration.costs import MOST_LISTED, Costs
from hpcstoch.exact.enumeration.implicit import implicit_step
from hpcstoch.exact.enumeration.jumps import Matrix
from hpcstoch.exact.enumeration.operator import Operator
from hpcstoch.exact.enumeration.squaring import square
from hpcstoch.exact.enumeration.stepper import SAME_MOMENT, Stepper
from hpcstoch.exact.enumeration.weights import Weights
from hpcstoch.observables.evolution import Evolution
from hpcstoch.planning.protocol import Arrays

_FEW_JUMPS = 1000  # in a stretch: explicit steps are then quick and accurate, and nothing else is considered
_MANY_JUMPS = 1e7  # the Taylor series would round once for each, and lose more than 1e-8
_AT_ONCE = 1.0  # seconds of squaring that are spent without first seeing whether Q comes to rest
_SHORTEST_IMPLICIT = 0.1  # in jumps. If implicit steps shrink to this, explicit ones do better, and cannot stall
_SETTLING_JUMPS = 30  # after a break of the drive the fast modes decay, which explicit steps follow better


class Integrator:
    """Every choice depends on the evolution and its state alone, never on a clock."""

    def __init__(self, evolution: Evolution, operator: Operator) -> None:
        self.costs = Costs(evolution, len(operator.alive))
        self.operator = operator
        self.stepper = Stepper(self.operator, evolution.times[-1])
        self._changes = np.append(evolution.process.model.breaks(), [t for t, _ in evolution.tilt.inserted])
        self._rate = self.costs.fastest_rate()
        self._stretches: dict[float, tuple[bool, float]] = {}
        self._reached: dict[float, np.ndarray] = {}
        self._matrix: Matrix | None = None

    def step(self, q: Weights, last: float, stop: float, state: Arrays) -> None:
        """One step within the stretch from `last` to `stop`, which holds no break of the drive."""
        constant, norm = self._stretch(last, stop)
        stiff = _FEW_JUMPS < norm * (stop - last) < math.inf
        if not constant:
            self._driven(q, last, stop, state, norm if stiff else 0.0)
        elif not (stiff and self._squared(q, norm * (q.time - last), norm * (stop - q.time), stop)):
            self.stepper.constant_step(q, stop)

    def _squared(self, q: Weights, behind: float, ahead: float, stop: float) -> bool:
        """Square if that is cheaper. Where it is dear, the series gets as long first, since Q may come to rest."""
        if stop not in self._reached:
            rates = self.operator.jumps.rates(q.time)[0]
            reached = reachable(rates.T.tocsr() if self.operator.transposed else rates, q.envelope > 0)
            self._reached = {stop: np.flatnonzero(reached)}
        members = self._reached[stop]
        cost = self.costs.squaring(ahead, len(members))
        if cost > self.costs.series(ahead) or (cost > max(_AT_ONCE, self.costs.series(behind)) and ahead < _MANY_JUMPS):
            return False
        square(self._on(members), q, self.stepper.s, stop)
        return True

    def _driven(self, q: Weights, last: float, stop: float, state: Arrays, norm: float) -> None:
        """`control` is the next step's length, the growth rate of Q, the time until which `floor` holds, and dX/dt."""
        step, growth, until, drift = state["control"].tolist()
        kinks = self._kinks
        margin = SAME_MOMENT * stop
        end = float(kinks[(q.time + margin < kinks) & (kinks < stop - margin)].min(initial=stop))
        rates = np.array([growth, drift])
        if step * norm > _SHORTEST_IMPLICIT and (matrix := self._for_implicit(q, last, stop, norm)):
            step = implicit_step(self.stepper, matrix, q, end, step)
            state["floor"] = np.empty(0)
            until = 0.0
        else:
            if until < 0:
                state["floor"], moment = self.stepper.look_ahead(q, end if self.stepper.freezes else stop)
                until = q.time + moment
                step = moment / 10 if state["floor"].size or not step else step
            scale = q.log_scale
            step = self.stepper.driven_steps(q, end, step, rates, state["floor"])
            state["floor"] = state["floor"] * math.exp(scale - q.log_scale) if q.time < until else np.empty(0)
        if self.stepper.freezes and q.time == end:  # at T = 0 a kink opens moves, and empty configurations fill
            until = -1.0
        state["control"] = np.array([step, rates[0], until, rates[1]])

    def _for_implicit(self, q: Weights, last: float, stop: float, norm: float) -> Matrix | None:
        """The matrix for an implicit step, if such steps pay, and Q is in every configuration that it will reach."""
        members = np.flatnonzero(q.envelope)
        settled = norm * (q.time - self._changes[self._changes <= q.time].max()) > _SETTLING_JUMPS
        if not settled or self.costs.implicit(len(members)) > self.costs.explicit(norm * (stop - last)):
            return None
        matrix = self._on(members)
        leaks = matrix.leaks.any() and matrix.entries(np.array([q.time]), 0.0, 0).rates[0, matrix.leaks].any()
        return None if leaks else matrix

    def _stretch(self, last: float, stop: float) -> tuple[bool, float]:
        """Whether nothing is driven, and the generator's greater norm at the two ends; 0 if that cannot matter."""
        if stop not in self._stretches:
            norm = 0.0
            if self.costs.configurations <= MOST_LISTED and self._rate * (stop - last) > _FEW_JUMPS / 4:
                ends = self.operator.coefficients(np.array([last, np.nextafter(stop, 0)]), self.stepper.s.real)
                norm = max(max(self.operator.shift_and_norm(some[0])) for some in ends)
            self._stretches = {stop: (self.operator.generator.basis.is_constant(last, stop), norm)}
        return self._stretches[stop]

    @cached_property
    def _kinks(self) -> np.ndarray:
        kinks = self.operator.generator.kinks()
        assert kinks is not None
        return kinks

    def _on(self, members: np.ndarray) -> Matrix:
        if self._matrix is None or not np.array_equal(self._matrix.members, members):
            self._matrix = Matrix(self.operator.jumps, members, self.operator.transposed)
        return self._matrix
