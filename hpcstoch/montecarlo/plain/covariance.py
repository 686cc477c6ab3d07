"""The covariance of any two quantities, at one time or at two."""

import numpy as np

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import Observations
from hpcstoch.montecarlo.plain.estimator import Estimator, Linearised
from hpcstoch.montecarlo.plain.limits import Variable
from hpcstoch.montecarlo.plain.moments import PLAIN, Moments
from hpcstoch.montecarlo.plain.sample import Followed, Sample
from hpcstoch.montecarlo.plain.sums import PathSums
from hpcstoch.observables.formula import EVERYTHING
from hpcstoch.observables.kinds import Covariance


class OfCovariance(Estimator):
    """The features are A·B, A and B, each about its centre and times the share that meets the condition."""

    def __init__(self, kind: Covariance, process: Process, times: tuple[float, ...]) -> None:
        earlier = times if kind.since is None else (min(kind.since, times[-1]),)
        self._variables = Variable(process, earlier, kind.first), Variable(process, times, kind.second)
        self._condition = EVERYTHING.given(kind.given)
        self._sums = PathSums(process, times, [self._condition], besides=(kind.first, kind.second))
        self.conditional = kind.given is not None
        self.observed = isinstance(kind.given, Observations)
        self.carriers = np.full(3 + self.conditional, PLAIN)
        self.wanted = self._sums.wanted | Followed(times=earlier)

    def centres(self, trial: Sample) -> np.ndarray:
        return np.array(np.broadcast_arrays(*self._values(trial)))[:, 0]

    def read(self, sample: Sample, centres: np.ndarray) -> list[np.ndarray]:
        first, second = (values - centre for values, centre in zip(self._values(sample), centres, strict=True))
        share = self._sums.share(self._condition, sample)
        return [share * first * second, share * first, share * second, share][: len(self.carriers)]

    def linearised(self, moments: Moments, centres: np.ndarray) -> Linearised:
        share = moments.mean[-1] if self.conditional else np.ones_like(moments.mean[0])
        product, first, second = moments.mean[:3] / share
        present = moments.effective_paths(-1) if self.conditional else moments.count
        bessel = np.where(present > 1, present / (present - 1), 1)
        slopes = [np.ones_like(share), -second, -first, 2 * first * second - product][: len(self.carriers)]
        one, other = self._variables
        step = one.step() * other.step() * self.share_of_one(moments)
        certain = one.certain() | other.certain()
        value = np.where(certain, 0.0, bessel * (product - first * second))
        return Linearised(value, np.array(slopes) * bessel / share, step, certain)

    def _values(self, sample: Sample) -> list[np.ndarray]:
        return [sample.values(variable.quantity, variable.times)[..., None] for variable in self._variables]
