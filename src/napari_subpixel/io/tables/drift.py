"""A drift file: a CSV table of each frame's drift in nm, under a line that names its format."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import AmbiguousFileError, UnreadableFileError, reading
from .delimited import find_dialect, read_delimited

FORMAT = 1
_COLUMNS = ("y [nm]", "x [nm]", "z [nm]")


def write_drift(drift: np.ndarray, path: Path, pixel_size: float) -> None:
    """Write rows of (y, x in pixels, and perhaps z in nm). Frames count from 0."""
    count = drift.shape[1]
    in_nm = drift * [pixel_size, pixel_size, 1][:count]
    header = f"# napari-subpixel drift, format {FORMAT}\n" + ",".join(["frame", *_COLUMNS[:count]])
    draft = path.with_name(path.name + ".partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        rows = np.column_stack([np.arange(len(drift)), in_nm])
        np.savetxt(draft, rows, ["%d", *["%.4f"] * count], ",", header=header, comments="")
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _is_header(names: list[str]) -> bool:
    return {"frame", *_COLUMNS[:2]} <= {name.lower() for name in names}


def read_drift(path: Path, pixel_size: float) -> np.ndarray:
    """Return what `write_drift` was given."""
    if not path.is_file():
        raise UnreadableFileError(f"{path} does not exist; check the path.")
    with reading(path):
        dialect = find_dialect(path, _is_header)
        if dialect is None:
            raise AmbiguousFileError(
                f"{path} is no drift file: it needs the columns frame, y [nm] and x [nm]."
            )
        dialect = replace(dialect, names=[name.lower() for name in dialect.names])
        with path.open(encoding=dialect.encoding, errors="replace") as file:
            stated = re.search(r"drift\W+format (\d+)", file.readline())
        if stated and int(stated[1]) > FORMAT:
            raise AmbiguousFileError(f"{path} is from a later napari-subpixel; upgrade to read it.")
        columns = [name for name in _COLUMNS if name in dialect.names]
        table = read_delimited(path, dialect, ["frame", *columns], []).sort_values("frame")
    in_nm = table[columns].to_numpy(float)
    if not np.array_equal(table["frame"], np.arange(len(table))) or not np.isfinite(in_nm).all():
        raise AmbiguousFileError(f"{path} must have one full row for each frame, counted from 0.")
    return in_nm / [pixel_size, pixel_size, 1][: len(columns)]
