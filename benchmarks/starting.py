"""How long a first and a small run take, beside an earlier release. It needs the git history."""

import os
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import tifffile
from measure import COMMAND, succeeded
from skimage import data

from napari_subpixel import samples

ROOT = Path(__file__).parents[1]
EARLIER = "0f929da"


def times(source, folder):
    """Return the seconds of a first `localize`, a second one, and a `sharpen` that is compiled."""
    places = {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
    localize = ("localize", folder / "movie.tif", folder / "out.csv", "--pixel-size", 100)
    sharpen = ("sharpen", folder / "image.tif", folder / "out.tif")
    with mock.patch.dict(os.environ, places):
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        runs = [localize] * 2 + [sharpen] * 4
        taken = [succeeded(*COMMAND, *each, "--overwrite").seconds for each in runs]
    return taken[0], taken[1], min(taken[3:])


def start(_):
    yield "seconds", "first `localize`", "second `localize`", "`sharpen` of 303 × 384, compiled"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tifffile.imwrite(folder / "movie.tif", samples.blinking_movie(20))
        tifffile.imwrite(folder / "image.tif", data.coins())
        archive = subprocess.check_output(["git", "archive", EARLIER, "src"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        theirs, ours = times(folder / "src", folder), times(ROOT / "src", folder)
    yield f"commit {EARLIER}", *(f"{each:.1f}" for each in theirs)
    yield "now", *(f"{each:.1f}" for each in ours)
    yield "ratio", *(f"{a / b:.2f}" for a, b in zip(ours, theirs, strict=True))


TABLES = [start]
