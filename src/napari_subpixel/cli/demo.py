"""Both jobs on the sample data: in napari if there is a display, and else as files."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .. import samples
from ..detector.missing import enlarged
from ..estimation.settings import SharpenSettings
from ..io.images.writing import Destination
from ..io.tables.files import write_table
from ..jobs.localize import LocalizeJob, summary
from ..jobs.meaning import optical_facts
from ..jobs.rendering import as_rendering
from ..jobs.sharpen import SharpenJob
from ..localization.settings import LocalizeSettings
from ..tables import binning
from ..tables.views import View
from ..widgets.warming import warm_up
from .common import watched

_FACTOR = 4
_PIXEL_SIZE = 100.0
_BIN_SIZE = 12.5
_DETAIL = np.s_[52:134, 20:102]
_TRY_QT = "from qtpy.QtWidgets import QApplication; QApplication([])"


def _has_display() -> bool:
    """Qt aborts its process when it cannot start, so it is tried in another."""
    named = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if sys.platform == "linux" and not named:
        return False
    return not subprocess.run([sys.executable, "-c", _TRY_QT], capture_output=True).returncode


def demo(out: Path | None = None) -> None:
    """Sharpen a real micrograph, and locate the molecules of a simulated movie."""
    if out is None and _has_display():
        from ..widgets.demo import show

        show()
        return
    out = out or Path("subpixel-demo")
    out.mkdir(parents=True, exist_ok=True)
    print("The first run compiles for about a minute; later runs start at once.")
    warm_up("localize")
    nuclei, movie = samples.nuclei(), samples.molecules()
    job = SharpenJob(nuclei.data, SharpenSettings(_FACTOR).informed(optical_facts(nuclei)))
    watched(job.calibrate(), "measuring")
    print(job.summary())
    fine = watched(job.tiled().in_memory(), "sharpening")
    table = watched(
        LocalizeJob(movie.data, LocalizeSettings(pixel_size=_PIXEL_SIZE)).run(), "locating"
    )
    print(summary(table))
    picture = watched(binning.render(table, _PIXEL_SIZE / _BIN_SIZE, "gaussian"), "rendering")
    for name, image in {
        "nuclei.ome.tif": nuclei.magnified(_FACTOR, fine, provenance=job.provenance()),
        "molecules.ome.tif": as_rendering(table, View(picture, "yx"), _PIXEL_SIZE, _BIN_SIZE),
    }.items():
        watched(Destination(out / name, overwrite=True).save(image), "writing")
    watched(write_table(table, out / "molecules.csv"), "writing")
    detail = tuple(slice(s.start * _FACTOR, s.stop * _FACTOR) for s in _DETAIL)
    limits = np.percentile(nuclei.data[_DETAIL], [0.5, 99.9])
    panels = {
        "Real nuclei, as recorded": enlarged(nuclei.data[_DETAIL], _FACTOR).clip(*limits),
        f"Sharpened ×{_FACTOR}, same contrast": fine[detail].clip(*limits),
        "Simulated movie, one frame": movie.data[0],
        "Its molecules, all frames": np.minimum(picture, binning.bright_level(picture)),
    }
    figure = Figure((12, 3.3), layout="constrained")
    for axes, (title, panel) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        axes.imshow(panel, cmap="magma")
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(out / "before-after.png", dpi=110)
    print(f"Wrote the results and before-after.png to {out}")
