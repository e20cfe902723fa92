"""Read and write localisation tables in whichever format a name asks for."""

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd

from ... import __version__, _checks
from ..._steps import Steps
from ...tables.table import REQUIRED, checked, pixel_size_of
from ..claims import claimed
from ..errors import UnreadableFileError, reading
from ..images.record import FORMAT, check_format
from .containers import is_container, read_container
from .picasso import is_picasso, read_picasso, write_picasso
from .thunderstorm import UNITS, in_our_terms, is_thunderstorm, read_text, write_thunderstorm

_HDF5 = (".hdf5", ".h5")
TABLE_ENDINGS = (".csv", *_HDF5)
_KEPT = ("shape", "pixel_size", "settings", "estimates", "steps")


def companion(path: Path) -> Path:
    """Return the file beside a table that describes its movie."""
    hdf5 = path.suffix.lower() in _HDF5
    return path.with_suffix(".yaml") if hdf5 else path.with_name(path.name + ".json")


def is_table(path: Path) -> bool:
    """Tell whether a file holds localisations."""
    try:
        return is_picasso(path) or is_container(path) or is_thunderstorm(path)
    except OSError:
        return False


def read_table(
    path: Path, pixel_size: float | None = None, units: str | None = None
) -> pd.DataFrame:
    """Return a file's table. A `pixel_size` that is given overrides the one that was stored."""
    pixel_size = None if pixel_size is None else _checks.positive("pixel_size", pixel_size)
    units = None if units is None else _checks.choice("units", units, UNITS)
    if not path.is_file():
        raise UnreadableFileError(f"{path} does not exist; check the path.")
    with reading(path):
        if is_picasso(path):
            table, block = read_picasso(path)
        else:
            beside = path.with_name(path.name + ".json")
            block = json.loads(beside.read_text("utf-8")) if beside.exists() else {}
            table, said = read_container(path) or read_text(path, block.get("text_columns", []))
            size = pixel_size or block.get("pixel_size") or said.get("pixel_size")
            table = in_our_terms(
                table, path, size, said.get("units") or units, said.get("sides", ())
            )
            for name, corner in zip("xy", said.get("corner", ()), strict=False):
                table[name] -= corner
            if size != block.get("pixel_size"):
                block = {k: v for k, v in block.items() if k != "shape"} | {"pixel_size": size}
        notes, failed = table.attrs.pop("notes", []), table[["y", "x"]].isna().all(axis=1)
        # A row that lacks its frame too is no failed fit, and is refused below.
        if dropped := int((failed := failed & table["frame"].notna()).sum()):
            table = table[~failed].reset_index(drop=True)
            notes.append(f"{dropped:,} rows whose fit failed (NaN) were dropped.")
        table.attrs = {"notes": notes} if notes else {}
        check_format(block)
        floats = {"y", "x", "photons", "background"} & set(checked(table))
        table = table.astype(dict.fromkeys(floats, float) | {"frame": "int64"})
    for name in {"split", "fiducial", "out_of_range", "too_dense"} & set(table):
        if table[name].isin((0, 1)).all():
            table[name] = table[name].astype(bool)
    first = [name for name in (*REQUIRED, "photons", "background", "uncertainty") if name in table]
    table = table[first + [name for name in table if name not in first]]
    table.attrs |= {key: block[key] for key in _KEPT if block.get(key)}
    table.attrs["pixel_size"] = pixel_size or block.get("pixel_size")
    if "shape" in table.attrs:
        table.attrs["shape"] = tuple(map(int, table.attrs["shape"]))
    return table


def write_table(table: pd.DataFrame, path: Path, pixel_size: float | None = None) -> Steps[None]:
    """Write a table, unless another run is writing it."""
    with claimed(path):
        yield from write_claimed(table, path, pixel_size)


def write_claimed(table: pd.DataFrame, path: Path, pixel_size: float | None = None) -> Steps[None]:
    """Write a table and its companion under other names, and rename them when both are whole."""
    if path.suffix.lower() not in TABLE_ENDINGS:
        raise ValueError(f"{path} has no known ending; use one of {', '.join(TABLE_ENDINGS)}.")
    size = pixel_size_of(checked(table), pixel_size, f"Writing {path.name}")
    block: dict[str, Any] = {key: table.attrs[key] for key in _KEPT if key in table.attrs}
    block |= {"format": FORMAT, "version": __version__, "pixel_size": size}
    block["text_columns"] = list(map(str, table.select_dtypes(exclude=["number", "bool"])))
    block = json.loads(json.dumps(block, default=lambda value: value.tolist()))
    finals = (companion(path), path)
    beside, main = drafts = [each.with_name(each.name + ".partial") for each in finals]
    try:
        if path.suffix.lower() in _HDF5:
            write_picasso(table, main, beside, block)
        else:
            yield from write_thunderstorm(table, main, size)
            beside.write_text(json.dumps(block, indent=1), "utf-8")
        for draft, final in zip(drafts, finals, strict=True):
            os.replace(draft, final)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
