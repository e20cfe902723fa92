"""How long a first and a small run take, beside an earlier release. It needs the git history."""

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import tifffile
from measure import COMMAND, succeeded
from skimage import data

from napari_subpixel import samples

ROOT = Path(__file__).parents[1]
EARLIER = "0f929da"
REPEATS = 7
#: Runs a command twice in one process, and prints how long the second run took.
AGAIN = (
    "import sys, time; from napari_subpixel.cli.main import main; main(sys.argv[1:]); "
    "start = time.perf_counter(); main(sys.argv[1:]); print(time.perf_counter() - start)"
)
#: Prints how long a new window stands still when it opens its first file with a plugin.
OPENING = (
    "import sys, time, napari; from qtpy.QtWidgets import QApplication; viewer = napari.Viewer(); "
    "QApplication.processEvents(); start = time.perf_counter(); "
    "viewer.open(sys.argv[1], plugin=sys.argv[2]); QApplication.processEvents(); "
    "print(time.perf_counter() - start)"
)


@contextmanager
def release(source, kernels):
    with mock.patch.dict(os.environ, PYTHONPATH=str(source), NUMBA_CACHE_DIR=str(kernels)):
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        yield


def in_new_process(*arguments):
    return succeeded(*COMMAND, *arguments, "--overwrite").seconds


def with_no_kernels(*arguments):
    shutil.rmtree(os.environ["NUMBA_CACHE_DIR"], ignore_errors=True)
    return in_new_process(*arguments)


def printed(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1])


def job_alone(*arguments):
    return printed(AGAIN, *arguments, "--overwrite")


def least(releases, timer, arguments, repeats):
    """Return each release's shortest time. They take turns, since a machine's speed wanders."""
    times = np.empty((repeats, len(releases)))
    for turn, which in np.ndindex(times.shape):
        with release(*releases[which]):
            times[turn, which] = timer(*arguments)
    return times.min(0)


def start(_):
    yield "seconds", f"commit {EARLIER}", "now", "ratio"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        tifffile.imwrite(folder / "movie.tif", samples.blinking_movie(20))
        tifffile.imwrite(folder / "image.tif", data.coins())
        archive = subprocess.check_output(["git", "archive", EARLIER, "src"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        releases = [(folder / "src", folder / "theirs"), (ROOT / "src", folder / "ours")]
        localize = ("localize", folder / "movie.tif", folder / "out.csv", "--pixel-size", 100)
        sharpen = ("sharpen", folder / "image.tif", folder / "out.tif")
        rows = {
            "first `localize`": least(releases, with_no_kernels, localize, 3),
            "later `localize`": least(releases, in_new_process, localize, 3),
            "first `sharpen`": least(releases, with_no_kernels, sharpen, 1),
            "later `sharpen`": (whole := least(releases, in_new_process, sharpen, REPEATS)),
            "of that, the job": (job := least(releases, job_alone, sharpen, 3)),
            "of that, the start": whole - job,
        }
    for title, (theirs, ours) in rows.items():
        yield title, f"{theirs:.1f}", f"{ours:.1f}", f"{ours / theirs:.2f}"


def first_file(folders):
    """It needs a display."""
    path, readers = folders.data / "microscopy/nuclei.tif", ("napari", "napari-subpixel")
    with mock.patch.dict(os.environ):
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        turns = [[printed(OPENING, path, reader) for reader in readers] for _ in range(4)]
    theirs, ours = np.min(turns, 0)
    yield "seconds", "napari's own reader", "ours", "ratio"
    yield "a window's first TIFF", f"{theirs:.1f}", f"{ours:.1f}", f"{ours / theirs:.2f}"


TABLES = [start, first_file]
