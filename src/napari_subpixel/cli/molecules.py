"""The commands that make, change and draw tables of molecules."""

import math
import warnings
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import _checks
from .._steps import finish
from ..api import tables
from ..api.calibration import BeadCalibration, calibrated
from ..chunks.journal import Journal
from ..io.images.reading import one_of, open_images
from ..io.images.writing import ENDINGS, PICTURES, Destination, stamp
from ..io.tables.files import TABLE_ENDINGS, companion, read_table, write_table
from ..jobs.localize import LocalizeJob, summary, warnings_of
from ..jobs.meaning import as_rendering, movie_channel_axis, pixel_size_nm
from ..localization.settings import LocalizeSettings
from ..tables import binning, processing
from ..tables.table import Limits, pixel_size_of
from ..tables.views import render_view
from .common import paired, single, values, watched


@dataclass(frozen=True)
class Afterwards:
    """The steps that follow localisation, in their order. Making it checks them."""

    drift: bool = False
    merge: bool = False
    merge_distance: float | None = None
    max_gap: int | None = None
    photons: Limits = None
    uncertainty: Limits = None
    frames: Limits = None
    sigma: Limits = None
    chi_square: Limits = None
    z: Limits = None
    uncertainty_z: Limits = None
    drop_out_of_range: bool = False
    drop_split: bool = False
    drop_fiducials: bool = False
    measure: bool = False

    def __post_init__(self) -> None:
        if not self.merge and (self.merge_distance, self.max_gap) != (None, None):
            raise ValueError("--merge-distance and --max-gap need --merge; add it.")
        self._reduced(pd.DataFrame(columns=["y", "x", *self._limits()], dtype=float))

    def _limits(self) -> dict[str, Limits]:
        names = ("photons", "uncertainty", "sigma", "chi_square", "z", "uncertainty_z")
        return {name: getattr(self, name) for name in names} | {"frame": self.frames}

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "Afterwards":
        """Remove these steps' flags from the options."""
        return cls(**{f.name: options.pop(f.name) for f in fields(cls) if f.name in options})

    def _reduced(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.merge:
            distance = 0.5 if self.merge_distance is None else self.merge_distance
            table = finish(processing.merged(table, distance, self.max_gap or 0))
        limits = self._limits()
        names = ("split", "fiducials", "out_of_range")
        keeps = {f"keep_{name}": not getattr(self, f"drop_{name}") for name in names}
        if any(limits.values()) or not all(keeps.values()):
            table = processing.filtered(table, limits, **keeps)
        return table

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        unmerged = tables.correct_drift(table) if self.drift else table
        table = self._reduced(unmerged)
        if self.measure:
            size = pixel_size_of(table, None, "--measure")
            for name, value in (
                ("FRC resolution", tables.fourier_ring_correlation(table).resolution),
                ("Nearest-neighbour precision", tables.nearest_neighbor_precision(unmerged)),
            ):
                print(
                    f"{name}:", "not measurable" if math.isnan(value) else f"{value * size:.1f} nm"
                )
        return table


def _check_table_path(path: Path, overwrite: bool, inputs: list[Path]) -> None:
    Destination(path, overwrite, inputs, TABLE_ENDINGS)
    protected = [companion(each) for each in inputs if each.suffix.lower() in TABLE_ENDINGS]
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
    afterwards = Afterwards.taken_from(options)
    options = {k: single(v).data if isinstance(v, Path) else v for k, v in options.items()}
    beads = BeadCalibration.load(calibration) if calibration else None
    chosen, runs = LocalizeSettings(**options, calibration=beads), []
    if beads is None and (afterwards.z or afterwards.uncertainty_z):
        raise ValueError("--z and --uncertainty-z need --calibration; add it.")
    for image, path in paired(inputs, out, channel_axis, series):
        _check_table_path(path, overwrite, inputs)
        size = options.get("pixel_size") or pixel_size_nm(image.axes) or chosen.pixel_size
        if size is None:
            raise ValueError(f"{image.name} does not say its pixel size; pass --pixel-size in nm.")
        guess = movie_channel_axis(image.letters, image.data.shape)
        channels = guess if channel_axis is None else image.channel_axis
        settings = replace(chosen, pixel_size=size, channel_axis=channels)
        runs.append((image.name, LocalizeJob(values(image), settings), path))
    for name, job, path in runs:
        journal = Journal(path, [stamp(each) for each in inputs], overwrite)
        found = watched(job.run(journal), name)
        print(summary(found))
        for text in warnings_of(found):
            warnings.warn(text, stacklevel=1)
        watched(write_table(afterwards(found), path), "writing")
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
) -> None:
    """Write the calibration that stacks of beads give, and a figure of it."""
    figure = out.with_name(out.name + ".png")
    for path in (out, figure):
        Destination(path, overwrite, inputs, [""])
    if out.suffix.lower() in ENDINGS:
        raise ValueError(f"{out} is named like an image; name the calibration .json.")
    stacks = [i for p in inputs for i in one_of(open_images(p, channel_axis), p, series)]
    calibration = watched(calibrated(stacks, z_step, pixel_size), "calibrating")
    print(calibration)
    calibration.save(out)
    calibration.figure().savefig(figure, dpi=110)
    print(f"Wrote {out} and {figure}")


def _read(source: Path, options: dict[str, Any]) -> pd.DataFrame:
    afterwards = Afterwards.taken_from(options)
    found = read_table(source, **options)
    pixel_size_of(found, None, source.name)
    for note in found.attrs.get("notes", []):
        warnings.warn(note, stacklevel=1)
    return afterwards(found)


def table(source: Path, out: Path, overwrite: bool = False, **options: Any) -> None:
    """Write a table after the chosen steps."""
    _check_table_path(out, overwrite, [source])
    result = _read(source, options)
    watched(write_table(result, out), "writing")
    print(f"Wrote {len(result):,} rows to {out}")


def render(
    source: Path,
    out: Path,
    overwrite: bool = False,
    bin_size: float = 10.0,
    method: str = "gaussian",
    view: str = "top",
    z_range: Limits = None,
    **options: Any,
) -> None:
    """Draw a table after the chosen steps. A PNG or JPEG is scaled for the eye."""
    destination, bin_size = (
        Destination(out, overwrite, [source]),
        _checks.positive("bin_size", bin_size),
    )
    found = _read(source, options)
    size = found.attrs["pixel_size"]
    drawn = watched(render_view(found, size, bin_size, method, view, z_range), "rendering")
    if out.suffix.lower() in PICTURES and view != "depth":
        shares = np.minimum(drawn.picture / binning.bright_level(drawn.picture), 1)
        drawn = replace(drawn, picture=np.rint(255 * shares).astype("u1"))
    watched(destination.save(as_rendering(found, drawn, size, bin_size)), "writing")
    print(f"Wrote {out}")
