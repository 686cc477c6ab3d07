"""The observables. Importing a file of this package makes its kinds known to job files and to every solver."""

from importlib import import_module
from pkgutil import iter_modules

from hpcstoch.model.quantities import Count, Integral, Observable, Pin, Quantity, Work
from hpcstoch.observables.kinds.covariances import Covariance, StructureFactor
from hpcstoch.observables.kinds.distributions import Distribution
from hpcstoch.observables.kinds.free_energy import (
    DissipatedWork,
    FreeEnergyChange,
    PartitionFunction,
    ReversibleRatio,
    WithEquilibrium,
)
from hpcstoch.observables.kinds.likelihood import Likelihood
from hpcstoch.observables.kinds.long_times import (
    HittingProbability,
    LongTime,
    PassageTime,
    QuasiStationary,
    SpectralGap,
)
from hpcstoch.observables.kinds.sampling_cost import CompressionError, RelativeVariance
from hpcstoch.observables.kinds.states import Autocorrelation, Correlation, Probability, Profile, Survival
from hpcstoch.observables.kinds.statistics import Cumulant, Exponential, Mean
from hpcstoch.observables.observable import JOB_KINDS

__all__ = [
    "JOB_KINDS", "Autocorrelation", "CompressionError", "Correlation", "Count", "Covariance", "Cumulant",
    "DissipatedWork", "Distribution", "Exponential", "FreeEnergyChange", "HittingProbability", "Integral", "Likelihood",
    "LongTime", "Mean", "Observable", "PartitionFunction", "PassageTime", "Pin", "Probability", "Profile", "Quantity",
    "QuasiStationary", "RelativeVariance", "ReversibleRatio", "SpectralGap", "StructureFactor", "Survival",
    "WithEquilibrium", "Work",
]  # fmt: skip

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
