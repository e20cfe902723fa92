"""Locate single molecules."""

import os
import warnings
from typing import Any

import pandas as pd

from .._steps import finish
from ..jobs.localize import LocalizeJob, warnings_of
from ..jobs.meaning import movie_channel_axis, pixel_size_nm
from ..localization.settings import LocalizeSettings
from .calibration import BeadCalibration
from .labelled.dims import is_labelled
from .labelled.records import from_labelled


def localize(
    movie: Any,
    *,
    psf_sigma: float | None = None,
    offset: Any = None,
    gain: Any = None,
    read_noise: Any = None,
    threshold: float | str = "auto",
    penalty: str = "cel0",
    factor: int = 4,
    refine: bool = True,
    split: bool = True,
    region: Any = None,
    channel_axis: int | None = None,
    pixel_size: float | None = None,
    calibration: BeadCalibration | str | os.PathLike[str] | None = None,
    focal_shift: float = 1.0,
    frames: tuple[int | None, int | None] | None = None,
    overlapping: bool = True,
    colours: str | None = None,
) -> pd.DataFrame:
    """Find the molecules in each frame, even where they overlap.

    The spot's shape is learnt from the movie. A warning says if it does not fit, if the gain
    or the offset contradicts the noise, or if frames are too dense.

    Parameters
    ----------
    movie : array
        (frame, y, x) or (y, x) in camera counts: numpy, dask or zarr. It is never changed.
    psf_sigma : float, optional
        The standard deviation of a usual spot's core, in pixels,
        from 0.5 to 8. Estimated by default.
    offset, gain, read_noise : float or array, optional
        Counts in the dark, counts per photon, and the dark counts' standard deviation: one
        number, or an sCMOS map with a frame's shape. Estimated by default.
    threshold : float or str
        How many noise deviations a molecule must reach. "auto" is 4, or more where that
        costs no molecule or the noise is rough; "whiteness" picks the
        threshold that leaves the whitest residual.
    penalty : str
        "cel0", or the plain "l1".
    factor : int
        Nodes of the fine grid along a pixel's side.
    refine : bool
        Follow the grid's result with a joint Poisson fit off it. Without this, each row is
        a node of the grid.
    split : bool
        Split spots that hold several molecules' photons, if the movie's molecules are alike.
    region : array, optional
        A mask with a frame's shape. Positions stay in the whole frame's coordinates.
    channel_axis : int, optional
        Each channel gets its own estimates, and the table a `channel` column.
    pixel_size : float, optional
        In nm. It is only recorded, for the functions that need it.
    calibration : BeadCalibration or path, optional
        From `calibrate_beads`. The spot's shape then comes from it, and gives each molecule's z.
    focal_shift : float
        Multiplies z. About 0.75 turns an oil objective's travel into depth in a watery specimen.
    frames : (int, int), optional
        The first and the last frame to read and fit, from 0. Rows keep the movie's numbers.
    overlapping : bool
        False gives one row for each spot, however wide or smeared, as tracking needs.
    colours : {"alternating", "left_right", "top_bottom"}, optional
        Where a movie with no channel axis has its two colours. The table then has a `channel`.
        Each half is counted from its own corner, and each pair of alternating frames as one.

    Returns
    -------
    DataFrame
        `frame` from 0; `y` and `x` in pixels, whose centres are whole numbers; `photons`
        of the whole spot; `background` in photons per pixel; `uncertainty`, the Cramér-Rao bound
        along one axis, and the molecule's own `sigma`, in pixels; `split`, true where brightness
        made the row; `chi_square`, about 1 where the spot fits; `fiducial`, true for beads;
        `too_dense`, true where molecules lie too close to be told apart.
        With a calibration: `z` and `uncertainty_z` in nm, and `out_of_range`, true where z lies
        beyond the calibrated depths and is only a guess.
        ``attrs["estimates"]`` lists what was estimated for each channel, with notes.

    Examples
    --------
    >>> import numpy as np
    >>> y, x = np.indices((32, 32))
    >>> light = 20 + 300 * np.exp(-((y - 10.3) ** 2 + (x - 20.6) ** 2) / 3)
    >>> table = localize(np.random.default_rng(0).poisson(light, (20, 32, 32)))
    >>> table[["y", "x"]].median().round(1).tolist()
    [10.3, 20.6]
    """
    if is_labelled(movie):
        record = from_labelled(movie)
        pixel_size = pixel_size_nm(record.axes) if pixel_size is None else pixel_size
        channel_axis = (
            movie_channel_axis(list(movie.dims), movie.shape)
            if channel_axis is None
            else channel_axis
        )
    if isinstance(calibration, str | os.PathLike):
        calibration = BeadCalibration.load(calibration)
    settings = LocalizeSettings(
        psf_sigma=psf_sigma,
        offset=offset,
        gain=gain,
        read_noise=read_noise,
        threshold=threshold,
        penalty=penalty,
        factor=factor,
        refine=refine,
        split=split,
        region=region,
        channel_axis=channel_axis,
        pixel_size=pixel_size,
        calibration=calibration,
        focal_shift=focal_shift,
        frames=frames,  # type: ignore[arg-type]
        overlapping=overlapping,
        colours=colours,
    )
    table = finish(LocalizeJob(movie, settings).run())
    for text in warnings_of(table):
        warnings.warn(text, stacklevel=2)
    return table
