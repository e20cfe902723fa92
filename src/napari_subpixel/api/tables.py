"""From a table of localisations to a figure. No function changes the table that it is given.

Lengths are in camera pixels unless an argument says nm.
"""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import _checks
from .._steps import finish
from ..io.tables.files import read_table, write_table
from ..tables import processing, resolution
from ..tables.axial_drift import estimate_with_z
from ..tables.drift import NO_STRUCTURE, estimate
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


def estimate_drift(table: pd.DataFrame, *, axial: bool = False) -> np.ndarray:
    """Return each frame's (y, x) drift since the first, sudden jumps included.

    It comes from fiducials if there are any, and else from redundant cross-correlation.
    Stretches with few molecules are bridged. If no structure recurs at all, the result is
    zero, with a warning. With `axial`, a third column is the drift of z, in nm.
    """
    drift = finish((estimate_with_z if _checks.flag("axial", axial) else estimate)(checked(table)))
    if drift is None and len(table):
        warnings.warn(NO_STRUCTURE, stacklevel=2)
    frames = movie_shape(table)[0] if len(table) or table.attrs.get("shape") else 0
    return np.zeros((frames, 2 + axial)) if drift is None else drift


def correct_drift(table: pd.DataFrame, drift: Any = None) -> pd.DataFrame:
    """Return the table with the drift taken off, which is estimated unless it is given.

    That includes z, if the table has it.
    """
    if drift is None:
        drift = estimate_drift(table, axial=has_depth(checked(table)))
    return processing.corrected(table, drift)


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
) -> pd.DataFrame:
    """Return the rows within each (lowest, highest), ends included; None is no limit.

    With `keep_split` false, rows that were made by splitting a bright spot are dropped; with
    `keep_fiducials` false, those of beads; and with `keep_out_of_range` false, those beyond the
    calibrated depths. `z` and `uncertainty_z` are in nm.
    """
    limits = {"photons": photons, "uncertainty": uncertainty, "frame": frame}
    limits |= {"sigma": sigma, "chi_square": chi_square, "z": z, "uncertainty_z": uncertainty_z}
    return processing.filtered(
        table,
        limits,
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
    Rows outside the movie count at its edge.

    Parameters
    ----------
    bin_size : float
        The picture's pixel in nm.
    method : {"gaussian", "histogram"}
        Draw each row as a Gaussian as wide as its uncertainty, or count it in one pixel.
    pixel_size : float, optional
        The camera's pixel in nm, unless the table knows it.
    view : {"top", "depth", "side", "volume"}
        The others need z, and leave out rows beyond the calibrated depths. "depth" is 8-bit RGB,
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
