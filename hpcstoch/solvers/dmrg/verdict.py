"""From the outcomes of races to rows, with their errors and flags."""

from dataclasses import replace

import numpy as np

from hpcstoch.measure import long_time as leading
from hpcstoch.measure.kinds import LongTime
from hpcstoch.measure.long_time import SCGF
from hpcstoch.planning.rows import Row
from hpcstoch.solvers.dmrg.race import Outcome
from hpcstoch.solvers.dmrg.search import MARGIN

_TIE = 1e-6  # at fixed χ, contenders that differ by more than this, beyond their errors, are flagged


class Verdict:
    """On one quantity at one s. At s = 0 there is a race for each closed class, with its mass; otherwise just one."""

    def __init__(self, s: float, outcomes: list[Outcome], masses: np.ndarray) -> None:
        results = [result for outcome in outcomes for result in outcome.results]
        self.estimated = all(np.isfinite(result["error"]).all() for result in results)
        self.converged = all(result["converged"] for result in results)
        self.broken = any(outcome.failures for outcome in outcomes)
        self.best = outcomes[masses.argmax()].results[0]
        winners = [
            leading.greatest(o.stacked("value"), np.where(self.estimated, o.stacked("error"), 0.0)) for o in outcomes
        ]
        values, errors, ambiguities = np.transpose(winners, (1, 0, 2))
        self.value, self.error, self.ambiguity = values[0], errors[0], ambiguities[0]
        self.stuck = False
        if s == 0:
            self.value, self.error, unplaced = leading.mixture(values, errors, masses)
            self.ambiguity = unplaced + ambiguities.max(axis=0)
            self.stuck = self.estimated and bool((np.abs(values[:, SCGF]) > MARGIN * errors[:, SCGF]).any())

    def rows(self, name: str, observable: LongTime, tolerance: float | None) -> list[Row]:
        """`tolerance` is None at fixed χ."""
        chis = self.best["chis"].tolist()
        details = {
            "chi": chis[-1],
            "sweeps": int(self.best["sweeps"]),
            "discarded_weight": float(self.best["discarded"]),
        }
        plain = leading.rows_of(name, observable, self.value, self.error, details=details)
        histories = leading.select(observable, self.best["history"]).T.tolist()
        ties = leading.select(observable, self.ambiguity, is_error=True) > (tolerance or _TIE)
        rows = []
        for row, history, tied in zip(plain, histories, ties, strict=True):
            row = replace(row, history=tuple((chi, 0.0, value) for chi, value in zip(chis, history, strict=True)))
            if not self.estimated:
                row = replace(row, error=None, log_error=None, note="no error was estimated")
            doubt = self._doubt(observable, row.error, tolerance, tied)
            rows.append(row.flagged(doubt) if doubt else row)
        return rows

    def _doubt(self, observable: LongTime, error: float | None, tolerance: float | None, tied: bool) -> str | None:
        if self.broken:
            return "a search from another start broke down in rounding errors"
        if self.stuck and observable.part in ("rate", "profile"):
            return "the search is stuck away from the stationary state"
        if tied and self.estimated:
            return leading.TIED
        if tolerance is None or (error is not None and error <= tolerance):
            return None
        if self.converged:
            return "rounding or a near tie limits the error"
        return "not converged: the limit was max_chi, or sweeps that gain too little"
