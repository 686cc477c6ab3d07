"""The named models and lattices, as data. A file of this package that registers a model makes it known to job files."""

from importlib import import_module
from pkgutil import iter_modules

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
