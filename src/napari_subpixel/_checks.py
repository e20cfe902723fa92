"""Argument checks whose errors name the argument and say what would do."""

import math
from collections.abc import Callable, Collection
from numbers import Real
from typing import Any

import numpy as np
import psutil


def number(name: str, value: Any, *, least: float = -math.inf, most: float = math.inf) -> float:
    """Return ``value`` as a finite float within the closed range."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not (math.isfinite(value) and least <= float(value) <= most):
        limits = ""
        if most < math.inf:
            limits = f" from {least:g} to {most:g}"
        elif least > -math.inf:
            limits = f" of at least {least:g}"
        raise ValueError(f"{name} must be a finite number{limits}, not {value}.")
    return float(value)


def positive(name: str, value: Any, *, most: float = math.inf) -> float:
    """Return ``value`` as a finite float above zero."""
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return number(name, value, least=0, most=most)


def whole(name: str, value: Any, *, least: float = -math.inf, most: float = math.inf) -> int:
    """Return ``value`` as an int within the closed range."""
    if not number(name, value, least=least, most=most).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}.")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return ``value`` if it is one of the options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}; not {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    """Return ``value`` if it is true or false, and not merely something truthy."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def axis(name: str, value: Any, ndim: int) -> int:
    """Return the axis counted from the front."""
    return whole(name, value, least=-ndim, most=ndim - 1) % ndim


def pixels(name: str, array: Any) -> Any:
    """Return an array of real pixels with two axes or more. A lazy one stays lazy."""
    array = getattr(array, "data", array) if hasattr(array, "dims") else array  # xarray
    if not (hasattr(array, "shape") and isinstance(getattr(array, "dtype", None), np.dtype)):
        array = np.asarray(array)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} has complex values; pass its magnitude or its real part.")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of integers or floats, not of {array.dtype}.")
    if len(array.shape) < 2:
        raise ValueError(f"{name} needs two axes or more, but has shape {array.shape}.")
    if not all(n > 0 for n in array.shape):
        raise ValueError(f"{name} is empty or of unknown size: its shape is {array.shape}.")
    return array


def nodata(name: str, value: Any) -> float | None:
    """Return a fill value, or None for NaN and infinity, which are always missing."""
    return None if isinstance(value, Real) and not math.isfinite(value) else number(name, value)


def fits_in_memory(name: str, size: float, remedy: str) -> None:
    """Refuse to allocate more bytes than the machine, or a limit on this process, has left."""
    free = psutil.virtual_memory().available
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free = min(free, limit - process.memory_info().vms)
    if size > free:
        raise ValueError(
            f"{name} needs {in_bytes(size)} of memory and {in_bytes(free)} is free; {remedy}."
        )


def in_bytes(size: float) -> str:
    """Say a size in the largest unit of which it has one."""
    for scale, unit in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{max(size, 0):.0f} bytes"


class Fields:
    """Checks a frozen dataclass's fields, and stores each in the form that its check returns."""

    def __init__(self, settings: Any) -> None:
        self.settings = settings

    def __call__(self, name: str, check: Callable[..., Any], **limits: Any) -> None:
        object.__setattr__(self.settings, name, check(name, getattr(self.settings, name), **limits))

    def optional(self, name: str, check: Callable[..., Any], **limits: Any) -> None:
        """Check a field unless it is None."""
        if getattr(self.settings, name) is not None:
            self(name, check, **limits)
