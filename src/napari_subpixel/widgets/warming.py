"""Compile a job's kernels while the user is still choosing.

A process of its own does it, since the compiler would hold up the window. It leaves them on disk.
"""

import atexit
import contextlib
import subprocess
import sys
from functools import cache

import psutil

_START = "import napari_subpixel as sp; from napari_subpixel import samples; "
_JOBS = {
    "sharpen": "sp.sharpen(samples.nuclei().data[:64, :64])",
    "localize": "sp.render_localizations(sp.localize(samples.blinking_movie(20)), pixel_size=100)",
}


@cache
def warm_up(job: str) -> "subprocess.Popen[bytes]":
    """Start a small run of a job, once."""
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(
        [sys.executable, "-c", _START + _JOBS[job]], stdout=quiet, stderr=quiet
    )
    with contextlib.suppress(psutil.Error):
        psutil.Process(process.pid).nice(getattr(psutil, "IDLE_PRIORITY_CLASS", 15))
    atexit.register(process.wait)
    atexit.register(process.kill)
    return process
