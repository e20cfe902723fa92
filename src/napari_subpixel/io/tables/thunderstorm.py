"""ThunderSTORM's CSV: frames from 1, and lengths from the first pixel's corner."""

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._steps import Steps
from ..errors import AmbiguousFileError
from ..units import in_nanometres, unit_named
from .delimited import find_dialect, read_delimited

UNITS = ("nm", "um", "px")
#: Our name for each column, and the header that is written for it.
_HEADERS = {
    "frame": "frame",
    "x": "x [nm]",
    "y": "y [nm]",
    "sigma": "sigma [nm]",
    "photons": "intensity [photon]",
    "background": "offset [photon]",
    "uncertainty": "uncertainty_xy [nm]",
}
_NAMES = {name: name for name in (*_HEADERS, "id", "split", "channel", "detections")} | {
    "intensity": "photons",
    "offset": "background",
    "uncertainty_xy": "uncertainty",
}
_LENGTHS = ("x", "y", "sigma", "uncertainty")
#: What a spreadsheet would take for the start of a formula, or for the mark that prevents that.
_FORMULA = r"[=+\-@\t\r']"
_BATCH = 50_000


def _parsed(header: str) -> tuple[str | None, str | None]:
    """Return our name for a column, if it is a known one, and the unit that it states."""
    match = re.fullmatch(r"([\w ]+?)[ _]*(?:[\[(] *(.*?) *[\])]|_(nm|px))?", header.lower())
    name, unit = (
        (_NAMES.get(match[1].replace(" ", "_")), match[2] or match[3]) if match else (None, None)
    )
    in_counts = name in ("photons", "background") and unit not in (None, "photon", "photons")
    return (None, None) if in_counts else (name, unit)


def _has_positions(headers: list[str]) -> bool:
    return {"x", "y"} <= {_parsed(header)[0] for header in headers}


def is_thunderstorm(path: Path) -> bool:
    """Tell a table of localisations from other CSV files, napari's own among them."""
    dialect = find_dialect(path, _has_positions)
    found = dict(map(_parsed, dialect.names)) if dialect and "axis-0" not in dialect.names else {}
    measured = {"uncertainty", "sigma", "photons"} & set(found)
    return found.get("x") == "nm" or bool("frame" in found and measured)


def read_thunderstorm(
    path: Path, pixel_size: float | None, units: str | None, text: list[str]
) -> pd.DataFrame:
    """Return the table in camera pixels. `units` are those of lengths whose header has none."""
    dialect = find_dialect(path, _has_positions)
    if dialect is None:
        raise ValueError("it has no header with columns x and y")
    known = {header: _parsed(header) for header in dialect.names if _parsed(header)[0]}
    names = {header: name for header, (name, _) in known.items()}
    if len(set(names.values())) < len(names):
        raise AmbiguousFileError(
            f"{path} has two columns for one of {', '.join(names)}; remove one."
        )
    # A spreadsheet's row of totals gives itself away by its id.
    numeric = [header for header, name in names.items() if name in (*_HEADERS, "id")]
    table = read_delimited(path, dialect, numeric, [*text, *("'" + name for name in text)])
    table = table.rename(columns=names).rename(
        columns=lambda name: re.sub(f"^'(?={_FORMULA})", "", name)
    )
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].astype("str").str.replace(f"^'({_FORMULA})", r"\1", regex=True)
    stated = {name: unit for name, unit in known.values() if name in _LENGTHS}
    usual = stated["x"] or units or _evident_unit(table, path)
    for name, unit in stated.items():
        table[name] = table[name].astype(float) * _in_pixels(unit or usual, pixel_size, path)
    table[["y", "x"]] -= 0.5
    frames = table["frame"] if "frame" in table else pd.Series(1, table.index)
    # A table that has a frame 0 cannot be counting from 1.
    table["frame"] = frames - (0 if (frames == 0).any() else 1)
    return table


def _evident_unit(table: pd.DataFrame, path: Path) -> str:
    """No PSF is 30 pixels or µm wide, and no position is known to worse than 4 of them."""
    for name, impossible in (("sigma", 30), ("uncertainty", 4)):
        if name in table and table[name].median() > impossible:
            table.attrs["notes"] = [
                f"Lengths were taken to be in nm, the only unit that fits {name}."
            ]
            return "nm"
    raise AmbiguousFileError(f"{path} does not say its units; give units: {', '.join(UNITS)}.")


def _in_pixels(unit: str, pixel_size: float | None, path: Path) -> float:
    if unit in ("px", "pix", "pixel", "pixels"):
        return 1.0
    length = in_nanometres(1, unit_named(unit))
    if length is None:
        raise AmbiguousFileError(f"{path} has lengths in {unit}; convert them to nm.")
    if pixel_size is None:
        raise UnknownPixelSizeError(
            f"{path} is in {unit}; give pixel_size, the camera's pixel in nm."
        )
    return length / pixel_size


class UnknownPixelSizeError(AmbiguousFileError):
    """The table is in units of length, and nothing says how long a pixel is."""


def _as_text(cell: Any) -> Any:
    return "'" + cell if isinstance(cell, str) and re.match(_FORMULA, cell) else cell


def write_thunderstorm(table: pd.DataFrame, path: Path, pixel_size: float) -> Steps[None]:
    """Write the known columns in ThunderSTORM's order and units, and the others after them."""
    known = [name for name in _HEADERS if name in table]
    others = [name for name in table if name not in (*known, "id")]
    with path.open("w", encoding="utf-8", newline="") as file:
        headers = ["id", *(_HEADERS[name] for name in known), *(_as_text(str(n)) for n in others)]
        csv.writer(file, quoting=csv.QUOTE_ALL, lineterminator="\n").writerow(headers)
        for first in range(0, len(table), _BATCH):
            rows = table.iloc[first : first + _BATCH]
            ids = rows["id"] if "id" in rows else np.arange(len(rows)) + first + 1
            rows = rows.assign(id=ids, frame=rows["frame"].astype(np.int64) + 1)[
                ["id", *known, *others]
            ]
            for name in set(known) - {"frame"}:
                values = rows[name].astype(float) + 0.5 * (name in ("x", "y"))
                rows[name] = (values * (pixel_size if name in _LENGTHS else 1)).round(5)
            for name in rows.select_dtypes(exclude="number"):
                plain = rows[name].dtype == bool
                rows[name] = rows[name].astype(int) if plain else rows[name].map(_as_text)
            rows.to_csv(file, header=False, index=False, lineterminator="\n")
            yield first / len(table)
