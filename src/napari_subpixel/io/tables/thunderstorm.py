"""Tables by their headers: read in any convention, and written as ThunderSTORM's CSV."""

import csv
import re
from collections.abc import Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._steps import Steps
from ..errors import AmbiguousFileError
from ..units import in_nanometres, unit_named
from .containers import Contents, decode_facts
from .conventions import PIXELS, THUNDERSTORM, convention_of, meanings
from .delimited import find_dialect, read_delimited

UNITS = ("nm", "um", "px")
#: Our name for each column, and the header that is written for it.
_HEADERS = {
    "frame": "frame",
    "x": "x [nm]",
    "y": "y [nm]",
    "z": "z [nm]",
    "sigma": "sigma [nm]",
    "sx": "sigma1 [nm]",
    "sy": "sigma2 [nm]",
    "photons": "intensity [photon]",
    "background": "offset [photon]",
    "uncertainty": "uncertainty_xy [nm]",
    "uncertainty_z": "uncertainty_z [nm]",
}
_LENGTHS = ("x", "y", "sigma", "sx", "sy", "uncertainty")
#: These stay in nm.
_DEPTHS = ("z", "uncertainty_z")
#: What a spreadsheet would take for the start of a formula, or for the mark that prevents that.
_FORMULA = r"[=+\-@\t\r']"
_BATCH = 50_000


def _has_positions(headers: list[str]) -> bool:
    return {"x", "y"} <= {name for name, _ in meanings(headers).values()}


def is_thunderstorm(path: Path) -> bool:
    """Tell a table of localisations from other CSV files, napari's own among them."""
    dialect = find_dialect(path, _has_positions)
    found = (
        dict(meanings(dialect.names).values()) if dialect and "axis-0" not in dialect.names else {}
    )
    measured = {"uncertainty", "sigma", "photons"} & set(found)
    return found.get("x") == "nm" or bool("frame" in found and measured)


def read_text(path: Path, text: list[str]) -> Contents:
    """Return a text file's own columns. Those named in `text` are never taken for numbers."""
    dialect = find_dialect(path, _has_positions)
    if dialect is None:
        raise ValueError("it has no header with columns x and y")
    # A spreadsheet's row of totals gives itself away by its id.
    numeric = [h for h, (name, _) in meanings(dialect.names).items() if name in (*_HEADERS, "id")]
    table = read_delimited(path, dialect, numeric, [*text, *("'" + name for name in text)])
    with path.open(encoding=dialect.encoding, errors="replace") as file:
        above = "".join(islice(file, dialect.header_line))
    unit, sizes = re.search(r"xy_unit\W+(px|nm)", above), re.search(r"px_size\W+?\[([^]]+)", above)
    return table, decode_facts(unit and unit[1], sizes and re.findall(r"[\d.]+", sizes[1]))


def in_our_terms(
    table: pd.DataFrame,
    path: Path,
    pixel_size: float | None,
    units: str | None,
    sides: Sequence[float] = (),
) -> pd.DataFrame:
    """Return a table in camera pixels. `units` are those of lengths whose header has none."""
    convention, known = convention_of(list(table)), meanings(list(table))
    names = {header: name for header, (name, _) in known.items()}
    if len(set(names.values())) < len(names):
        raise AmbiguousFileError(
            f"{path} has two columns for one of {', '.join(names)}; remove one."
        )
    # Columns that are passed over, such as uncorrected positions, must not pass for ours.
    names |= {
        h: f"raw {h}"
        for h in table
        if h not in known and THUNDERSTORM.meaning(h)[0] not in (None, "id")
    }
    table = table.rename(columns=names).rename(
        columns=lambda name: re.sub(f"^'(?={_FORMULA})", "", name)
    )
    for name in table.select_dtypes(exclude=["number", "bool"]):
        text = table[name].astype("str").str.replace(f"^'({_FORMULA})", r"\1", regex=True)
        # Before pandas 3, an empty cell would become the text "nan".
        table[name] = text.where(table[name].notna())
    table.attrs["notes"] = [convention.note] * bool(convention.note)
    stated = {name: unit for name, unit in known.values() if name in (*_LENGTHS, *_DEPTHS)}
    usual = stated["x"] or units or _evident_unit(table, path)
    for name, unit in stated.items():
        if name in _DEPTHS:
            zoom = in_nanometres(1, unit_named(unit or (not stated["x"] and usual))) or 1.0
        else:
            zoom = _in_pixels(unit or usual, pixel_size, path)
        table[name] = table[name].astype(float) * zoom
    if len(set(sides)) > 1 and usual == "px":
        table["y"] *= sides[1] / sides[0]
        table.attrs["notes"].append("Its pixels are not square, so y was scaled to those of x.")
    table[["y", "x"]] -= convention.centre
    if "sigma" not in table and {"sx", "sy"} <= set(table):
        table["sigma"] = np.hypot(table["sx"], table["sy"]) / np.sqrt(2)
    frames = table["frame"] if "frame" in table else pd.Series(1, table.index)
    # A table that has a frame 0 cannot be counting from 1.
    table["frame"] = frames - (0 if convention.first_frame == 0 or (frames == 0).any() else 1)
    return table


def _evident_unit(table: pd.DataFrame, path: Path) -> str:
    """No PSF is 30 pixels or µm wide, and no position is known to worse than 4 of them."""
    for name, impossible in (("sigma", 30), ("uncertainty", 4)):
        if name in table and table[name].median() > impossible:
            table.attrs["notes"] += [
                f"Lengths were taken to be in nm, the only unit that fits {name}."
            ]
            return "nm"
    raise AmbiguousFileError(f"{path} does not say its units; give units: {', '.join(UNITS)}.")


def _in_pixels(unit: str, pixel_size: float | None, path: Path) -> float:
    if unit in PIXELS:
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
            for name in rows.select_dtypes("float"):
                # ThunderSTORM reads 3e-05 as 3.
                if not rows[name].abs().replace(0, 1).dropna().between(1e-4, 1e6).all():
                    rows[name] = rows[name].map(
                        partial(np.format_float_positional, trim="0"), "ignore"
                    )
            rows.to_csv(file, header=False, index=False, lineterminator="\n")
            yield first / len(table)
