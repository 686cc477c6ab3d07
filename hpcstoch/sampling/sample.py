"""What is known of a batch of paths."""

from dataclasses import dataclass

import numpy as np

from hpcstoch.problem.quantities import Quantity


@dataclass(frozen=True)
class Sample:
    """All arrays have the leading axes (paths, record times)."""

    occupation: np.ndarray  # (..., d): how many sites are in each state
    magnetization: np.ndarray
    quantities: dict[Quantity, np.ndarray]
    states: np.ndarray  # (..., sites); no paths unless asked for
    jumps: int  # in all paths together
