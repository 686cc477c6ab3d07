"""From a job file, or the same as a mapping, to validated problems."""

from hpcstoch.jobfile.job import Job, Point, load
from hpcstoch.jobfile.sharing import conflict

__all__ = ["Job", "Point", "conflict", "load"]
