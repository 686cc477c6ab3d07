"""Working out a `Readout` on populations."""

import numpy as np
from scipy.special import ndtr

from hpcstoch.model.configurations import values_of
from hpcstoch.model.quantities import PathQuantity, Pin, Threshold
from hpcstoch.montecarlo.guided.kernels.tables import STOPPED
from hpcstoch.montecarlo.guided.populations import Populations
from hpcstoch.montecarlo.guided.readout import SAME_VALUE, Readout
from hpcstoch.montecarlo.guided.target import Target
from hpcstoch.operators.path_weight import weights_of
from hpcstoch.operators.symmetry import Symmetry

_MOST_EXPONENT = 600.0


class Columns:
    """`target` is in the user's names of the states, as are the readouts and all that is read."""

    def __init__(self, target: Target, populations: Populations) -> None:
        self._target = target
        self._process = target.process
        self._populations = populations

    def configurations(self, time: float) -> np.ndarray:
        """Where each path was."""
        populations = self._populations
        return populations.layout.renaming.back(populations.photographs(populations.schedule.frames.index(time)))

    def factor(self, readout: Readout) -> np.ndarray:
        """For each path."""
        product = np.ones(len(self._populations.logs))
        for time, factor in readout.factors:
            configurations = self.configurations(time)
            if isinstance(factor, Pin) and self._any_site_would_do(readout):
                orbits = Symmetry(self._process.lattice, translations=True).site_orbits
                product *= (configurations[:, orbits == orbits[factor.site]] == factor.state).mean(axis=1)
            else:
                product *= weights_of(self._process, factor, configurations, time)
        return product

    def _any_site_would_do(self, readout: Readout) -> bool:
        """Whether its one factor may be averaged over all translations."""
        target = self._target
        if len(readout.factors) > 1 or readout.sites or readout.edges or readout.frames or target.seen or target.until:
            return False
        ending = target.ending.of if isinstance(target.ending, Threshold) else None
        quantities = (target.quantity, target.final, ending, readout.variable)
        return Symmetry.of(self._process, *(each for each in quantities if each is not None)).translations

    def sums(self, readout: Readout, weights: np.ndarray) -> np.ndarray:
        """(populations, columns), from weights (populations, paths) that include the factors."""
        x = self._variable(readout) if readout.order or readout.at else np.zeros(weights.size)
        x = np.where(weights.ravel() > 0, x, 0.0)
        blocks = [(x[:, None] - readout.centre) ** np.arange(readout.order + 1), _distribution(readout, x)]
        sums = [_summed(weights, block) for block in blocks]
        lattice = self._process.lattice
        for width in [1] * readout.sites + [2] * readout.edges:
            sums.append(self._marginals(weights, self.configurations(readout.time)[:, lattice.runs(width)]))
        if readout.window is not None:
            sums += [_summed(weights, block) for block in self._of_window(readout.window)]
        return np.hstack(sums)

    def _variable(self, readout: Readout) -> np.ndarray:
        if readout.variable is None:
            return self._populations.paths.ledger[:, STOPPED]
        if isinstance(readout.variable, PathQuantity):
            return self._populations.state["quantity"]
        return values_of(self._process, readout.variable, self.configurations(readout.time), readout.time)

    def _marginals(self, weights: np.ndarray, states: np.ndarray) -> np.ndarray:
        """From (paths, places, width). An occupation number n counts as 1 − n of state 0 and n of state 1."""
        model = self._process.model
        count, size = weights.shape
        places, width = states.shape[1:]
        if model.unbounded:
            assert width == 1
            return _summed(weights, np.concatenate([1 - states, states], axis=2).reshape(len(states), -1))
        entries = model.d**width
        index = states @ model.d ** np.arange(width)[::-1] + entries * np.arange(places)
        index += (np.arange(count) * places * entries).repeat(size)[:, None]
        return np.bincount(index.ravel(), weights.repeat(places), count * places * entries).reshape(count, -1)

    def _of_window(self, window: tuple[float, float]) -> list[np.ndarray]:
        populations = self._populations
        mean = populations.state["areas"][:, populations.schedule.windows.index(window)] / (window[1] - window[0])
        later = populations.values(self.configurations(window[0]))
        first = populations.values(self.configurations(0.0))
        return [mean, later, first, later * first, later**2 + first**2]


def _summed(weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.einsum("gp,gpc->gc", weights, columns.reshape(*weights.shape, columns.shape[1]))


def _distribution(readout: Readout, x: np.ndarray) -> np.ndarray:
    beyond = x[:, None] - np.array(readout.at)
    width = readout.width
    slack = SAME_VALUE * max([1.0, *map(abs, readout.at)])
    if readout.part == "density":
        kernel = np.exp(-0.5 * (beyond / width) ** 2) / (width * np.sqrt(2 * np.pi))
    elif readout.part == "mass":
        kernel = np.abs(beyond) <= slack
    else:
        inside = beyond if readout.part == "above" else -beyond
        kernel = ndtr(inside / width) if width else inside >= -slack
    return kernel * np.exp((readout.s * beyond).clip(max=_MOST_EXPONENT))
