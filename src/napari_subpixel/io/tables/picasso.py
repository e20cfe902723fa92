"""Picasso's HDF5, whose frames and pixels count as ours do, and the YAML file beside it."""

import json
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import yaml

from ...tables.table import movie_shape
from ..picasso_notes import picasso_notes

#: Each of our lengths, and Picasso's pair of columns for it.
_PAIRS = {"sigma": ("sx", "sy"), "uncertainty": ("lpx", "lpy")}
#: Picasso's own table holds only numbers, so columns of text go in a group beside it.
_TEXT = "napari_subpixel_text"
_KEY = "napari-subpixel"


def is_picasso(path: Path) -> bool:
    """Tell whether an HDF5 file holds localisations."""
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as file:
        return "locs" in file


def read_picasso(path: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the table, and what the YAML file says of its movie."""
    with h5py.File(path, "r") as file:
        if "locs" not in file:
            raise ValueError("it has no dataset /locs")
        rows = file["locs"][()]
        table = pd.DataFrame(
            {n: rows[n].astype(rows[n].dtype.newbyteorder("=")) for n in rows.dtype.names}
        )
        embedded = file["metadata"][()] if isinstance(file.get("metadata"), h5py.Dataset) else b""
        for column in file.get(_TEXT, {}).values():
            table[column.attrs["name"]] = column.asstr()[()]
    table = table.rename(columns={"bg": "background"})
    if "lpz" in table:
        table = table.drop(columns="uncertainty_z", errors="ignore").rename(
            columns={"lpz": "uncertainty_z"}
        )
    if "frame" in table and (table["frame"] % 1 != 0).any():
        # The centre of a cluster has the mean of its members' frames.
        table["mean_frame"], table["frame"] = table["frame"], table["frame"].round()
    for name, pair in _PAIRS.items():
        if set(pair) <= set(table):
            table[name] = _mean_length(table, pair)
            table = (
                table.drop(columns=list(pair)) if table[pair[0]].equals(table[pair[1]]) else table
            )
    info: dict[str, Any] = {}
    if len(embedded):
        documents = json.loads(embedded)
        for document in documents if isinstance(documents, list) else [documents]:
            info |= document
    if (beside := path.with_suffix(".yaml")).exists():
        info |= picasso_notes(beside)
    sizes = [info.get(key) for key in ("Frames", "Height", "Width")]
    block = dict(info.get(_KEY, {}), shape=sizes if all(sizes) else None)
    return table, block | {"pixel_size": info.get("Pixelsize", info.get("Camera.Pixelsize"))}


def _mean_length(table: pd.DataFrame, pair: tuple[str, str]) -> pd.Series:
    return np.hypot(*(table[name].astype(float) for name in pair)) / np.sqrt(2)


def write_picasso(table: pd.DataFrame, path: Path, beside: Path, block: dict[str, Any]) -> None:
    """Write the table and its YAML file. Picasso needs every column, so absent ones are zero."""
    frames, height, width = movie_shape(table)
    if not table.attrs.get("shape"):
        height, width = height + 1, width + 1
    given = table.rename(columns={"background": "bg", "uncertainty_z": "lpz"})
    columns = {name: given.get(name, 0.0) for name in ("x", "y", "photons", "bg")}
    for name, pair in _PAIRS.items():
        # A pair that was imported keeps its ratio, and follows any change of our column.
        mean = _mean_length(table, pair) if set(pair) <= set(table) else None
        for each in pair:
            ratio = 1.0 if mean is None else (table[each] / mean).fillna(1)
            columns[each] = table.get(name, 0.0 if mean is None else mean) * ratio
    order = ("x", "y", "photons", "sx", "sy", "bg", "lpx", "lpy")
    locs = pd.DataFrame({"frame": table["frame"].astype("u4")} | {n: columns[n] for n in order})
    locs = locs.astype(dict.fromkeys(order, "f4")).fillna(0)
    others = given.drop(columns=[*locs, *_PAIRS], errors="ignore")
    numbers = others.select_dtypes(["number", "bool"])
    numbers = numbers.astype({name: "u1" for name in numbers if numbers[name].dtype == bool})
    locs = pd.concat([locs, numbers], axis=1)
    outside = ~(locs["x"].between(0, width, "left") & locs["y"].between(0, height, "left"))
    if dropped := int((outside | locs.isna().any(axis=1)).sum()):
        message = (
            f"Picasso will skip {dropped} rows that lie outside the frame or have empty cells."
        )
        warnings.warn(message, stacklevel=2)
    with h5py.File(path, "w") as file:
        file["locs"] = locs.to_records(index=False)
        for number, name in enumerate(others.drop(columns=list(numbers))):
            cells = others[name].fillna("").astype(str).to_numpy(object)
            column = file.create_dataset(f"{_TEXT}/{number}", data=cells, dtype=h5py.string_dtype())
            column.attrs["name"] = name
    info = {"Width": width, "Height": height, "Frames": frames, "Pixelsize": block["pixel_size"]}
    beside.write_text(yaml.safe_dump(info | {"Generated by": _KEY, _KEY: block}), "utf-8")
