"""Missing pixels: one way to mark them, and a fill that leaves no halo."""

from typing import Any

import numpy as np
from scipy import ndimage


def with_nan(block: Any, nodata: float | None = None) -> np.ndarray:
    """Return a float64 copy in which masked, infinite and `nodata` pixels are NaN."""
    raw = np.ma.getdata(block)
    with np.errstate(all="ignore"):
        values = raw.astype(np.float64, order="C")
        missing = ~np.isfinite(values) | np.ma.getmask(block)
        if nodata is not None:
            # A float32 file's fill value is often written down in too few or too many digits.
            missing |= values == (raw.dtype.type(nodata) if raw.dtype.kind == "f" else nodata)
    values[missing] = np.nan
    return values


def filled(plane: np.ndarray) -> np.ndarray:
    """Return the plane with its NaN replaced by a smooth continuation of their neighbours."""
    missing = np.isnan(plane)
    if not missing.any():
        return plane
    if missing.all():
        return np.zeros_like(plane)
    nearest = ndimage.distance_transform_edt(missing, return_distances=False, return_indices=True)
    plane = plane[tuple(nearest)]
    for _ in range(2):
        np.copyto(plane, ndimage.uniform_filter(plane, 3), where=missing)
    return plane


def enlarged(planes: np.ndarray, factor: int) -> np.ndarray:
    """Repeat each pixel of the last two axes over the fine pixels that it covers."""
    return planes.repeat(factor, -2).repeat(factor, -1)


def encoded(values: np.ndarray, dtype: np.dtype, nodata: float | None) -> np.ndarray:
    """Return floats as this type, rounded and clipped, with `nodata` for NaN and only for NaN."""
    missing, floats = np.isnan(values), dtype.kind == "f"
    limits: Any = np.finfo(dtype) if floats else np.iinfo(dtype)
    # The largest 64-bit integer rounds up as a float, and would wrap.
    low, high = float(limits.min), float(limits.max)
    high = high if high <= limits.max else np.nextafter(high, 0)
    exact = values if floats else np.rint(np.where(missing, 0, values).astype(float))
    result = (exact if exact.dtype == dtype else np.clip(exact, low, high)).astype(dtype)
    if nodata is not None:
        fill = dtype.type(nodata)
        clash = (result == fill) & ~missing
        upwards = ((values[clash] >= nodata) & (nodata < high)) | (nodata <= low)
        # GDAL takes floats within a few rounding errors of nodata for it.
        step = max(abs(nodata) * 16 * float(limits.eps), float(limits.tiny)) if floats else 1
        result[clash] = np.where(upwards, nodata + step, nodata - step)
        result[missing] = fill
    return result
