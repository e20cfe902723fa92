"""The steps that the commands on molecules share: what is done to a table before it is written."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import pandas as pd

from .. import _checks
from .._steps import finish
from ..api import tables
from ..io.images.writing import Destination
from ..io.tables.drift import read_drift, write_drift
from ..io.tables.files import read_table
from ..tables import processing, timeline
from ..tables.channels import joined
from ..tables.drift import NO_STRUCTURE
from ..tables.drift_source import METHODS, measure_drift
from ..tables.table import Limits, has_depth, pixel_size_of


def read_colours(paths: Sequence[Path], **options: Any) -> pd.DataFrame:
    """Read one table, or one for each colour."""
    found = [read_table(path, **options) for path in paths]
    for path, table in zip(paths, found, strict=True):
        pixel_size_of(table, None, path.name)
        for note in table.attrs.get("notes", []):
            warnings.warn(note, stacklevel=1)
    return found[0] if len(found) == 1 else joined(found)


@dataclass(frozen=True)
class Afterwards:
    """The steps that follow localisation, in their order. Making it checks them."""

    align: bool = False
    beads: Sequence[Path] = ()
    drift: bool = False
    drift_method: str | None = None
    drift_file: Path | None = None
    save_drift: Path | None = None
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
    #: Rows of a column's name, and its lowest and highest value.
    keep: Sequence[Sequence[str]] = ()
    drop_out_of_range: bool = False
    drop_split: bool = False
    drop_fiducials: bool = False
    drop_too_dense: bool = False
    measure: bool = False
    plot: Path | None = None

    def __post_init__(self) -> None:
        if not self.merge and (self.merge_distance, self.max_gap) != (None, None):
            raise ValueError("--merge-distance and --max-gap need --merge; add it.")
        if self.drift_file and (self.drift or self.drift_method):
            raise ValueError("--drift-file gives the drift; leave out --drift and --drift-method.")
        if not self.drift and (self.drift_method or self.save_drift):
            raise ValueError("--drift-method and --save-drift need --drift; add it.")
        _checks.choice("--drift-method", self.drift_method or "auto", METHODS)
        for path in self.inputs():
            if not path.is_file():
                raise ValueError(f"{path} does not exist; check the path.")
        names = dict.fromkeys(["y", "x", *self._limits()])
        self._reduced(pd.DataFrame(columns=list(names), dtype=float))

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> "Afterwards":
        """Remove these steps' flags from the options."""
        return cls(**{f.name: options.pop(f.name) for f in fields(cls) if f.name in options})

    def inputs(self) -> list[Path]:
        """Return the files that the steps read."""
        return [*self.beads, *filter(None, [self.drift_file])]

    def check_outputs(self, results: Sequence[Path], overwrite: bool, inputs: list[Path]) -> None:
        """Check that the steps' own files may be written, beside these results."""
        for path, ending in ((self.save_drift, ".csv"), (self.plot, ".png")):
            if path is None:
                continue
            if len(results) > 1 or path.resolve() == results[0].resolve():
                raise ValueError(
                    f"{path} would be written twice; run one input, with another name."
                )
            Destination(path, overwrite, inputs, [ending])

    def _limits(self) -> dict[str, Limits]:
        names = ("photons", "uncertainty", "sigma", "chi_square", "z", "uncertainty_z")
        limits = {name: getattr(self, name) for name in names} | {"frame": self.frames}
        for column, low, high in self.keep:
            try:
                limits[column] = (float(low), float(high))
            except ValueError:
                raise ValueError(f"--keep {column} needs two numbers after the name.") from None
        return limits

    def _aligned(self, table: pd.DataFrame) -> pd.DataFrame:
        size = table.attrs.get("pixel_size")
        beads = read_colours(self.beads, pixel_size=size) if self.beads else None
        table = finish(processing.aligned(table, beads))
        print(processing.alignment_summary(table))
        return table

    def _without_drift(self, table: pd.DataFrame) -> pd.DataFrame:
        size = pixel_size_of(table, None, "Drift")
        if self.drift_file:
            drift = read_drift(self.drift_file, size)[:, : 3 if "z" in table else 2]
            return processing.corrected(table, drift, "file")
        found = finish(measure_drift(table, self.drift_method or "auto", has_depth(table)))
        if found is None:
            warnings.warn(NO_STRUCTURE, stacklevel=1)
            return table
        if found.disputed:
            warnings.warn(found.describe(size), stacklevel=1)
        else:
            print(found.describe(size))
        if self.save_drift:
            write_drift(found.path, self.save_drift, size)
            print(f"Wrote {self.save_drift}")
        return processing.corrected(table, found.path, found.source)

    def _reduced(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.merge:
            distance = 0.5 if self.merge_distance is None else self.merge_distance
            table = finish(processing.merged(table, distance, self.max_gap or 0))
        limits = self._limits()
        names = ("split", "fiducials", "out_of_range", "too_dense")
        keeps = {f"keep_{name}": not getattr(self, f"drop_{name}") for name in names}
        if any(limits.values()) or not all(keeps.values()):
            table = processing.filtered(table, limits, **keeps)
        return table

    def _draw(self, table: pd.DataFrame, path: Path) -> None:
        from matplotlib.figure import Figure

        figure = Figure((7, 6), layout="constrained")
        timeline.draw_timeline(table, figure.subplots(timeline.PANELS, sharex=True))
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
        print(f"Wrote {path}")

    def __call__(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.plot:
            self._draw(table, self.plot)
        if self.align or self.beads:
            table = self._aligned(table)
        if self.drift or self.drift_file:
            table = self._without_drift(table)
        unmerged, table = table, self._reduced(table)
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
