"""Tables that are not plain text with a header. Each reader gives the program's own columns."""

import io
import json
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

#: A table, and what its file says of it: `units` of lengths, the `pixel_size` in nm, and where in
#: its coordinates the movie's `corner` lies, as x and y in pixels.
Contents = tuple[pd.DataFrame, dict[str, Any]]
_SMAP_CAMERA = ("cam_pixelsize_um", "roi")


def _reader(path: Path) -> Callable[[Path], Contents] | None:
    with path.open("rb") as file:
        start = file.read(64).lstrip(b"\xef\xbb\xbf")
    if reader := {".smlm": _shareloc, ".mat": _smap, ".h5": _decode, ".hdf5": _decode}.get(
        path.suffix.lower()
    ):
        return reader
    if re.match(rb"#\s*<localizations", start):
        return _rapidstorm
    return _elyra if start.startswith(b"Index\tFirst Frame") else None


def is_container(path: Path) -> bool:
    """Tell whether a file is one of these. HDF5 and MATLAB files may hold anything."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return "data/xyz" in file or "saveloc" in file
    return _reader(path) is not None and (path.suffix.lower() != ".mat" or "_sml" in path.name)


def read_container(path: Path) -> Contents | None:
    """Return a file's contents, unless it is ordinary text."""
    reader = _reader(path)
    return reader(path) if reader else None


def decode_facts(unit: Any, sizes: Any) -> dict[str, Any]:
    """Return DECODE's unit and pixel, which need not be square."""
    sides = [] if sizes is None else np.ravel(sizes).astype(float).tolist()
    return {
        "units": str(unit) if unit else None,
        "pixel_size": sides[0] if sides else None,
        "sides": sides,
    }


def _decode(path: Path) -> Contents:
    with h5py.File(path, "r") as file:
        if "data/xyz" not in file:
            raise ValueError("it has neither Picasso's /locs nor DECODE's /data/xyz")
        columns: dict[str, np.ndarray] = {}
        for name, values in file["data"].items():
            if values.shape and name.startswith("xyz"):
                columns |= {axis + name[3:]: values[:, k] for k, axis in enumerate("xyz")}
            elif values.shape:
                columns[name] = values[:]
        meta = file["meta"].attrs
        return pd.DataFrame(columns), decode_facts(meta.get("xy_unit"), meta.get("px_size"))


def _smap(path: Path) -> Contents:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            columns = {name: np.ravel(values) for name, values in file["saveloc/loc"].items()}
            info = file.get("saveloc/file/info", {})
            if isinstance(info, h5py.Dataset):  # A table from several movies refers to each.
                info = file[info[()].flat[0]]
            camera = {key: np.ravel(info[key]) for key in _SMAP_CAMERA if key in info}
    else:
        from scipy.io import loadmat

        saved = loadmat(path, simplify_cells=True)
        if "saveloc" not in saved:
            raise ValueError("it has no saveloc, as SMAP writes")
        columns = {name: np.ravel(values) for name, values in saved["saveloc"]["loc"].items()}
        movies = saved["saveloc"].get("file", {})
        info = (movies[0] if isinstance(movies, list) else movies).get("info", {})
        camera = {
            key: np.ravel(info[key])
            for key in _SMAP_CAMERA
            if isinstance(info, dict) and key in info
        }
    table = pd.DataFrame({k: v for k, v in columns.items() if len(v) == len(columns["xnm"])})
    size, region = (camera.get(key, np.empty(0)) for key in _SMAP_CAMERA)
    # Its positions count from the sensor's corner, and ours from the movie's.
    corner = np.array(region[:2], float) if len(region) == 4 else (0, 0)
    return table, {
        "pixel_size": round(1000 * float(size[0]), 4) if len(size) else None,
        "corner": corner,
    }


def _shareloc(path: Path) -> Contents:
    with zipfile.ZipFile(path) as archive:
        manifest, parts = json.loads(archive.read("manifest.json")), []
        for entry in (each for each in manifest["files"] if each["type"] == "table"):
            form = manifest["formats"][entry["format"]]
            if form["mode"] != "binary" or any(int(n) != 1 for n in form["shape"]):
                raise ValueError("only binary tables with one number in each cell are read")
            types = [
                (name, np.dtype(kind).newbyteorder("<"))
                for name, kind in zip(form["headers"], form["dtype"], strict=True)
            ]
            part = pd.DataFrame(
                np.frombuffer(archive.read(entry["name"]), types, int(entry["rows"]))
            )
            for name, offset in entry.get("offset", {}).items():
                if offset and name in part:
                    part[name] = part[name] + float(offset)
            parts.append(part.assign(channel=entry.get("channel", "")))
    table = pd.concat(parts, ignore_index=True)
    return table if len(parts) > 1 else table.drop(columns="channel"), {"units": "nm"}


def _rapidstorm(path: Path) -> Contents:
    """In a file of tracks, a row is a track's mean, its length, and then each of its members."""
    with path.open(encoding="utf-8-sig") as file:
        outer, *inner = (
            re.findall(r'identifier="([^"]+)"', part)
            for part in file.readline().split("<localizations")[1:]
        )
        if not inner:
            return pd.read_csv(file, sep=r"\s+", names=outer, index_col=False), {}
        rows = [line.split() for line in file if line.strip() and not line.startswith("#")]
    tracks = [
        np.array(row[len(outer) + 1 :], float).reshape(int(row[len(outer)]), len(inner[0]))
        for row in rows
    ]
    table = pd.DataFrame(np.vstack([np.empty((0, len(inner[0]))), *tracks]), columns=inner[0])
    return table.assign(track=np.repeat(np.arange(len(tracks)), list(map(len, tracks)))), {}


def _elyra(path: Path) -> Contents:
    """A zero byte ends the rows, and notes on the movie follow."""
    rows, _, notes = path.read_bytes().partition(b"\0")
    comma = b"," in rows[:5000].partition(b"\n")[2]
    table = pd.read_csv(
        io.BytesIO(rows), sep="\t", decimal="," if comma else ".", encoding="latin-1"
    )
    size = re.search(rb"VoxelSizeX : ([\d.,]+)", notes)
    return table, {"pixel_size": size and 1000 * float(size[1].replace(b",", b"."))}
