"""The commands that make, change and draw tables of molecules."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from ..api.calibration import BeadCalibration, calibrated
from ..chunks.journal import Journal
from ..io.claims import claimed
from ..io.images.reading import one_of, open_images
from ..io.images.writing import ENDINGS, PICTURES, Destination, stamp
from ..io.tables.files import TABLE_ENDINGS, companion, write_claimed
from ..jobs.localize import LocalizeJob, summary, warnings_of
from ..jobs.meaning import movie_channel_axis, pixel_size_nm
from ..jobs.rendering import as_rendering
from ..localization.settings import LocalizeSettings
from ..tables.table import Limits
from ..tables.views import for_the_eye, render_view
from .common import paired, single, values, watched
from .table_steps import Afterwards, read_colours

_MOST_FRAMES = 2**40


def _check_table_path(path: Path, overwrite: bool, inputs: list[Path]) -> None:
    Destination(path, overwrite, inputs, TABLE_ENDINGS)
    files = [each for each in inputs if isinstance(each, Path)]
    # Picasso's movie is described by a YAML file, as its tables are.
    protected = [companion(each) for each in files if each.suffix.lower() in TABLE_ENDINGS]
    protected += [each.with_suffix(".yaml") for each in files if each.suffix.lower() == ".raw"]
    Destination(companion(path), overwrite, protected, [""])


def localize(
    inputs: list[Path],
    out: Path,
    overwrite: bool = False,
    channel_axis: int | None = None,
    series: int | None = None,
    calibration: Path | None = None,
    **options: Any,
) -> None:
    """Locate the molecules of each input. All of them are checked before the first is begun."""
    frames = options.pop("frames", None)
    afterwards = Afterwards.taken_from(options)
    if frames:
        # Any number may bound a range of frames.
        first, last = np.clip(frames, 0, _MOST_FRAMES)
        options["frames"] = (math.ceil(first), math.floor(last))
    options = {k: single(v).data if isinstance(v, Path) else v for k, v in options.items()}
    beads = BeadCalibration.load(calibration) if calibration else None
    chosen, runs = LocalizeSettings(**options, calibration=beads), []
    if beads is None and (afterwards.z or afterwards.uncertainty_z):
        raise ValueError("--z and --uncertainty-z need --calibration; add it.")
    pairs, protected = paired(inputs, out, channel_axis, series), inputs + afterwards.inputs()
    afterwards.check_outputs([path for _, path in pairs], overwrite, protected)
    for image, path in pairs:
        _check_table_path(path, overwrite, protected)
        size = options.get("pixel_size") or pixel_size_nm(image.axes) or chosen.pixel_size
        if size is None:
            raise ValueError(f"{image.name} does not say its pixel size; pass --pixel-size in nm.")
        guess = movie_channel_axis(image.letters, image.data.shape)
        channels = guess if channel_axis is None else image.channel_axis
        settings = replace(chosen, pixel_size=size, channel_axis=channels)
        runs.append((image.name, LocalizeJob(values(image), settings), path))
    for name, job, path in runs:
        with claimed(path):
            _check_table_path(path, overwrite, protected)
            journal = Journal(path, [stamp(each) for each in inputs], overwrite)
            found = watched(job.run(journal), name)
            print(summary(found))
            for text in warnings_of(found):
                warnings.warn(text, stacklevel=1)
            watched(write_claimed(afterwards(found), path), "writing")
            journal.discard()
        print(f"Wrote {path}")


def calibrate(
    inputs: list[Path],
    out: Path,
    overwrite: bool = False,
    channel_axis: int | None = None,
    series: int | None = None,
    z_step: float | None = None,
    pixel_size: float | None = None,
    repeats: int = 1,
) -> None:
    """Write the calibration that stacks of beads give, and a figure of it."""
    figure = out.with_name(out.name + ".png")
    for path in (out, figure):
        Destination(path, overwrite, inputs, [""])
    if out.suffix.lower() in ENDINGS:
        raise ValueError(f"{out} is named like an image; name the calibration .json.")
    stacks = [i for p in inputs for i in one_of(open_images(p, channel_axis), p, series)]
    with claimed(out):
        calibration = watched(calibrated(stacks, z_step, pixel_size, repeats), "calibrating")
        print(calibration)
        calibration.save(out)
        calibration.figure().savefig(figure, dpi=110)
    print(f"Wrote {out} and {figure}")


def table(
    source: Path, out: Path, overwrite: bool = False, colour: Sequence[Path] = (), **options: Any
) -> None:
    """Write a table after the chosen steps."""
    afterwards = Afterwards.taken_from(options)
    inputs = [source, *colour, *afterwards.inputs()]
    _check_table_path(out, overwrite, inputs)
    afterwards.check_outputs([out], overwrite, inputs)
    with claimed(out):
        result = afterwards(read_colours([source, *colour], **options))
        watched(write_claimed(result, out), "writing")
    print(f"Wrote {len(result):,} rows to {out}")


def render(
    source: Path,
    out: Path,
    overwrite: bool = False,
    bin_size: float = 10.0,
    method: str = "gaussian",
    view: str | None = None,
    z_range: Limits = None,
    colour: Sequence[Path] = (),
    **options: Any,
) -> None:
    """Draw a table after the chosen steps. A PNG or JPEG is scaled for the eye."""
    afterwards, bin_size = Afterwards.taken_from(options), _checks.positive("bin_size", bin_size)
    inputs = [source, *colour, *afterwards.inputs()]
    destination = Destination(out, overwrite, inputs)
    afterwards.check_outputs([out], overwrite, inputs)
    found = afterwards(read_colours([source, *colour], **options))
    if view is None:
        view = "channels" if "channel" in found and found["channel"].nunique() > 1 else "top"
    size = found.attrs["pixel_size"]
    drawn = watched(render_view(found, size, bin_size, method, view, z_range), "rendering")
    if out.suffix.lower() in PICTURES:
        drawn = for_the_eye(drawn)
    watched(destination.save(as_rendering(found, drawn, size, bin_size)), "writing")
    print(f"Wrote {out}")
