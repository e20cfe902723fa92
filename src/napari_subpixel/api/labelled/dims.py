"""Which of a DataArray's dims is which axis, and how far apart its coordinates lie."""

import sys
from typing import Any

from ...io.images.record import letter_named


def is_labelled(image: Any) -> bool:
    """Tell whether something is a DataArray, without importing xarray."""
    return "xarray" in sys.modules and isinstance(image, sys.modules["xarray"].DataArray)


def letters_of(array: Any) -> list[str]:
    """Return t, c, z, y, x or "?" for each dim."""
    return [letter_named(str(dim)) for dim in array.dims]


def step_of(array: Any, dim: Any) -> float | None:
    """Return the distance between a dim's coordinates, which are taken to be evenly spaced."""
    if dim not in array.coords or array[dim].dtype.kind not in "iuf":
        return None
    places = array[dim].to_numpy().astype(float)
    if len(places) == 1:
        return array[dim].attrs.get("step")
    return (places[-1] - places[0]) / (len(places) - 1)


def channel_labels(array: Any) -> list[Any] | None:
    """Return the channels' labels. A channel that was selected alone keeps its label."""
    for name, coordinate in array.coords.items():
        is_channel = letter_named(str(name)) == "c"
        if is_channel and (name in array.dims or coordinate.ndim == 0):
            return coordinate.to_numpy().reshape(-1).tolist()
    return None


def channel_count(array: Any) -> int:
    """Return the length of the dim of channels, which is 1 if there is none."""
    letters = letters_of(array)
    return array.shape[letters.index("c")] if "c" in letters else 1
