"""From the phases that lead to rows, with their errors and flags."""

from dataclasses import dataclass, replace
from itertools import repeat
from typing import NamedTuple

import numpy as np

from hpcstoch.errors.flags.common import Exceeds
from hpcstoch.errors.flags.dmrg import NotStationary, SlowMode, SlowModeExceeds
from hpcstoch.errors.flags.long_times import CumulantDiverges, Tied
from hpcstoch.model.process import Gibbs
from hpcstoch.observables import long_time
from hpcstoch.observables.kinds import LongTime
from hpcstoch.observables.long_time import PROFILE, RATE, SCGF
from hpcstoch.operators.symmetry import Symmetry
from hpcstoch.planning.flag import Flag
from hpcstoch.planning.rows import Row
from hpcstoch.tensor.dmrg.contenders import Contenders, Phase, same_phase
from hpcstoch.tensor.dmrg.convergence import HEAD
from hpcstoch.tensor.dmrg.search import MARGIN
from hpcstoch.tensor.dmrg.sector import is_homogeneous

_NOTICEABLE = 1e-6  # at fixed χ, a tie or a slow mode that can change a row by more than this flags it
_MOSTLY = 0.9  # the share of the error that a slow mode must then have, since a higher χ would shrink the rest
_SPREAD = 2.0  # the least error of a profile that should be flat, in units of its distance from its mean


class _Combined(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    ambiguity: np.ndarray  # the part of the error that is due to ties
    failure: Flag | None  # why the numbers cannot be trusted at all


@dataclass(frozen=True)
class Verdict:
    """On one quantity at one s."""

    outcomes: list[Contenders]  # at s = 0 one for each closed class; otherwise just one
    tolerance: float | None  # None at fixed χ
    masses: np.ndarray | None = None  # at s = 0, lower bounds on the probability of ending in each class

    @property
    def phases(self) -> list[Phase]:
        return [phase for outcome in self.outcomes for phase in outcome.phases]

    @property
    def best(self) -> Phase:
        return self.outcomes[0 if self.masses is None else self.masses.argmax()].phases[0]

    @property
    def is_one_phase(self) -> bool:
        """Whether all searches that are left have reached the same state."""
        return all(phase is self.best or same_phase(phase, self.best) for phase in self.phases)

    def rows(self, name: str, observable: LongTime, note: str = "", sign: float = 1.0) -> list[Row]:
        """With `sign` −1, the row of θ gives a rate of decay."""
        best = self.best.result
        further = range(HEAD, len(best["value"])) if observable.part == "profile" else [observable.order]
        columns = [SCGF, RATE, *further]
        estimated = all(np.isfinite(phase.result["error"]).all() for phase in self.phases)
        found = self._combined(observable, columns, estimated)
        details = {"chi": best["chis"][-1], "sweeps": int(best["sweeps"]), "discarded_weight": float(best["discarded"])}
        plain = long_time.rows_of(name, observable, sign * found.value, found.error, details=details, note=note)
        histories = long_time.select(observable, sign * best["history"][:, columns]).T.tolist()
        hidden = np.max([phase.result["hidden"][columns] for phase in self.phases], axis=0)
        causes = long_time.select(observable, np.array([found.ambiguity, hidden, found.error]), is_error=True).T
        rows = []
        for row, history, errors in zip(plain, histories, causes.tolist(), strict=True):
            row = replace(row, history=tuple(zip(best["chis"].tolist(), repeat(0.0), history)))
            if not estimated:
                errors = [0.0, 0.0, np.inf]
                row = replace(row, error=None, log_error=None, note="no error was estimated")
            flag = found.failure or self._flag(*errors)
            rows.append(row.flagged(flag) if flag else row)
        return rows

    def _combined(self, observable: LongTime, columns: list[int], estimated: bool) -> _Combined:
        by_class = [
            long_time.greatest(o.stacked("value")[:, columns], np.where(estimated, o.stacked("error")[:, columns], 0.0))
            for o in self.outcomes
        ]
        values, errors, ambiguities = np.transpose(by_class, (1, 0, 2))
        is_cumulant = observable.part == "cumulant" and estimated
        failure: Flag | None = Tied() if is_cumulant and ambiguities[:, RATE].any() else None
        if self.masses is None:
            (value,), (error,), (ambiguity,) = values, errors, ambiguities
        else:
            value, error, unplaced = long_time.mixture(values, errors, self.masses)
            ambiguity = unplaced + ambiguities.max(axis=0)
            if is_cumulant and long_time.rates_differ(values, errors):
                failure = CumulantDiverges()
            if estimated and (np.abs(values[:, SCGF]) > MARGIN * errors[:, SCGF]).any():
                failure = NotStationary()
        if observable.part == "profile" and (orbits := self._alike_sites()) is not None:
            # All starts may have settled at one place, of which every other is a copy that no search has seen.
            flat = (np.bincount(orbits, value[PROFILE]) / np.bincount(orbits))[orbits]
            unseen = (_SPREAD * np.abs(value[PROFILE] - flat) - error[PROFILE]).clip(min=0.0)
            error[PROFILE] += unseen
            ambiguity[PROFILE] += np.where(unseen > 0, error[PROFILE], 0.0)
        return _Combined(value, error, ambiguity, next((o.doubt for o in self.outcomes if o.doubt), failure))

    def _alike_sites(self) -> np.ndarray | None:
        """The orbit of each site, if translations make the true profile the same in every cell."""
        search = self.phases[0].search
        symmetry = Symmetry.of(replace(search.process, start=Gibbs()), search.quantity)  # the start only picks classes
        if symmetry.translations and all(is_homogeneous(p.search.table, symmetry.lattice) for p in self.phases):
            return symmetry.site_orbits
        return None

    def _flag(self, tie: float, slow: float, error: float) -> Flag | None:
        """From the parts of an error that are due to ties and to slow modes, and the whole."""
        if tie > (self.tolerance or _NOTICEABLE):
            return Tied()
        if self.tolerance is None:
            return SlowMode() if slow > max(_NOTICEABLE, _MOSTLY * error) else None
        if error <= self.tolerance:
            return None
        if 2 * slow > error:
            return SlowModeExceeds(self.tolerance)
        unconverged = [phase for phase in self.phases if not phase.result["converged"]]
        if not unconverged:
            return Exceeds(self.tolerance, "rounding or a near tie")
        ladder = unconverged[0].search.ladder
        chi = int(unconverged[0].result["chis"][-1])
        if ladder.is_cap(chi):
            return ladder.flag(chi, self.tolerance, truncation=error, rounding=0.0)
        return Exceeds(self.tolerance, "sweeps that gain too little")
