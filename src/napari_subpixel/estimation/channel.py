"""Work out the model of one channel from sample windows, and say what it is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from .._kernels.smoothing import smoothed
from ..detector import defects
from ..detector.missing import filled
from ..detector.noise import NoiseLine, noise_samples
from ..optics.acquisition import Rows
from ..optics.psf import core_sigma
from ..optics.volume import Volume
from .looks import LOOKS, SLOPES, choose_prior
from .spectrum import Spectrum, measure_spectrum

FWHM = 2 * math.sqrt(2 * math.log(2))
#: On images that are known to be sharp the spectrum overstates σ² by the first, and by the second
#: where no floor of noise shows. Overstating rings, and understating costs little.
_OVERSTATED, _OVERSTATED_WITHOUT_FLOOR = 0.08, 0.2
#: Fibres and spots have a width of their own, which the spectrum takes for blur.
_FIBRES_SHARE = 0.96
#: A soft specimen looks blurred. No working objective is so many times worse than its label.
_WORST_OPTICS = 2.5
#: Each prior's weight in noise deviations where detail is three times the noise, and its fall with
#: that ratio. Fitted on real pairs, and on simulated photographs, bands and confocal images.
_WEIGHTS, _WEIGHT_FALL = {"fibres": 0.043, "hessian": 0.115, "weighted_tv": 0.2}, 0.52
#: A scene whose spectrum is steeper is soft, like nuclei, and has less to lose by smoothing.
_SOFT_SLOPE = 2.7
#: The same for a stack at a signal to noise of 20, fitted with objectives worse than their PSF.
_DEEP_WEIGHT, _DEEP_FALL = 0.012, 0.3
#: A compact PSF, as a confocal one is, lets more noise through. Beyond this norm the weight grows,
#: by at most so many times.
_WIDEFIELD_NORM, _MOST_COMPACT = 0.025, 12.0
#: With no detail to keep, this weight flattens noise and still lets a bright object through.
_BLANK_WEIGHT = 2.0
#: The floor lies this share of the mean light below the darkest areas.
_FLOOR_MARGIN = 0.1
_UNITS = ((1e9, "m"), (1e6, "mm"), (1e3, "µm"), (1, "nm"))


@dataclass(frozen=True)
class Known:
    """What the file or the user says of a channel. Widths are Gaussian σ in pixels."""

    #: A blur to use as it is, and where it comes from.
    blur: float | None = None
    source: str = ""
    #: The least blur that the optics allow.
    diffraction: float | None = None
    pixel_size: float | None = None
    psf: Rows | None = None
    satellite: bool = False


@dataclass(frozen=True)
class Finding:
    """A channel's model as arguments of `super_resolve`, and its description."""

    model: dict[str, Any]
    text: str
    warnings: tuple[str, ...] = ()
    #: What to take instead, should this model not fit.
    cautious: "Finding | None" = None
    #: The mean light above the background, and the brightest structures' signal to noise.
    light: float = 0.0
    peak: float = 0.0
    #: The blur that the image itself shows, where its detail stands out from the noise.
    shown: float = math.inf


def study_channel(windows: Sequence[np.ndarray], dtype: np.dtype, known: Known) -> Finding:
    """Study windows of one shape, with NaN where missing, that were read as `dtype`."""
    windows = [window for window in windows if np.isfinite(window).any()]
    if not windows:
        return Finding({"prior": "hessian", "psf_sigma": 0.0}, "blank, left as it is")
    lower_bound = 0.0 if min(map(np.nanmin, windows)) >= 0 else None
    sound, bad, notes = _without_defects(windows, dtype)
    values = np.concatenate([window[np.isfinite(window)] for window in sound])
    low, high = np.percentile(values[:: len(values) // 2**15 | 1], [0.5, 99.5])
    span = float(high - low) or float(np.ptp(values)) or 1.0
    spectrum = measure_spectrum([(window - low) / span for window in sound], SLOPES["hessian"])
    measured = {"psf": known.psf, "psf_grid": "input"} if known.psf else {}
    if known.psf:
        known = replace(known, blur=core_sigma(np.array(known.psf)), source="from the PSF")
    if spectrum is None:
        model = {"prior": "hessian", "psf_sigma": known.blur or 0.0, "weight": 1e-4}
        text = "too small or too plain to measure, so hardly smoothed"
        return Finding(model | measured | {"lower_bound": lower_bound}, text)

    noise = _noise(spectrum, span, dtype)
    whole = np.stack([filled(window) for window in sound])
    calm = smoothed((whole - low) / span, 2)[np.isfinite(sound)]
    darkest = float(low + span * np.percentile(calm[:: len(calm) // 2**15 | 1], 0.5))
    mean = float(np.minimum(values, high).mean())
    background = darkest - _FLOOR_MARGIN * max(mean - darkest, noise)
    background = background if lower_bound is None else max(background, lower_bound)
    blur = _blur(spectrum, known)[0]
    prior = choose_prior((whole - background) / span, blur, spectrum.detail * span / noise)
    softness = max(spectrum.slope - _SOFT_SLOPE, 0)
    if not spectrum.detail or (prior == "fibres" and (known.satellite or softness > 0.4)):
        prior = "hessian"
    if prior != "hessian":
        spectrum = spectrum.for_scene(SLOPES[prior])
    noise, (blur, source, warnings) = _noise(spectrum, span, dtype), _blur(spectrum, known)
    blur *= _FIBRES_SHARE if prior == "fibres" and source == "from the image" else 1
    ratio = spectrum.detail * span / noise
    dark, gain = _noise_line(sound, spectrum, noise, background, mean)
    strength = _WEIGHTS[prior] * (max(ratio, 0.3) / 3) ** -_WEIGHT_FALL if ratio else _BLANK_WEIGHT
    strength *= 1 if prior == "weighted_tv" else 2.5**softness
    # Where there is no blur to undo, all that the weight does for fibres is to hold noise back.
    strength *= np.interp(blur, [0.3, 0.6], [2, 1]) if prior == "fibres" else 1
    model = {
        "prior": prior,
        "psf_sigma": blur,
        "weight": float(strength * dark**2 / noise / span),
        "data_range": span,
        "noise_sigma": dark,
        "noise_gain": gain,
        "background": background if gain or prior == "fibres" else None,
        "lower_bound": lower_bound,
        "hot_pixels": True,
    } | measured
    if not ratio:
        return Finding(model | bad, "nothing stands out from the noise, so it is only smoothed")
    peak = max(high - darkest, 0) / math.sqrt(dark**2 + gain * max(high - background, 0))
    notes = [f"signal to noise {peak:.0f}", *["correlated noise"] * spectrum.correlated, *notes]

    def finding(model: dict[str, Any], source: str, cautious: Finding | None = None) -> Finding:
        parts = [f"blur {_width(model['psf_sigma'], known)} ({source})", LOOKS[model["prior"]]]
        facts = (mean - background, peak, spectrum.blur if ratio >= 1 else math.inf)
        return Finding(model | bad, ", ".join(parts + notes), warnings, cautious, *facts)

    # Objects of one size look like blur. Undoing that leaves a residual, and less of it does not.
    milder = {"prior": "hessian", "psf_sigma": 0.4 * blur, "background": None, "noise_gain": 0.0}
    milder |= {"noise_sigma": noise, "weight": float(strength * noise / span)}
    cautious = finding(model | milder, "reduced, since more did not fit")
    return finding(model, source, cautious if known.blur is None else None)


def _without_defects(
    windows: Sequence[np.ndarray], dtype: np.dtype
) -> tuple[list[np.ndarray], dict[str, float | None], list[str]]:
    """Return the windows with NaN for bad pixels, the levels that mark those, and notes."""
    noise = defects.rough_noise(windows)
    fill, saturation = defects.fill_value(windows, noise), defects.saturation_level(windows, dtype)
    sound, seen = [], set()
    for window in windows:
        hot = defects.outliers(window, max(noise, 1.0 * (dtype.kind != "f")), blur=0.5)
        blank, clipped = window == fill, (window == saturation) & ~hot
        kinds = {"zero fill left out": blank, "saturated pixels": clipped}
        seen |= {note for note, where in kinds.items() if where.sum() > 2}
        if clipped.any():
            # The flanks of a saturated speck would outweigh the specimen too.
            clipped = ndimage.maximum_filter(clipped, 9)
        sound.append(np.where(hot | blank | clipped, np.nan, window))
    if np.isfinite(sound).sum() < 0.05 * np.isfinite(windows).sum():
        return list(windows), {}, []
    return sound, {"fill_value": fill, "saturation": saturation}, sorted(seen)


def _noise(spectrum: Spectrum, span: float, dtype: np.dtype) -> float:
    """Return the noise to allow for. Rounding is noise, and fine detail may hide some."""
    hidden = max(0.2 * spectrum.finest, 0.004 * spectrum.detail)
    return max(span * max(spectrum.noise, hidden), 0.25 * (dtype.kind != "f"))


def _blur(spectrum: Spectrum, known: Known) -> tuple[float, str, tuple[str, ...]]:
    """Return the blur to undo, where it comes from, and any warning."""
    excess = np.interp(spectrum.noise_share, [0.2, 0.6], [_OVERSTATED_WITHOUT_FLOOR, _OVERSTATED])
    seen = math.sqrt(max(spectrum.blur**2 - excess / (1 + (spectrum.blur / 1.2) ** 4), 0))
    if known.blur is not None:
        return known.blur, known.source, ()
    if not spectrum.detail:
        return known.diffraction or 0.0, "", ()
    least = known.diffraction
    if least is None or least <= seen <= _WORST_OPTICS * least:
        return seen, "from the image", ()
    if seen > least:
        return _WORST_OPTICS * least, "the most that the optics explain", ()
    # A confocal microscope is up to √2 sharper than a widefield one, and the image then knows best.
    if spectrum.blur > 0.85 * least or spectrum.detail < spectrum.noise:
        return max(seen, 0.85 * least), "from the optics", ()
    warning = (
        f"the image is sharper than its optics allow ({_width(least, known)}), so they were not "
        "used; check the aperture, wavelength and pixel size, and whether it was processed already"
    )
    return seen, "from the image", (warning,) * (spectrum.blur < 0.6 * least)


def _noise_line(
    windows: Sequence[np.ndarray], spectrum: Spectrum, noise: float, background: float, mean: float
) -> tuple[float, float]:
    """Return the noise at the background, and the variance that each unit of light adds to it."""
    # Where the finest detail is texture, its growth with the level says nothing of the noise.
    if spectrum.noise_share < 0.7 or not spectrum.detail:
        return noise, 0.0
    stack = (np.stack(windows[:: -(-len(windows) // 4)]) - background) / noise
    levels, squares = noise_samples(stack, stack)
    every = slice(None, None, len(levels) // 40_000 | 1)
    if len(levels) < 256 or not (line := NoiseLine(levels[every], squares[every])).determined:
        return noise, 0.0
    light = max(mean - background, 1e-3 * noise)
    typical = line.variance + line.slope * (light / noise - line.level)
    share = float(np.clip(line.slope * light / noise / max(typical, 1e-12), 0, 0.85))
    return noise * math.sqrt(1 - share), share * noise**2 / light


def _width(sigma: float, known: Known) -> str:
    if known.pixel_size is None:
        return f"{FWHM * sigma:.1f} pixels FWHM"
    size, unit = next(each for each in _UNITS if known.pixel_size >= each[0])
    length = float(f"{FWHM * sigma * known.pixel_size / size:.2g}")
    return f"{length:g} {unit} FWHM"


def in_depth(finding: Finding, volume: Volume, source: str) -> Finding:
    """Turn what was found of a stack's planes into its model in three dimensions."""
    model = dict(finding.model)
    if "noise_sigma" not in model:
        return finding
    dark, gain, level = model["noise_sigma"], model["noise_gain"], model["background"]
    typical = math.sqrt(dark**2 + gain * finding.light)
    if gain:
        # The darkest planes hold haze, which the model explains. True dark has no photon noise.
        lower = min(
            0.9 * dark**2 / gain,
            level - (-math.inf if model["lower_bound"] is None else model["lower_bound"]),
        )
        model |= {"background": level - lower, "noise_sigma": math.sqrt(dark**2 - gain * lower)}
    else:
        model["background"] = model["lower_bound"]
    strength = _DEEP_WEIGHT * (max(finding.peak, 3) / 20) ** -_DEEP_FALL
    norm = np.linalg.norm(volume.psf) / volume.psf.sum()
    strength *= float(np.clip((norm / _WIDEFIELD_NORM) ** 1.5, 1, _MOST_COMPACT))
    model |= {"prior": "fibres", "psf_sigma": volume.width}
    model["weight"] = strength * model["noise_sigma"] ** 2 / typical / model["data_range"]
    warning = (
        "the stack is sharper than its PSF allows, so the result may ring; check the aperture, "
        "wavelength and pixel size or the beads' voxels, and whether it was processed already"
    )
    text = f"deconvolved in depth ({source}), signal to noise {finding.peak:.0f}"
    # A blur of under half a pixel cannot be measured well.
    return Finding(model, text, (warning,) * (math.hypot(finding.shown, 0.4) < 0.85 * volume.width))
