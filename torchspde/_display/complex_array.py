"""Complex values as a labelled array that can be saved. Importing this needs xarray."""

from typing import Any

import numpy as np
import xarray


class ComplexArray(xarray.DataArray):
    """A `DataArray` that writes complex values to netCDF, which has no type for them."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        """Write it, with the real and imaginary parts along a last dimension `complex`.

        The options `auto_complex` and `invalid_netcdf` leave the values to their engines.
        """
        array = xarray.DataArray(self)
        is_engines_job = options.get("auto_complex") or options.get("invalid_netcdf")
        if np.iscomplexobj(array) and not is_engines_job:
            array = xarray.concat([array.real, array.imag], "complex").transpose(..., "complex")
        return array.to_netcdf(*arguments, **options)
