"""From the phases that lead to rows, with their errors and flags."""

from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from hpcstoch.errors.tolerance import exceeds
from hpcstoch.model.process import Gibbs
from hpcstoch.observables import long_time as leading
from hpcstoch.observables.kinds import LongTime
from hpcstoch.observables.long_time import PROFILE, RATE, SCGF
from hpcstoch.operators.symmetry import Symmetry
from hpcstoch.planning.rows import Row
from hpcstoch.tensor.dmrg.convergence import HEAD
from hpcstoch.tensor.dmrg.phases import Contenders
from hpcstoch.tensor.dmrg.search import MARGIN
from hpcstoch.tensor.dmrg.sector import is_homogeneous

_NOTICEABLE = 1e-6  # at fixed χ, a tie or a slow mode that can change a row by more than this flags it
_MOSTLY = 0.9  # the share of the error that a slow mode must then have, since a higher χ would shrink the rest
_SPREAD = 2.0  # the least error of a profile that should be flat, in units of its distance from its mean
_SLOW = "a mode too slow to resolve, such as a wall that hardly moves or phases that hardly mix"


@dataclass(frozen=True)
class Verdict:
    """On one quantity at one s."""

    outcomes: list[Contenders]  # at s = 0 one for each closed class; otherwise just one
    tolerance: float | None  # None at fixed χ
    masses: np.ndarray | None = None  # at s = 0, lower bounds on the probability of ending in each class

    def rows(self, name: str, observable: LongTime, note: str = "", sign: float = 1.0) -> list[Row]:
        """With `sign` −1, the row of θ gives a rate of decay."""
        results = [phase.result for outcome in self.outcomes for phase in outcome.phases]
        best = self.outcomes[0 if self.masses is None else self.masses.argmax()].phases[0].result
        further = range(HEAD, len(best["value"])) if observable.part == "profile" else [observable.order]
        columns = [SCGF, RATE, *further]
        estimated = all(np.isfinite(result["error"]).all() for result in results)
        value, error, ambiguity, failure = self._combined(observable, columns, estimated)
        details = {"chi": best["chis"][-1], "sweeps": int(best["sweeps"]), "discarded_weight": float(best["discarded"])}
        plain = leading.rows_of(name, observable, sign * value, error, details=details, note=note)
        histories = leading.select(observable, sign * best["history"][:, columns]).T.tolist()
        hidden = np.max([result["hidden"][columns] for result in results], axis=0)
        causes = leading.select(observable, np.array([ambiguity, hidden, error]), is_error=True).T
        converged, rows = all(result["converged"] for result in results), []
        for row, history, (tie, slow, total) in zip(plain, histories, causes, strict=True):
            row = replace(row, history=tuple(zip(best["chis"].tolist(), repeat(0.0), history)))
            if not estimated:
                tie, slow, total = 0.0, 0.0, np.inf
                row = replace(row, error=None, log_error=None, note="no error was estimated")
            doubt = failure or self._doubt(tie, slow, total, converged)
            rows.append(row.flagged(doubt) if doubt else row)
        return rows

    def _combined(
        self, observable: LongTime, columns: list[int], estimated: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
        """The numbers, their errors, the part of those that is due to ties, and why they cannot be trusted at all."""
        found = [
            (o.stacked("value")[:, columns], np.where(estimated, o.stacked("error")[:, columns], 0.0))
            for o in self.outcomes
        ]
        values, errors, ambiguities = np.transpose([leading.greatest(*pair) for pair in found], (1, 0, 2))
        value, error, ambiguity, failure = values[0], errors[0], ambiguities[0], ""
        if observable.part == "cumulant" and estimated and ambiguities[:, RATE].any():
            failure = leading.TIED
        if self.masses is not None:
            value, error, unplaced = leading.mixture(values, errors, self.masses)
            ambiguity = unplaced + ambiguities.max(axis=0)
            if observable.part == "cumulant" and estimated and leading.rates_differ(values, errors):
                failure = leading.DIVERGES
            if estimated and (np.abs(values[:, SCGF]) > MARGIN * errors[:, SCGF]).any():
                failure = "the search is stuck away from the stationary state"
        if observable.part == "profile" and self._is_flat():
            # All starts may have settled at one place, of which every other is a copy that no search has seen.
            unseen = (_SPREAD * np.abs(value[PROFILE] - value[PROFILE].mean()) - error[PROFILE]).clip(min=0.0)
            error[PROFILE] += unseen
            ambiguity[PROFILE] += np.where(unseen > 0, error[PROFILE], 0.0)
        return value, error, ambiguity, next((outcome.doubt for outcome in self.outcomes if outcome.doubt), failure)

    def _is_flat(self) -> bool:
        """Whether translation symmetry makes the true profile the same at every site."""
        searches = [phase.search for outcome in self.outcomes for phase in outcome.phases]
        process = replace(searches[0].process, start=Gibbs())  # the start only picks the classes
        symmetric = Symmetry.of(process, searches[0].quantity).translations
        return symmetric and all(is_homogeneous(search.table, process.lattice) for search in searches)

    def _doubt(self, tie: float, slow: float, error: float, converged: bool) -> str:
        """From the parts of an error that are due to ties and to slow modes, and the whole."""
        if tie > (self.tolerance or _NOTICEABLE):
            return leading.TIED
        if self.tolerance is None:
            return f"the error is due to {_SLOW}" if slow > max(_NOTICEABLE, _MOSTLY * error) else ""
        if error <= self.tolerance:
            return ""
        unconverged = "max_chi, or sweeps that gain too little"
        return exceeds(
            self.tolerance, _SLOW if 2 * slow > error else "rounding or a near tie" if converged else unconverged
        )
