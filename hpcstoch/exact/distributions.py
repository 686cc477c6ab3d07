"""The distribution of a quantity of the configuration, straight from the probabilities."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.errors.flags.common import BadSum
from hpcstoch.exact.enumeration.evolve import ExactEvolution
from hpcstoch.exact.enumeration.readings import log_probe, underflow_error
from hpcstoch.exact.enumeration.weights import ROUNDING, Weights, log_totals
from hpcstoch.exact.spaces.space import Space
from hpcstoch.model.problem import Problem
from hpcstoch.model.quantities import PathQuantity, Threshold
from hpcstoch.observables.evolution import Evolution, Probe
from hpcstoch.observables.formula import Source
from hpcstoch.observables.kinds import Distribution
from hpcstoch.observables.ranges import even_spacing
from hpcstoch.observables.readouts import LogSums
from hpcstoch.operators.path_weight import PathWeight
from hpcstoch.planning.protocol import Arrays, Rounds
from hpcstoch.planning.rows import Row


@dataclass(frozen=True, eq=False)
class ExactDistribution(ExactEvolution):
    """Gives `at`, `log` and `log_error`, each (times, rows) and padded with NaN; and whether the condition is `met`."""

    wanted: Distribution

    @property
    def label(self) -> str:
        return f"distribution from the {super().label}"

    def read(self, space: Space, q: Weights) -> Arrays:
        from scipy.special import logsumexp

        (probe,) = self.evolution.probes
        logs, excess, _ = q.as_factor()
        logs += log_probe(space, probe, q.time)
        present = logs > -np.inf
        found = np.full((3, self.wanted.row_count(space.process)), np.nan)
        if self.wanted.at is not None:
            found[0] = self.wanted.at
        if present.any() and np.isfinite(q.error):
            values, atom = np.unique(space.values(probe.of, q.time)[present], return_inverse=True)
            masses = log_totals(logs[present], atom, len(values))
            excess = np.bincount(atom, excess[present] * np.exp(logs[present] - masses[atom]))
            total = logsumexp(masses)
            masses -= total
            common = 2 * q.error + ROUNDING * (16 + abs(total)) + underflow_error(excess @ np.exp(masses))
            spacing = None if self.wanted.width else even_spacing(space.process, probe.of)
            for number, x in enumerate(self._points(values, masses, spacing)):
                terms = masses + self._log_kernel(x, values, spacing)
                log = float(logsumexp(terms))
                own = underflow_error(excess @ np.exp(terms - log)) + 4 * ROUNDING * abs(log) if log > -np.inf else 0.0
                found[:, number] = x, log, common + own
        return dict(zip(("at", "log", "log_error"), found, strict=True)) | {"met": np.array(present.any())}

    def _points(self, values: np.ndarray, masses: np.ndarray, spacing: tuple[float, float] | None) -> np.ndarray:
        from hpcstoch.observables.inversion import every_value, round_range

        wanted = self.wanted
        if wanted.at is not None:
            return np.array(wanted.at)
        height = masses - masses.max() + wanted.decades * np.log(10)
        reach = wanted.width * np.sqrt(2 * height[height >= 0])
        low = (values[height >= 0] - reach).min()
        high = (values[height >= 0] + reach).max()
        if spacing:
            return every_value(*spacing, low, high, wanted.points)
        return round_range(low, high, wanted.points) if high > low else np.array([low])

    def _log_kernel(self, x: float, values: np.ndarray, spacing: tuple[float, float] | None) -> np.ndarray:
        """The logarithm of what an atom at each of the values adds to the row at x."""
        from scipy.special import log_ndtr

        from hpcstoch.observables.inversion import TYPED

        part = self.wanted.part
        if width := self.wanted.width:
            distances = (x - values) / width
            if part == "density":
                return -(distances**2) / 2 - np.log(width * np.sqrt(2 * np.pi))
            return log_ndtr(distances if part == "below" else -distances)
        slack = TYPED * spacing[1] if spacing else Threshold(self.wanted.quantity, x, True).slack
        too_high = (values > x + slack) & (part != "above")
        too_low = (values < x - slack) & (part != "below")
        return np.where(too_high | too_low, -np.inf, 0.0)


def state_distribution_rows(problem: Problem, name: str, wanted: Distribution) -> Rounds[list[Row]]:
    assert not isinstance(wanted.quantity, PathQuantity)
    source = Source(PathWeight(), Probe(of=wanted.quantity)).given(wanted.given)
    (result,) = yield [
        ExactDistribution(Evolution(problem.process, source.tilt, problem.times, (source.probe,)), wanted)
    ]
    rows = []
    for number, t in enumerate(problem.times):
        found = np.transpose([result[key][number] for key in ("at", "log", "log_error")])
        failure = BadSum() if result["met"][number] else LogSums([(1, source)]).impossibility
        for at, log, error in found[~np.isnan(found[:, 0])].tolist() or [(None, np.nan, np.nan)]:
            rows.append(
                Row(name, t, at).flagged(failure) if np.isnan(log) else Row.from_log(name, t, log, error, at=at)
            )
    return rows
