"""From a table of localisations to a figure. No function changes the table that it is given.

Lengths are in camera pixels unless an argument says nm.
"""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import _checks
from .._steps import finish
from ..io.tables.files import read_table, write_table
from ..tables import processing, resolution
from ..tables.channels import joined
from ..tables.drift import NO_STRUCTURE
from ..tables.drift_source import measure_drift
from ..tables.table import Limits, checked, has_depth, movie_shape, pixel_size_of
from ..tables.views import render_view


def read_localizations(
    path: str | os.PathLike[str], *, pixel_size: float | None = None, units: str | None = None
) -> pd.DataFrame:
    """Read another program's table, or ours, into the table that `localize` returns.

    ThunderSTORM, Picasso, Elyra, N-STORM, rapidSTORM, SMAP, DECODE and .smlm are known. Rows whose
    fit failed are dropped, with a warning.

    Parameters
    ----------
    pixel_size : float, optional
        The camera's pixel in nm. A file in nm needs it, unless it was written by this package.
    units : {"nm", "um", "px"}, optional
        For a CSV file whose header does not say.
    """
    table = read_table(Path(path), pixel_size, units)
    for note in table.attrs.get("notes", []):
        if "dropped" in note:
            warnings.warn(note, stacklevel=2)
    return table


def write_localizations(
    table: pd.DataFrame, path: str | os.PathLike[str], *, pixel_size: float | None = None
) -> None:
    """Write ThunderSTORM's ".csv" or Picasso's ".hdf5", replacing any file of that name.

    `pixel_size`, in nm, is needed unless the table knows it.
    """
    finish(write_table(table, Path(path), pixel_size))


def estimate_drift(table: pd.DataFrame, method: str = "auto", *, axial: bool = False) -> np.ndarray:
    """Return each frame's (y, x) drift since the first, sudden jumps included.

    Stretches with few molecules are bridged. If no structure recurs at all, the result is
    zero, with a warning.

    Parameters
    ----------
    method : {"auto", "molecules", "fiducials"}
        "molecules" is redundant cross-correlation. "auto" takes the fiducials if there are any,
        unless the molecules disagree and give the sharper picture. A warning then says so.
    axial : bool
        Add a third column: the drift of z, in nm.
    """
    return _drift(table, method, _checks.flag("axial", axial))[0]


def _drift(table: pd.DataFrame, method: str, axial: bool) -> tuple[np.ndarray, str | None]:
    """Return the drift and its source, and warn of any doubt."""
    found = finish(measure_drift(checked(table), method, axial))
    if found is not None:
        if found.disputed:
            warnings.warn(found.describe(table.attrs.get("pixel_size")), stacklevel=3)
        return found.path, found.source
    if len(table):
        warnings.warn(NO_STRUCTURE, stacklevel=3)
    frames = movie_shape(table)[0] if len(table) or table.attrs.get("shape") else 0
    return np.zeros((frames, 3 if axial else 2)), None


def correct_drift(table: pd.DataFrame, drift: Any = None, *, method: str = "auto") -> pd.DataFrame:
    """Return the table with the drift taken off, which is estimated unless it is given.

    That includes z, if the table has it. `method` is `estimate_drift`'s, and the last of
    ``attrs["steps"]`` names the `source` that was used.
    """
    source = None
    if drift is None:
        drift, source = _drift(table, method, has_depth(checked(table)))
    return processing.corrected(table, drift, source)


def align_channels(
    table: pd.DataFrame | Sequence[pd.DataFrame],
    beads: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
) -> pd.DataFrame:
    """Return the table with every colour moved onto the first, in y and x.

    The map is a shift, an affine one or a quadratic one, and may mirror. The last of
    ``attrs["steps"]`` lists for each colour the `residual_nm` that is left.

    Parameters
    ----------
    table : DataFrame, or list of DataFrame
        With a column `channel`, or one table for each colour.
    beads : DataFrame, or list of DataFrame, optional
        Beads that are seen in all colours, located in the same way. Without them the molecules are
        used, which is right only if the colours label the same structures.
    """
    table, beads = (
        joined(each) if isinstance(each, list | tuple) else each for each in (table, beads)
    )
    return finish(processing.aligned(table, beads))


def merge_localizations(
    table: pd.DataFrame, *, distance: float = 0.5, max_gap: int = 0
) -> pd.DataFrame:
    """Return one row for each molecule's run of repeats.

    A repeat lies within `distance` of the one before, after at most `max_gap` dark frames.
    Positions are weighted by their uncertainty, photons are summed, `frame` is the first,
    and `detections` counts the repeats.

    Examples
    --------
    >>> table = pd.DataFrame({"frame": [0, 1], "y": [2.0, 2.2], "x": 5.0, "photons": [300, 200]})
    >>> merge_localizations(table)
       frame    y    x  photons  detections
    0      0  2.1  5.0    500.0           2
    """
    return finish(processing.merged(table, distance, max_gap))


def filter_localizations(
    table: pd.DataFrame,
    *,
    photons: Limits = None,
    uncertainty: Limits = None,
    frame: Limits = None,
    keep_split: bool = True,
    sigma: Limits = None,
    chi_square: Limits = None,
    keep_fiducials: bool = True,
    z: Limits = None,
    uncertainty_z: Limits = None,
    keep_out_of_range: bool = True,
    keep_too_dense: bool = True,
    **columns: Limits,
) -> pd.DataFrame:
    """Return the rows within each (lowest, highest), ends included; None is no limit.

    With `keep_split` false, rows that were made by splitting a bright spot are dropped; with
    `keep_fiducials` false, those of beads; with `keep_out_of_range` false, those beyond the
    calibrated depths; and with `keep_too_dense` false, those that could not be resolved. `z` and
    `uncertainty_z` are in nm. Any other column may be named too, as in ``channel=(1, 1)``.
    """
    limits = {"photons": photons, "uncertainty": uncertainty, "frame": frame}
    limits |= {"sigma": sigma, "chi_square": chi_square, "z": z, "uncertainty_z": uncertainty_z}
    return processing.filtered(
        table,
        limits | columns,
        keep_too_dense=keep_too_dense,
        keep_split=keep_split,
        keep_fiducials=keep_fiducials,
        keep_out_of_range=keep_out_of_range,
    )


def render_localizations(
    table: pd.DataFrame,
    bin_size: float = 10.0,
    *,
    method: str = "gaussian",
    pixel_size: float | None = None,
    view: str = "top",
    z_range: Limits = None,
) -> np.ndarray:
    """Return a float32 picture over the movie, whose sum is the number of rows.

    Its pixel j lies at camera coordinate (j + 0.5) · bin_size / pixel_size − 0.5.
    Rows outside the movie count at its edge. Those flagged `too_dense` are left out.

    Parameters
    ----------
    bin_size : float
        The picture's pixel in nm.
    method : {"gaussian", "histogram"}
        Draw each row as a Gaussian as wide as its uncertainty, or count it in one pixel.
    pixel_size : float, optional
        The camera's pixel in nm, unless the table knows it.
    view : {"top", "depth", "side", "volume", "channels"}
        "channels" is (channel, y, x), where "top" adds the colours up. The other three need z,
        and leave out rows beyond the calibrated depths. "depth" is 8-bit RGB,
        coloured by z, with its colour bar below the movie's area. "side" is (z, x). "volume" is
        (z, y, x), with planes of `bin_size` or 25 nm, whichever is more.
    z_range : (float, float), optional
        In nm: where the colours or the planes begin and end. By default, they span the table.
    """
    size = pixel_size_of(checked(table), pixel_size, "Rendering")
    return finish(render_view(table, size, bin_size, method, view, z_range)).picture


@dataclass(frozen=True)
class RingCorrelation:
    """The `resolution` in pixels, or NaN; and the `correlation` at each of the `frequencies`."""

    resolution: float
    frequencies: np.ndarray
    correlation: np.ndarray


def fourier_ring_correlation(table: pd.DataFrame) -> RingCorrelation:
    """Return the period at which two halves of the table correlate by only 1/7.

    The halves are alternating blocks of frames. Frequencies are in cycles per pixel.
    """
    return RingCorrelation(*resolution.ring_correlation(checked(table)))


def nearest_neighbor_precision(table: pd.DataFrame, *, radius: float = 1.0) -> float:
    """Return the precision along one axis, from molecules seen in consecutive frames.

    Neighbours are sought within `radius`, which should be over four times the precision.
    The result is NaN if too few molecules repeat, as after merging.
    """
    return resolution.neighbour_precision(checked(table), _checks.positive("radius", radius))
