"""Kinds that are a general kind with its quantity implied."""

from hpcstoch.observables.kinds import distributions, statistics  # noqa: F401  (they register the general kinds)
from hpcstoch.observables.observable import JOB_KINDS, JobKind

_KEYS_OF = {"count": ("count", "sites"), "integral": ("integral",)}  # in place of `of`
_DISTRIBUTIONS = ("density", "below", "above")
_CUMULANTS = ("mean", "variance", "cumulant")

SHORT_NAMES = {  # name: (the general kind, its quantity)
    "magnetization": ("mean", "magnetization"),
    "energy": ("mean", "energy"),
    **{f"magnetization_{kind}": (kind, "magnetization") for kind in ("distribution", *_DISTRIBUTIONS)},
    **{f"work_{kind}": (kind, "work") for kind in (*_CUMULANTS, *_DISTRIBUTIONS)},
    **{f"count_{kind}": (kind, "count") for kind in (*_CUMULANTS, "distribution", *_DISTRIBUTIONS)},
    **{f"integral_{kind}": (kind, "integral") for kind in (*_CUMULANTS, *_DISTRIBUTIONS)},
    "exp_count": ("exp", "count"),
    "exp_integral": ("exp", "integral"),
}

for _name, (_general, _quantity) in SHORT_NAMES.items():
    _own = (key for key in JOB_KINDS[_general].keys if key not in ("of", "sites"))
    JOB_KINDS[_name] = JobKind((*_KEYS_OF.get(_quantity, ()), *_own), JOB_KINDS[_general].read, quantity=_quantity)

# These two have the field's usual factor in place of s.
JOB_KINDS["exp_work"] = JobKind(("k", "given"), statistics.exp_work, quantity="work")
JOB_KINDS["exp_magnetization"] = JobKind(("a", "given"), statistics.exp_magnetization, quantity="magnetization")
