"""Which observables a guide can steer towards, and which only plain paths give."""

from hpcstoch.model.process import Process
from hpcstoch.model.quantities import AllIn, Observations, SiteChanges, Threshold
from hpcstoch.observables import kinds
from hpcstoch.observables.kinds.likelihood import Likelihood
from hpcstoch.observables.needs import Need
from hpcstoch.observables.observable import Kind

# Plain paths give these, and guided ones do not.
ONLY_PLAIN = (Need.LARGEST_CLUSTERS, Need.PATH_COVARIANCES, Need.PATH_EVENTS, Need.GRADIENTS)


def needs_guide(process: Process, kind: Kind) -> bool:
    """Typical paths give all else, and are quicker without one."""
    if isinstance(kind, kinds.LongTime):
        return bool(kind.s)
    given = getattr(kind, "given", None)
    if isinstance(kind, kinds.Distribution | kinds.PassageTime | Likelihood) or isinstance(given, Observations):
        return True
    if isinstance(kind, kinds.Survival):
        return not isinstance(kind.until, SiteChanges)
    if isinstance(given, AllIn | Threshold) and not kind.needs(process).intersection(ONLY_PLAIN):
        return True
    formula = None if isinstance(kind, kinds.StructureFactor) else kind.formula(process)
    return any((each.tilt.s or each.probe.a) and not each.tilt.knots for each in (formula.sources if formula else ()))
