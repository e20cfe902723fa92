"""One kind of error for every file that cannot be read, which names the file."""

import importlib
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..chunks.arrays import LazyArray, Window, read
from .remote import Place, Url

_CUT_OFF = re.compile(r"cut off|truncat|too short|missing|end of (file|data)|failed to read", re.I)


class UnreadableFileError(ValueError):
    """The file is missing, damaged or not what its name says."""


class UnreachableError(OSError):
    """A server does not answer as it should. What was computed so far stays good."""


class AmbiguousFileError(ValueError):
    """The file is sound, but the user has to say how it is meant."""


@contextmanager
def reading(path: Place) -> Iterator[None]:
    """Turn whatever a format's library raises into an error that names the file."""
    try:
        yield
    except (UnreadableFileError, AmbiguousFileError, UnreachableError):
        raise
    except Exception as error:
        cause = error.__cause__ if type(error).__name__ == "RasterioIOError" else None
        reason = " ".join(str(cause or error).split()).rstrip(".") or type(error).__name__
        if isinstance(error, KeyError):
            reason = f"it has an entry that is not understood, or lacks one ({reason})"
        if isinstance(path, Url):
            reason = re.sub(r"(/vsicurl/)?https?://\S+", "it", reason)
            raise UnreachableError(
                f"Cannot read {path}: {reason[:200]}. Check the address and the network; it must "
                "be a GeoTIFF or a .zarr store that needs no login."
            ) from error
        remedy = "If the program that wrote it opens it, export it from there in another form."
        if isinstance(error, EOFError | struct.error) or _CUT_OFF.search(reason):
            remedy = "Check that it is complete, or export it again."
        elif isinstance(error, PermissionError):
            remedy = "Check its permissions, and that no other program holds it."
        raise UnreadableFileError(f"Cannot read {path}: {reason[:300]}. {remedy}") from error


def guarded(array: Any, path: Place) -> LazyArray:
    """Return a view of a file's lazy array whose failures name the file."""

    def fetch(window: Window) -> np.ndarray:
        with reading(path):
            return read(array, window)

    return LazyArray(tuple(array.shape), array.dtype, fetch)


def optional(package: str, path: Path) -> Any:
    """Import the package that a format needs, or say how to get it."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise AmbiguousFileError(f"Reading {path} needs {package}: pip install {package}") from None
