"""Datasets that save as netCDF, whatever the user has called the observables."""

import re
from typing import Any

import xarray as xr

# A name starts with a letter, a digit, _ or a character beyond ASCII, has no /, and does not end in a space.
_ILLEGAL = re.compile(r"^(?=[\x00-\x7f])(?=\W)|/| $")


class Dataset(xr.Dataset):
    """Keeps the user's names, and writes each that netCDF forbids with _ before it or in the place of a character."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **options: Any) -> Any:
        plain = xr.Dataset(self.data_vars, self.coords, self.attrs)
        taken = {*plain.variables, *plain.dims}
        legal = {}
        for name in sorted(filter(_ILLEGAL.search, map(str, taken))):
            legal[name] = _ILLEGAL.sub("_", name)
            while legal[name] in taken:
                legal[name] += "_"
            taken.add(legal[name])
        return plain.rename(legal).to_netcdf(*args, **options)


def saveable(data: xr.Dataset) -> xr.Dataset:
    if any(_ILLEGAL.search(str(name)) for name in (*data.variables, *data.dims)):
        return Dataset(data.data_vars, data.coords, data.attrs)
    return data
