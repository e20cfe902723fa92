"""Fuse several frames of one scene into a finer image."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from .._steps import finish
from ..chunks.tiled import Tiled, check_fits
from ..estimation.settings import SharpenSettings
from ..io.images.record import Axis, Image, in_order
from ..io.images.series import Series, open_frames
from ..io.remote import located
from ..jobs.fuse import FuseJob
from .labelled.datasets import is_dataset, like_dataset, stacked_bands
from .labelled.dims import is_labelled, letters_of
from .labelled.records import as_product, from_labelled, to_labelled
from .labelled.results import with_labels_of
from .sharpening import PerChannel


def fuse(
    frames: Any,
    factor: int = 2,
    *,
    frame_axis: int | None = None,
    reference: int | None = None,
    window: int | None = None,
    mask: Any = None,
    strength: float = 1,
    channel_axis: int | None = None,
    nodata: float | None = None,
    tile_size: int | None = None,
    pixel_size: float | None = None,
    numerical_aperture: PerChannel = None,
    wavelength: PerChannel = None,
    mtf: PerChannel = None,
    psf_sigma: PerChannel = None,
    psf: Any = None,
) -> Any:
    """Make one finer image from several frames or dates of a scene, with nothing given.

    The frames' shifts, gains and offsets are measured. Whatever differs from the reference, such
    as a cloud or a moving object, is left out. Channels share the shifts, and are solved apart.

    Parameters
    ----------
    frames : array, list or path
        A stack, as `sharpen` takes one; a folder; or a list of arrays, DataArrays or paths. Maps
        are matched by their georeferencing, and a quality band's clouds are left out.
    factor : int
        Magnification, from 1 to 8.
    frame_axis : int, optional
        The axis of a stack's frames: by default its time axis, and else its first.
    reference : int, optional
        The frame whose grid, light and state the result has. By default the clearest.
    window : int, optional
        An odd number. Each frame gets a result of its own, from so many frames around it.
    mask : array, optional
        True for the pixels to leave out. It has the stack's shape, with or without the channels.
    strength, channel_axis, nodata, tile_size : optional
        As for `sharpen`. In a list, `channel_axis` counts each frame's own axes.
    pixel_size, numerical_aperture, wavelength, mtf, psf_sigma, psf : optional
        What is known of a frame's blur, as for `sharpen`.

    Returns
    -------
    array
        Of the kind that `sharpen` returns, without the frames' axis unless there is a `window`.
        It is NaN where no frame has a pixel.

    Examples
    --------
    >>> from skimage import data
    >>> scene = data.camera()
    >>> frames = [scene[y : y + 256 : 2, x : x + 256 : 2] for y in (99, 100) for x in (199, 200)]
    >>> fuse(frames).shape
    (256, 256)
    """
    return fuse_with_report(
        frames,
        factor,
        frame_axis=frame_axis,
        reference=reference,
        window=window,
        mask=mask,
        strength=strength,
        channel_axis=channel_axis,
        nodata=nodata,
        tile_size=tile_size,
        pixel_size=pixel_size,
        numerical_aperture=numerical_aperture,
        wavelength=wavelength,
        mtf=mtf,
        psf_sigma=psf_sigma,
        psf=psf,
    ).image


@dataclass(frozen=True)
class FuseReport:
    """A fused image, and what was found.

    Attributes
    ----------
    image : array
        What `fuse` returns.
    found : list of str
        Lines on the frames, and on each channel.
    reference : int
        The frame on whose grid the result lies. With a `window`, the one that the rest describes.
    shifts : array
        (frame, 2): pixel (y, x) of a frame shows what lies at (y, x) plus this in the reference,
        in the middle of the field. NaN for a frame that was not used.
    resolutions : list of float
        For each channel, the period of the finest detail that two halves of the frames share, in
        the frames' pixels; NaN if there is none.
    counts : dask array
        How many frames saw each pixel of the result, without its channels. It is computed on use.
    """

    image: Any
    found: list[str]
    reference: int
    shifts: np.ndarray
    resolutions: list[float]
    counts: Any


def fuse_with_report(
    frames: Any,
    factor: int = 2,
    *,
    frame_axis: int | None = None,
    reference: int | None = None,
    window: int | None = None,
    mask: Any = None,
    **options: Any,
) -> FuseReport:
    """Run `fuse` with the same arguments, and return a `FuseReport`."""
    channel_axis = options.pop("channel_axis", None)
    settings = SharpenSettings(factor, **options)
    given = _given(frames, frame_axis, channel_axis)
    job = FuseJob(Series.of(given.images), settings, reference, window, given.mask(mask))
    if isinstance(given.stack, np.ndarray):
        check_fits(job.result().data.nbytes)
    finish(job.calibrate())
    for text in job.warnings():
        warnings.warn(text, stacklevel=3)
    return FuseReport(
        image=given.result(job),
        found=job.lines(),
        reference=job.typical.reference,
        shifts=job.shifts(),
        resolutions=[math.nan if each is None else each for each in job.resolutions()],
        counts=given.in_own_order(job.counts()).lazily(),
    )


@dataclass(frozen=True)
class _Given:
    """The frames as records. A stack comes with the letter of each of its axes."""

    images: Sequence[Image]
    stack: Any = None
    letters: str = ""

    def mask(self, mask: Any) -> Image | None:
        """Return the record of a mask that has the stack's axes, with or without the channels."""
        if mask is None:
            return None
        mask = _checks.pixels("mask", mask)
        letters = self.letters or "t" + self.images[0].letters.replace("t", "")
        letters = letters if len(letters) == len(mask.shape) else letters.replace("c", "")
        if len(letters) != len(mask.shape):
            raise ValueError(f"mask has shape {mask.shape}; it needs a plane for each frame.")
        return in_order(mask, [Axis(letter) for letter in letters])

    def in_own_order(self, record: Image) -> Tiled:
        """Return a record's plan with its axes as the stack has them."""
        letters = [each for each in self.letters or record.letters if each in record.letters]
        return record.data.rearranged([record.letters.index(each) for each in letters])

    def result(self, job: FuseJob) -> Any:
        """Return the result in the form in which the frames came."""
        record = job.result()
        if self.stack is None:
            return to_labelled(record.with_data(record.data.lazily()))
        cube = stacked_bands(self.stack) if is_dataset(self.stack) else self.stack
        pixels = self.in_own_order(record).like(_checks.pixels("frames", cube))
        if not is_labelled(cube):
            return pixels
        letters = self.letters
        if job.window is None:
            cube = cube.isel({cube.dims[letters.index("t")]: job.typical.reference})
            letters = letters.replace("t", "")
        channel_axis = letters.index("c") if "c" in letters else None
        array = with_labels_of(cube, pixels, channel_axis, job.asked.factor)
        return like_dataset(self.stack, array) if is_dataset(self.stack) else array


def _given(frames: Any, frame_axis: int | None, channel_axis: int | None) -> _Given:
    frames = [frames] if isinstance(frames, str | os.PathLike) else frames
    if not isinstance(frames, list | tuple):
        return _of_stack(frames, frame_axis, channel_axis)
    if frame_axis is not None:
        raise ValueError("frame_axis is for one stack; each item of a list is a frame.")
    if frames and all(isinstance(each, str | os.PathLike) for each in frames):
        return _Given(open_frames([located(each) for each in frames], channel_axis))
    frames = [stacked_bands(each) if is_dataset(each) else each for each in frames]
    if all(map(is_labelled, frames)):
        return _Given([as_product(each, from_labelled(each, channel_axis)) for each in frames])
    arrays = [_checks.pixels("each frame", each) for each in frames]
    for number, array in enumerate(arrays):
        if array.shape != arrays[0].shape:
            raise ValueError(
                f"frame {number} has the shape {array.shape}, and frame 0 {arrays[0].shape}; "
                "leave it out, or crop it."
            )
    if channel_axis is not None:
        channel_axis = _checks.axis("channel_axis", channel_axis, len(arrays[0].shape)) + 1
    stack = np.ma.stack if any(map(np.ma.isMaskedArray, arrays)) else np.stack
    return _of_stack(stack(arrays), 0, channel_axis)


def _of_stack(stack: Any, frame_axis: int | None, channel_axis: int | None) -> _Given:
    cube = stacked_bands(stack) if is_dataset(stack) else stack
    data = _checks.pixels("frames", cube)
    count = len(data.shape)
    named = list(letters_of(cube)) if is_labelled(cube) else ["?"] * count
    if channel_axis is not None:
        channel_axis = _checks.axis("channel_axis", channel_axis, count)
    elif "c" in named and count > 3:
        channel_axis = named.index("c")
    others = [axis for axis in range(count) if axis != channel_axis]
    if frame_axis is None:
        frame_axis = named.index("t") if "t" in named else others[0]
    frame_axis = _checks.axis("frame_axis", frame_axis, count)
    others = [axis for axis in others if axis != frame_axis]
    if frame_axis == channel_axis or len(others) not in (2, 3):
        raise ValueError(
            f"frames has the shape {tuple(data.shape)}; it needs an axis of frames besides y, x "
            "and any channels, and may have one more. Check frame_axis and channel_axis."
        )
    roles = {frame_axis: "t", channel_axis: "c"} | dict(zip(others[::-1], "xyz", strict=False))
    letters = "".join(roles[axis] for axis in range(count))
    record = in_order(data, [Axis(letter) for letter in letters])
    if is_labelled(cube):
        record = from_labelled(cube.rename(dict(zip(cube.dims, letters, strict=True))))
    return _Given([record], stack, letters)
