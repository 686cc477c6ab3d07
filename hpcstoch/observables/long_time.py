"""From the leading eigenvalue of each communicating class to long-time rows. `exact` and `dmrg` share this.

The configurations that the start can reach fall into classes, within which each can reach every other. As t → ∞ the
class with the greatest eigenvalue carries all the weight. A class's numbers are a vector (θ, x, profile…); for a
higher cumulant they are (θ, x, that cumulant).
"""

from typing import Any

import numpy as np

from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import Count
from hpcstoch.model.refusals import InputError
from hpcstoch.observables.kinds import LongTime
from hpcstoch.operators.jumps import fixed_increments
from hpcstoch.operators.terms import Generator
from hpcstoch.planning.rows import Row

SCGF, RATE, PROFILE = 0, 1, slice(2, None)
_MAX_EXPONENT = 200.0  # of the weight e^{−s·increment} of one jump: products of three of them must stay finite
_NOTABLE_SHARE = 1e-6  # of the paths; if fewer end in an absorbing state, they change no row enough to mislead


def long_time_observables(problem: Problem) -> dict[str, LongTime]:
    return {name: o for name, o in problem.observables.items() if isinstance(o, LongTime)}


def check_tilts(problem: Problem) -> None:
    lattice, model = problem.process.lattice, problem.process.model
    for name, observable in long_time_observables(problem).items():
        if observable.s and isinstance(observable.quantity, Count):
            increments = fixed_increments(model, observable.quantity)
            if increments is None:
                generator = Generator(lattice, model, observable.quantity)
                rates, increments = generator.rates(generator.basis.levels(model.breaks()[-1]))
                increments = increments[rates > 0]
            if abs(observable.s) * np.abs(increments).max(initial=0.0) > _MAX_EXPONENT:
                raise InputError(f"observables.{name}.s", f"weights a jump by a factor beyond e^±{_MAX_EXPONENT:g}")


def absorption_note(observable: LongTime, share: float) -> str:
    """Why a number that is right may not be the one that was wanted; empty if there is no such trap.

    An absorbing state is a configuration that no jump leaves. At s = 0, `share` is the probability of ending in one.
    Otherwise it is 1 if one of them is the leading class, and 0 if not.
    """
    if share < _NOTABLE_SHARE or (observable.s == 0 and observable.part in ("scgf", "rate_function")):
        return ""
    remedy = "to leave it out, use a fixed start that cannot reach it"
    if observable.s:
        return f"this is the value of an absorbing state, whose paths lead however rare they are; {remedy}"
    if share > 1 - _NOTABLE_SHARE:
        return "every path ends in an absorbing state; quasi_stationary_profile and decay_rate describe the time before"
    return f"a share of {share:.2g} of the paths ends in an absorbing state, and is included; {remedy}"


def rates_differ(values: np.ndarray, errors: np.ndarray) -> bool:
    """Whether classes (classes, numbers) differ in x. The higher cumulants of their mixture then have no limit."""
    return bool((values[:, RATE] - errors[:, RATE]).max() > (values[:, RATE] + errors[:, RATE]).min())


def greatest(values: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The numbers of the contender with the greatest θ, their errors, and the part of those that is due to ties.

    The arguments have shape (contenders, numbers). Where θ cannot tell contenders apart, the truth may lie anywhere
    between them.
    """
    floors, ceilings = values[:, SCGF] - errors[:, SCGF], values[:, SCGF] + errors[:, SCGF]
    best = floors.argmax()
    tied = ceilings >= floors[best]
    distances = np.abs(values[tied] - values[best])
    error = (distances + errors[tied]).max(axis=0)
    error[SCGF] = max(errors[best, SCGF], ceilings.max() - values[best, SCGF])
    ambiguity = (distances - errors[tied] - errors[best]).max(axis=0).clip(min=0)
    ambiguity[SCGF] = 0.0
    return values[best], error, ambiguity


def mixture(values: np.ndarray, errors: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same at s = 0, where every closed class has θ = 0 and counts with the probability of ending in it.

    `masses` are lower bounds on those probabilities. What they lack of 1 may end in any class.
    """
    unplaced = max(1 - masses.sum(), 0.0)
    shares = masses + unplaced / len(masses)
    value, error, ambiguity = shares @ values, shares @ errors, unplaced * np.ptp(values, axis=0)
    value[SCGF] = error[SCGF] = ambiguity[SCGF] = 0.0
    return value, error + ambiguity, ambiguity


def select(observable: LongTime, numbers: np.ndarray, is_error: bool = False) -> np.ndarray:
    """An observable's entries, or their errors, from (…, θ x profile) to (…, entries)."""
    if observable.part == "rate_function":
        factors = np.array([[-1.0], [-observable.s]])
        return numbers[..., :2] @ (np.abs(factors) if is_error else factors)
    return numbers[..., {"scgf": slice(SCGF, RATE), "rate": slice(RATE, RATE + 1)}.get(observable.part, PROFILE)]


def rows_of(name: str, observable: LongTime, value: np.ndarray, error: np.ndarray, **more: Any) -> list[Row]:
    """One row, or one for each site. A row of the rate function I(x) has x as the detail `rate`."""
    if observable.part == "rate_function":
        more["details"] = {**more.get("details", {}), "rate": float(value[RATE])}
    pairs = np.transpose([select(observable, value) + 0.0, select(observable, error, is_error=True)]).tolist()
    sited = observable.part == "profile"
    return [Row.from_value(name, None, x, off, at=i if sited else None, **more) for i, (x, off) in enumerate(pairs)]
