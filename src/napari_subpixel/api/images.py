"""Super-resolve an image, and simulate an acquisition."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks
from .._steps import finish
from ..chunks.tiled import check_fits
from ..jobs.networks import Network, network_result
from ..jobs.resolve import ResolveJob
from ..jobs.simulate import norm, observed, simulated
from ..restoration.settings import ResolveSettings
from .labelled.results import keeps_labels


@keeps_labels
def super_resolve(
    image: Any,
    factor: int = 2,
    *,
    prior: str = "tv",
    isotropic: bool = True,
    weight: float | str = "auto",
    weight_scale: float = 1.0,
    noise_sigma: float | None = None,
    psf_sigma: float | Sequence[float] = 0.5,
    psf: Any = None,
    psf_grid: str = "fine",
    sampling: str = "box",
    guide: Any = None,
    beta: float = 1.0,
    solver: str = "auto",
    channel_axis: int | None = None,
    couple_channels: bool = False,
    luminance_only: bool = False,
    nodata: float | None = None,
    data_range: float | None = None,
    tile_size: int | None = None,
    tol: float | None = None,
    max_num_iter: int | None = None,
    noise_gain: float = 0.0,
    background: float | None = None,
    lower_bound: float | None = None,
    saturation: float | None = None,
    fill_value: float | None = None,
    hot_pixels: bool = False,
    noise_spectrum: Any = None,
    noise_stripes: Sequence[float] | None = None,
    resolution: float | None = None,
) -> Any:
    """Return the image on a finer grid, with its blur undone.

    The result x minimises ½‖Ax − b‖² + λR(x), where b is the image divided by its range,
    A blurs and then samples, and R is the prior.

    Parameters
    ----------
    image : array
        numpy, dask or zarr. The last two axes other than `channel_axis` are y and x, and
        every other axis is looped over. It is never changed.
    factor : int
        Magnification, from 1 (deconvolution) to 8.
    prior : str
        What the scene looks like: "tikhonov" (smooth texture); "tv", "weighted_tv",
        "capped_tv" or "sqrt_tv" (sharp edges); "l0" (flat regions); "tv_tv" (like `guide`);
        "hessian" (texture and shading); "fibres" (bright fibres and spots).
    isotropic : bool
        False favours edges along rows and columns, as in bar codes.
    weight : float or str
        λ; larger is smoother. Or the rule that chooses it for each channel: "auto",
        "whiteness" or "discrepancy". With "tv_tv", "auto" is 0: the data is fitted exactly.
    weight_scale : float
        Multiplies the weight: above 1 is smoother, and below 1 is sharper.
    noise_sigma : float, optional
        The noise's standard deviation in the image's units, for "discrepancy" and for the
        automatic weights of priors other than TV. Estimated by default.
    psf_sigma : float or sequence of float
        The Gaussian blur before sampling, in input pixels, for all channels or for each.
    psf : array, optional
        A measured PSF, which replaces `psf_sigma`. Its centre is the array's.
    psf_grid : str
        The size of the PSF's pixels: the result's ("fine") or the image's ("input").
    sampling : str
        How a pixel gathers light: "box" (a camera), "bicubic", "lanczos2", "lanczos3", "point".
    guide : array, optional
        For "tv_tv": another method's result, with the shape of this one's.
    beta : float
        For "tv_tv": how much the guide's edges count.
    solver : str
        "auto" takes the best of "admm", "symmetric_admm", "linearized_admm" and, for "l0",
        "lines".
    channel_axis : int, optional
        Each channel gets its own range and weight.
    couple_channels : bool
        Let the channels share their edges.
    luminance_only : bool
        For RGB: solve the luminance, and interpolate the colour.
    nodata : float, optional
        A value that marks missing pixels, as NaN, infinity and a mask do.
    data_range : float, optional
        What the image is divided by. By default, from its 0.1th to its 99.9th percentile.
    tile_size : int, optional
        A tile's side in input pixels.
    tol, max_num_iter : optional
        Stop when the relative change falls below `tol`, or after so many iterations.
    noise_gain, background : float, optional
        The noise's variance is `noise_sigma`² + `noise_gain` · (level − `background`), and each
        pixel is weighted by `noise_sigma`² over that. The result stays above `background`, except
        where the image itself is darker.
    lower_bound : float, optional
        The result is never below it.
    saturation : float, optional
        Pixels of this value only bound the result from below.
    fill_value : float, optional
        Pixels of this value have no say, and areas of them keep it.
    hot_pixels : bool
        Leave out lone pixels that are sharper than the blur allows. This needs `noise_sigma`.
    noise_spectrum : array, optional
        For noise that neighbouring pixels share: a table of its power, 1 at the lowest frequency,
        at evenly spaced frequencies from 0 to 0.5 cycles a pixel, with y down and x across.
    noise_stripes : (float, float), optional
        The deviation of an offset that each row has, and of one that each column has, as
        multiples of the noise's.
    resolution : float, optional
        Leave out detail with a shorter period than this, in input pixels.

    Returns
    -------
    array
        numpy for numpy, else a lazy dask array. In the image's units and not clipped;
        float64 for float64, else float32; NaN exactly where the image is missing.
        Fine index j lies at input coordinate (j + 0.5) / factor − 0.5.

    Examples
    --------
    >>> from skimage import data
    >>> super_resolve(data.coins(), 2).shape
    (606, 768)
    """
    settings = ResolveSettings(
        factor=factor,
        prior=prior,
        isotropic=isotropic,
        weight=weight,
        weight_scale=weight_scale,
        noise_sigma=noise_sigma,
        psf_sigma=psf_sigma,
        psf=psf,
        psf_grid=psf_grid,
        sampling=sampling,
        beta=beta,
        solver=solver,
        channel_axis=channel_axis,
        couple_channels=couple_channels,
        luminance_only=luminance_only,
        nodata=nodata,
        data_range=data_range,
        tile_size=tile_size,
        tol=tol,
        max_num_iter=max_num_iter,
        noise_gain=noise_gain,
        background=background,
        lower_bound=lower_bound,
        saturation=saturation,
        fill_value=fill_value,
        hot_pixels=hot_pixels,
        noise_spectrum=noise_spectrum,
        noise_stripes=noise_stripes,
        resolution=resolution,
    )
    return calibrated_job(image, settings, guide).tiled().like(_checks.pixels("image", image))


def calibrated_job(image: Any, settings: ResolveSettings, guide: Any = None) -> ResolveJob:
    """Return the job, ready to be run."""
    job = ResolveJob(image, settings, guide)
    if isinstance(job.image, np.ndarray):
        check_fits(job.nbytes)
    finish(job.calibrate())
    return job


@dataclass(frozen=True)
class ResolveReport:
    """A super-resolved image, with what was chosen for it and how well it fits.

    Attributes
    ----------
    image : array
        What `super_resolve` returns.
    weights, data_ranges, noise : list
        For each channel: λ, and the range and estimated noise in the image's units.
        The noise is None where the weight did not need it.
    history : list of float
        The solver's relative change at each iteration, on one tile, once that is computed.
    """

    image: Any
    weights: list[float]
    data_ranges: list[float]
    noise: list[float | None]
    history: list[float]
    _job: ResolveJob = field(repr=False)

    def residual(self, fine: Any = None) -> Any:
        """Return b − Ax on the input's grid, for the result or for another fine image."""
        return self._residual(fine).like(self._job.image)

    def mismatch(self, fine: Any = None) -> float:
        """Return ‖Ax − b‖ in the image's units, for the result or for another image."""
        return finish(norm(self._residual(fine)))

    def _residual(self, fine: Any) -> Any:
        fine = self.image if fine is None else _checks.pixels("fine", fine)
        if tuple(fine.shape) != self._job.shape:
            raise ValueError(f"fine has shape {fine.shape}, but needs {self._job.shape}.")
        return observed(fine, self._job.settings, self._job.image)


@keeps_labels
def super_resolve_with_report(image: Any, factor: int = 2, **options: Any) -> ResolveReport:
    """Run `super_resolve` with the same arguments, and return a `ResolveReport`.

    Examples
    --------
    >>> from skimage import data
    >>> report = super_resolve_with_report(data.coins(), 2)
    >>> len(report.weights), report.residual().shape
    (1, (303, 384))
    """
    guide = options.pop("guide", None)
    job = calibrated_job(image, ResolveSettings(factor, **options), guide)
    return ResolveReport(job.tiled().like(job.image), **job.chosen(), history=job.history, _job=job)


@keeps_labels
def simulate_acquisition(
    image: Any,
    factor: int = 2,
    *,
    psf_sigma: float | Sequence[float] = 0.5,
    psf: Any = None,
    psf_grid: str = "fine",
    sampling: str = "box",
    channel_axis: int | None = None,
    nodata: float | None = None,
    noise_sigma: float = 0.0,
    seed: int = 0,
) -> Any:
    """Return what a camera with pixels `factor` times larger would record of the image.

    This is the operator A of `super_resolve`, which documents the shared arguments, so
    `psf_sigma` is in the larger pixels. Rows and columns that fill no large pixel are dropped.

    Parameters
    ----------
    noise_sigma : float
        The standard deviation of added Gaussian noise, in the image's units.
    seed : int
        Makes the noise repeatable.

    Examples
    --------
    >>> from skimage import data
    >>> simulate_acquisition(data.coins(), 3, noise_sigma=2).shape
    (101, 128)
    """
    image = _checks.pixels("image", image)
    noise_sigma = _checks.number("noise_sigma", noise_sigma, least=0)
    model = ResolveSettings(
        factor,
        psf_sigma=psf_sigma,
        psf=psf,
        psf_grid=psf_grid,
        sampling=sampling,
        channel_axis=channel_axis,
        nodata=nodata,
    )
    return simulated(image, model, noise_sigma, _checks.whole("seed", seed, least=0)).like(image)


@keeps_labels
def run_onnx_model(
    image: Any,
    model: str | os.PathLike[str],
    factor: int = 2,
    *,
    channel_axis: int | None = None,
    nodata: float | None = None,
) -> Any:
    """Return a super-resolution network's result, to be the `guide` of `super_resolve`.

    The model takes (1, 1 or 3, y, x) in the unit range and enlarges it by `factor`. It runs in
    tiles, whatever size it expects. This needs onnxruntime.
    """
    image, settings = _checks.pixels("image", image), ResolveSettings(factor, nodata=nodata)
    network = Network.load(Path(model), settings.factor)
    steps = network_result(image, network, settings.factor, channel_axis, settings.nodata)
    return finish(steps).like(image)
