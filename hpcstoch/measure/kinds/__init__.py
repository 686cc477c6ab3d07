"""The observables. Importing a file of this package makes its kinds known to job files and to every solver."""

from importlib import import_module
from pkgutil import iter_modules

from hpcstoch.measure.kinds.cumulants import Cumulant, Mean, Variance
from hpcstoch.measure.kinds.distributions import Distribution
from hpcstoch.measure.kinds.exponentials import ExpMagnetization, Exponential
from hpcstoch.measure.kinds.free_energy import DissipatedWork, FreeEnergyChange, PartitionFunction, ReversibleRatio
from hpcstoch.measure.kinds.history import Autocorrelation, Survival
from hpcstoch.measure.kinds.long_times import LongTime, PassageTime, QuasiStationary, SpectralGap
from hpcstoch.measure.kinds.sampling_cost import CompressionError, RelativeVariance
from hpcstoch.measure.kinds.states import Correlation, Energy, Magnetization, Probability, Profile
from hpcstoch.measure.observable import bounds_logarithm
from hpcstoch.problem.quantities import Count, Integral, Observable, Pin, Quantity, Work

__all__ = [
    "Autocorrelation", "CompressionError", "Correlation", "Count", "Cumulant", "DissipatedWork", "Distribution",
    "Energy", "ExpMagnetization", "Exponential", "FreeEnergyChange", "Integral", "LongTime", "Magnetization", "Mean",
    "Observable", "PartitionFunction", "PassageTime", "Pin", "Probability", "Profile", "Quantity", "QuasiStationary",
    "RelativeVariance", "ReversibleRatio", "SpectralGap", "Survival", "Variance", "Work", "bounds_logarithm",
]  # fmt: skip

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
