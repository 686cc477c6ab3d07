"""The observables. Importing a file of this package makes its kinds known to job files and to every solver."""

from importlib import import_module
from pkgutil import iter_modules

from hpcstoch.model.quantities import Count, Integral, Observable, Pin, Quantity, Work
from hpcstoch.observables.kinds.distributions import Distribution
from hpcstoch.observables.kinds.free_energy import DissipatedWork, FreeEnergyChange, PartitionFunction, ReversibleRatio
from hpcstoch.observables.kinds.long_times import LongTime, PassageTime, QuasiStationary, SpectralGap
from hpcstoch.observables.kinds.quantities import Cumulant, ExpMagnetization, Exponential, Mean, Variance
from hpcstoch.observables.kinds.sampling_cost import CompressionError, RelativeVariance
from hpcstoch.observables.kinds.states import (
    Autocorrelation,
    Correlation,
    Energy,
    Magnetization,
    Probability,
    Profile,
    Survival,
)

__all__ = [
    "Autocorrelation", "CompressionError", "Correlation", "Count", "Cumulant", "DissipatedWork", "Distribution",
    "Energy", "ExpMagnetization", "Exponential", "FreeEnergyChange", "Integral", "LongTime", "Magnetization", "Mean",
    "Observable", "PartitionFunction", "PassageTime", "Pin", "Probability", "Profile", "Quantity", "QuasiStationary",
    "RelativeVariance", "ReversibleRatio", "SpectralGap", "Survival", "Variance", "Work",
]  # fmt: skip

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
