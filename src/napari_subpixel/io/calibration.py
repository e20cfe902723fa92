"""A bead calibration as a JSON file."""

import json
import os
from pathlib import Path

import numpy as np

from .. import __version__
from ..localization.psf.calibration import DepthTable
from .errors import AmbiguousFileError, UnreadableFileError, reading

_KIND, _FORMAT = "napari-subpixel bead calibration", 1


def write_calibration(table: DepthTable, path: Path) -> None:
    """Write under another name, and rename the file when it is whole."""
    block = {
        "kind": _KIND,
        "format": _FORMAT,
        "version": __version__,
        "pixel_size": table.pixel_size,
        "rejected": table.rejected,
        "z": table.z.tolist(),
        "fitted_z": [[None if np.isnan(z) else z for z in row] for row in table.fitted_z.tolist()],
        "psf": table.psf.tolist(),
    }
    draft = path.with_name(path.name + ".partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        draft.write_text(json.dumps(block), "utf-8")
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read_calibration(path: Path) -> DepthTable:
    """Return a file's calibration."""
    if not path.is_file():
        raise UnreadableFileError(f"{path} does not exist; check the path.")
    with reading(path):
        with path.open("rb") as file:
            if _KIND.encode() not in file.read(200) and path.suffix.lower() != ".json":
                raise _foreign(path)
        block = json.loads(path.read_text("utf-8-sig"))
        if not isinstance(block, dict) or block.get("kind") != _KIND:
            raise _foreign(path)
        if block["format"] > _FORMAT:
            raise AmbiguousFileError(f"{path} is from a later napari-subpixel; upgrade to use it.")
        psf, z = np.array(block["psf"], np.float32), np.array(block["z"], float)
        if psf.shape != (len(z), *[psf.shape[-1]] * 2) or not np.isfinite(psf).all():
            raise ValueError("its PSF does not match its depths")
        fitted = np.array(block["fitted_z"], float)
        return DepthTable(psf, z, block["pixel_size"], fitted, block["rejected"])


def _foreign(path: Path) -> Exception:
    return AmbiguousFileError(f"{path} is not a calibration; make one with subpixel calibrate.")
