"""Choose one channel's model from what was measured: its blur, its prior and a first weight."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..optics.psf import core_sigma
from ..restoration.settings import MAX_WEIGHT
from .finding import Finding, Known
from .measurement import Measurement, Noise
from .prior_choice import LOOKS, SLOPES, choose_prior
from .spectrum import MOST_EXTRAPOLATION, Spectrum

#: The spectrum cannot tell the optics' blur from the softness of the scene's own edges, which is
#: this σ in photographs and satellite bands that were binned with no blur at all. It is left in.
_SCENE_SOFTNESS = 0.25
#: A soft specimen looks blurred. No working objective is so many times worse than its label.
_WORST_OPTICS = 2.5
#: Each prior's weight in noise deviations where detail is three times the noise. Fitted on four
#: real pairs, and on simulated photographs and bands. The self-check raises it where it must.
_WEIGHTS = {"fibres": 0.043, "hessian": 0.115, "weighted_tv": 0.2}
#: The weight falls with this power of detail over noise.
_WEIGHT_FALL = 0.52
#: A scene whose spectrum is steeper is soft, like nuclei, and is not made of fibres.
_STEEPEST_FIBRES = 3.1
#: With no detail to keep, this weight flattens noise and still lets a bright object through.
_BLANK_WEIGHT = 2.0


@dataclass(frozen=True)
class Blur:
    """The blur to undo, as a Gaussian σ in pixels, and where it comes from."""

    sigma: float
    source: str
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Choice:
    """A model for a channel in which detail was found, before the self-check."""

    measured: Measurement
    known: Known
    #: Fitted for the kind of scene that the prior expects.
    spectrum: Spectrum
    prior: str
    blur: Blur
    noise: Noise
    #: The weight in noise deviations.
    strength: float

    def model(self) -> dict[str, Any]:
        """Return the arguments of `super_resolve`."""
        measured, noise = self.measured, self.noise
        needs_background = noise.gain > 0 or self.prior == "fibres"
        weight = float(self.strength * noise.dark**2 / noise.typical / measured.span)
        return {
            "prior": self.prior,
            "psf_sigma": self.blur.sigma,
            "weight": min(weight, MAX_WEIGHT),
            "data_range": measured.span,
            "noise_sigma": noise.dark,
            "noise_gain": noise.gain,
            "noise_spectrum": noise.spectrum.table,
            "noise_stripes": noise.spectrum.stripes if any(noise.spectrum.stripes) else None,
            "resolution": self._finest_period(),
            "background": measured.background if needs_background else None,
            "lower_bound": measured.lower_bound,
            "hot_pixels": True,
            "fill_value": measured.bad.fill_value,
            "saturation": measured.bad.saturation,
        } | _measured_psf(self.known)

    def _finest_period(self) -> float | None:
        # Flat areas do tell how sharp their edges are. So do aliases, where no noise hides them.
        if self.prior == "weighted_tv" or self.spectrum.resolution <= 2 or not self.spectrum.detail:
            return None
        return self.spectrum.resolution / MOST_EXTRAPOLATION

    def milder(self) -> "Choice":
        """Return the model to take if this one does not fit.

        Objects of one size look like blur. Undoing that leaves a residual, and less of it does not.
        """
        blur = Blur(0.4 * self.blur.sigma, "reduced, since more did not fit", self.blur.warnings)
        noise = replace(self.noise, dark=self.noise.typical, gain=0.0)
        return replace(self, prior="hessian", blur=blur, noise=noise)

    def description(self) -> str:
        """Say what the model is."""
        parts = [
            f"blur {self.known.width(self.blur.sigma)} ({self.blur.source})",
            LOOKS[self.prior],
            f"signal to noise {self.measured.peak:.0f}",
        ]
        if not self.noise.measured:
            parts.append("noise cannot be told from texture, so little was smoothed")
        if self.noise.spectrum.table is not None:
            parts.append("correlated noise")
        if any(self.noise.spectrum.stripes):
            parts.append("stripes")
        return ", ".join([*parts, *self.measured.bad.notes])


def unmeasured(measured: Measurement, known: Known) -> Finding:
    """Return what is done with an image that has no spectrum to fit."""
    model = {"prior": "hessian", "psf_sigma": known.blur or 0.0, "weight": 1e-4}
    model |= _measured_psf(known) | {"lower_bound": measured.lower_bound}
    return Finding(model, "too small or too plain to measure, so hardly smoothed")


def choose_model(measured: Measurement, known: Known) -> Choice:
    """Choose the prior by the look of the image, and then the blur and the weight for it."""
    spectrum, noise = measured.spectrum, measured.noise
    assert spectrum is not None
    if known.psf:
        known = replace(known, blur=core_sigma(np.array(known.psf)), source="from the PSF")
    blur = _blur(spectrum, known)
    if not spectrum.detail:
        return Choice(measured, known, spectrum, "hessian", blur, noise, _BLANK_WEIGHT)
    in_noise = measured.span / noise.typical
    prior = choose_prior(measured.light, blur.sigma, spectrum.detail * in_noise)
    if prior == "fibres" and (known.satellite or spectrum.slope > _STEEPEST_FIBRES):
        prior = "hessian"
    if prior != "hessian":
        spectrum = spectrum.for_scene(SLOPES[prior])
    strength = _WEIGHTS[prior] * (max(spectrum.detail * in_noise, 0.05) / 3) ** -_WEIGHT_FALL
    return Choice(measured, known, spectrum, prior, _blur(spectrum, known), noise, strength)


def _measured_psf(known: Known) -> dict[str, Any]:
    if not known.psf:
        return {}
    return {"psf": known.psf, "psf_grid": "input"}


def _blur(spectrum: Spectrum, known: Known) -> Blur:
    """Return the blur that was given, or else the image's own within what the optics allow."""
    if known.blur is not None:
        return Blur(known.blur, known.source)
    least = known.diffraction
    if not spectrum.detail:
        return Blur(least or 0.0, "")
    seen = math.sqrt(max(spectrum.blur**2 - _SCENE_SOFTNESS**2, 0))
    if least is None or least <= seen <= _WORST_OPTICS * least:
        return Blur(seen, "from the image")
    if seen > least:
        return Blur(_WORST_OPTICS * least, "the most that the optics explain")
    # A confocal microscope is up to √2 sharper than a widefield one, and the image then knows best.
    if spectrum.blur > 0.85 * least or spectrum.detail < spectrum.noise:
        return Blur(max(seen, 0.85 * least), "from the optics")
    if spectrum.blur >= 0.6 * least:
        return Blur(seen, "from the image")
    warning = (
        f"the image is sharper than its optics allow ({known.width(least)}), so they were not "
        "used; check the aperture, wavelength and pixel size, and whether it was processed already"
    )
    return Blur(seen, "from the image", (warning,))
