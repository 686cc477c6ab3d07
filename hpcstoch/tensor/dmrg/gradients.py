"""Gradients of θ, the rate and the rate function: one more search, in the phase that leads, measures them all."""

import math
from dataclasses import replace

import numpy as np

from hpcstoch.errors.flags.common import Exceeds
from hpcstoch.errors.flags.dmrg import BrokeDown, SlowModeExceeds
from hpcstoch.errors.flags.gradients import NeedsDifferences, NoLogarithm
from hpcstoch.errors.flags.ladder import AtMaxChi
from hpcstoch.model.perturbation import is_perturbation
from hpcstoch.model.process import Process
from hpcstoch.observables.kinds import LongTime
from hpcstoch.observables.kinds.drives import TimelessGradient
from hpcstoch.observables.long_time import RATE, SCGF, select
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.protocol import Arrays, Rounds
from hpcstoch.planning.rows import Row
from hpcstoch.tensor.dmrg.convergence import HEAD, PROFILE
from hpcstoch.tensor.dmrg.plan import SETTLED, LongTimePlan
from hpcstoch.tensor.dmrg.search import MARGIN, Varied
from hpcstoch.tensor.dmrg.sector import holds_all
from hpcstoch.tensor.dmrg.units import EigenSearch

DIFFERENTIATED = ("scgf", "rate", "rate_function")  # the parts of `LongTime`; any other is left to differences
_OWN_SHARE = 0.5  # of the tolerance of a logarithm's derivative; the rest is for the value that divides it


def gradient_rows(plan: LongTimePlan, perturbed: Process, name: str, kind: TimelessGradient) -> Rounds[list[Row]]:
    """`plan` is that of the process without its perturbations."""
    of = kind.of
    assert isinstance(of, LongTime)
    blanks = [Row(name, None, at) for at in range(kind.row_count(perturbed))]

    def failed(flag: Flag) -> list[Row]:
        return [row.flagged(flag) for row in blanks]

    if of.s == 0 and of.part != "rate":  # probability is conserved
        zeros = [Row.from_value(name, None, 0.0, 0.0, at=row.at) for row in blanks]
        return failed(NoLogarithm()) if kind.of_logarithm else zeros
    if unsolved := plan.obstacle:
        return failed(unsolved)
    verdict = yield from plan.verdict([of], searched=True)
    if verdict is None:
        return failed(BrokeDown())
    leader = verdict.best
    if not verdict.is_one_phase:
        return failed(NeedsDifferences("several phases or classes of configurations have weight"))
    if _opens_jumps(perturbed) and not holds_all(leader.search.table):
        return failed(NeedsDifferences("a rate of 0 would lead out of the configurations that are searched"))
    (value,) = verdict.rows(name, of)
    allowed = plan.tolerance or SETTLED
    if kind.of_logarithm:
        if abs(value.value or 0.0) <= 2 * (value.error or 0.0):
            return failed(NoLogarithm())
        allowed *= _OWN_SHARE * abs(value.value or 0.0)
    of_theta, of_rate = select(of, np.eye(2))[:, 0].tolist()
    own = plan.targets([of])
    search = replace(
        leader.search,
        varied=Varied(perturbed, kind.knots, of_theta, of_rate),
        targets=(*(min(target, allowed) if target < math.inf else target for target in own[:HEAD]), allowed),
        top=plan.top,
        to_beat=-math.inf,
        earlier=None,
    )
    (result,) = yield [search]
    if not np.isfinite(result["value"]).all():
        return failed(BrokeDown())
    distances = np.abs(result["value"][:HEAD] - leader.result["value"][:HEAD])
    errors = result["error"][:HEAD] + leader.result["error"][:HEAD]
    if (distances > MARGIN * errors)[[SCGF, RATE][: 1 + search.order]].any():
        return failed(NeedsDifferences("the search for them ended in another phase"))
    rows = _rows(search, result, name, kind, plan.tolerance)
    return [row.flagged(value.flags[0]) if row.reliable and value.flags else row for row in rows]


def _opens_jumps(perturbed: Process) -> bool:
    """Whether a rate that is 0 is among those that are varied."""
    end = perturbed.model.breaks()[-1]
    return any(
        ((rule.rate(end) == 0) & (drive.amplitude != 0)).any()
        for rule in perturbed.model.rules
        for drive in rule.rate.drives
        if is_perturbation(drive.curve)
    )


def _rows(search: EigenSearch, result: Arrays, name: str, kind: TimelessGradient, tolerance: float | None) -> list[Row]:
    assert isinstance(kind.of, LongTime)
    values, errors, hidden = (result[key][PROFILE] for key in ("value", "error", "hidden"))
    if kind.of_logarithm:
        divisor = select(kind.of, result["value"]).item()
        of_divisor = select(kind.of, result["error"], is_error=True).item()
        values = values / divisor
        errors = (errors + np.abs(values) * of_divisor) / abs(divisor)
        hidden = hidden / abs(divisor)
    chi = int(result["chis"][-1])
    details = {"chi": float(chi), "sweeps": int(result["sweeps"]), "discarded_weight": float(result["discarded"])}
    rows = []
    for at, (value, error, slow) in enumerate(zip(values.tolist(), errors.tolist(), hidden.tolist(), strict=True)):
        row = Row.from_value(name, None, value, error, at=at, details=details)
        if tolerance and error > tolerance:
            if 2 * slow > error:
                row = row.flagged(SlowModeExceeds(tolerance))
            elif search.ladder.is_cap(chi):
                row = row.flagged(AtMaxChi(tolerance, chi))
            else:
                row = row.flagged(Exceeds(tolerance, "rounding, or sweeps that gain too little"))
        rows.append(row)
    return rows
