"""The arrays of NumPy and pandas that do not mean what their raw numbers say."""

from typing import Any

import numpy as np


def unmasked(values: Any) -> Any:
    """`values` with NaN wherever a mask or pandas marks a gap."""
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, list | tuple):
        return [np.nan if type(own).__name__ == "NAType" else unmasked(own) for own in values]
    if hasattr(values, "notna") and hasattr(values, "where"):
        return values.astype(object).where(values.notna(), np.nan)
    return values


def calendar_years(years: Any) -> Any:
    """`years`, with any dates and periods replaced by their calendar years."""
    if isinstance(years, np.ndarray) and years.dtype.kind == "M":
        return np.where(np.isnat(years), np.nan, years.astype("datetime64[Y]").astype(float) + 1970)
    if isinstance(years, list | tuple) or getattr(getattr(years, "dtype", None), "kind", "") in ("M", "O"):
        dated = (calendar_years(np.array(own)) if isinstance(own, np.datetime64) else own for own in years)
        years = [getattr(own, "year", own) for own in dated]
    return unmasked(years)
