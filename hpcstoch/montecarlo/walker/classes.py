"""The tables of all cells that have codes, and the bounds on their rates."""

from collections.abc import Sequence

import numpy as np

from hpcstoch.model.rule import accepted
from hpcstoch.montecarlo.kernels.tables import Classes
from hpcstoch.montecarlo.walker.layout import LinkBuilder, indices, joined
from hpcstoch.montecarlo.walker.tabulation import Outcome, Tabulated
from hpcstoch.montecarlo.walker.windows import sum_range
from hpcstoch.operators.basis import Basis


def lay_out_classes(size: int, basis: Basis, groups: Sequence[Tabulated], guides: int) -> tuple[Classes, int]:
    """As yet without bounds. Also gives the number of places that are sources of codes."""
    d = basis.model.d
    codes = LinkBuilder()
    wide = LinkBuilder()
    origins: list[np.ndarray] = []
    class_of: list[np.ndarray] = []
    classes: list[list[Outcome]] = [[]]
    places = 0
    for group in groups:
        first_cell = sum(map(len, origins))
        for sources, cells, digits in group.links:
            if sources.shape[1] == 1:
                codes.add(sources[:, 0], first_cell + cells, digits)
            elif digits.any():
                numbers = places + np.arange(len(sources))
                for position, sites in enumerate(sources.T[::-1]):
                    wide.add(sites, numbers, d**position * np.arange(d))
                codes.add(size + numbers, first_cell + cells, digits)
                places += len(sources)
        origins.append(group.origin + sum(map(len, class_of)))
        class_of.append(np.where(group.class_of > 0, group.class_of + len(classes) - 1, 0))
        classes += group.classes
    outcomes = [outcome for listed in classes for outcome in listed]
    laid_out = Classes(
        origin=indices(joined(origins)),
        codes=codes.build(size + places),
        wide=wide.build(size if places else 0),
        class_of=joined(class_of, np.uint16),
        first_outcome=indices(np.cumsum([0, *map(len, classes)])),
        rule=indices([outcome.rule for outcome in outcomes]),
        parameters=joined((outcome.parameters for outcome in outcomes), float).reshape(-1, 3, basis.size),
        gains=joined((outcome.gains for outcome in outcomes), float).reshape(len(outcomes), guides),
        bounds=np.zeros((0, 0, 2)),
        ceiling=np.zeros((0, 0)),
    )
    return laid_out, places


def with_bounds(classes: Classes, basis: Basis, ranges: np.ndarray, negligible: float) -> Classes:
    """For windows in which the levels stay within `ranges`, (windows, 2, levels)."""
    amplitude, bath, uphill = (sum_range(classes.parameters[:, part], ranges) for part in range(3))
    exponents = np.where(np.abs(uphill) > negligible, uphill, 0.0) * basis.betas(bath)[:, None]
    exponents = np.stack([exponents.max(axis=(0, 1)), exponents.min(axis=(0, 1))])
    bounds = np.maximum(amplitude, 0.0)
    for acceptance in ("glauber", "metropolis"):
        chosen = np.array([basis.model.rules[rule].acceptance == acceptance for rule in classes.rule], bool)
        bounds[..., chosen] *= accepted(acceptance, exponents[..., chosen])
    ceiling = np.zeros((len(ranges), len(classes.first_outcome) - 1))
    if len(classes.rule):
        ceiling[:, 1:] = np.add.reduceat(bounds[1], classes.first_outcome[1:-1].astype(np.int64), axis=1)
    return classes._replace(bounds=np.ascontiguousarray(bounds.transpose(1, 2, 0)), ceiling=ceiling)
