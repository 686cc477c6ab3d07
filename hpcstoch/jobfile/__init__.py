"""From a job file, or the same as a mapping, to validated problems."""

from hpcstoch.jobfile.job import Job, Spread, load
from hpcstoch.jobfile.points import SweepPoint
from hpcstoch.jobfile.sharing import conflict

__all__ = ["Job", "Spread", "SweepPoint", "conflict", "load"]
