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
from ..io.images.writing import PICTURES, Destination, stamp
from ..io.meaning import as_rendering, movie_channel_axis, pixel_size_nm
from ..io.tables.files import TABLE_ENDINGS, companion, read_table, write_table
from ..localization.settings import LocalizeSettings
from ..stacks.journal import Journal
from ..stacks.movies import LocalizeJob, summary, warnings_of
from ..tables import binning, processing
from ..tables.table import Limits, pixel_size_of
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
    drop_split: bool = False
    drop_fiducials: bool = False
    measure: bool = False

    def __post_init__(self) -> None:
        if not self.merge and (self.merge_distance, self.max_gap) != (None, None):
            raise ValueError("--merge-distance and --max-gap need --merge; add it.")
        self._reduced(pd.DataFrame(columns=["y", "x", *self._limits()], dtype=float))

    def _limits(self) -> dict[str, Limits]:
        names = ("photons", "uncertainty", "sigma", "chi_square")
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
        if self.drop_split or self.drop_fiducials or any(limits.values()):
            table = processing.filtered(table, limits, not self.drop_split, not self.drop_fiducials)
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
    **options: Any,
) -> None:
    """Locate the molecules of each input. All of them are checked before the first is begun."""
    afterwards = Afterwards.taken_from(options)
    options = {k: single(v).data if isinstance(v, Path) else v for k, v in options.items()}
    chosen, runs = LocalizeSettings(**options), []
    for image, path in paired(inputs, out, channel_axis, series):
        _check_table_path(path, overwrite, inputs)
        size = chosen.pixel_size or pixel_size_nm(image.axes)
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
    **options: Any,
) -> None:
    """Draw a table after the chosen steps. A PNG or JPEG is scaled for the eye."""
    destination, bin_size = (
        Destination(out, overwrite, [source]),
        _checks.positive("bin_size", bin_size),
    )
    found = _read(source, options)
    size = found.attrs["pixel_size"]
    picture = watched(binning.render(found, size / bin_size, method), "rendering")
    if out.suffix.lower() in PICTURES:
        picture = np.rint(255 * np.minimum(picture / binning.bright_level(picture), 1)).astype("u1")
    watched(destination.save(as_rendering(found, picture, size, bin_size)), "writing")
    print(f"Wrote {out}")
