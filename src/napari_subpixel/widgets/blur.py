"""The inputs that describe the blur and the sampling, in whichever terms the user knows."""

from typing import Any

from napari.layers import Image

from ..jobs.meaning import as_psf
from ..optics.psf import sigma_from_mtf, sigma_from_optics
from ..optics.sampling import SAMPLINGS
from ..plugin.point_layers import layer_pixel_nm
from . import fields
from .sources import Source


class BlurInputs:
    """`group` shows only the inputs of the chosen way."""

    def __init__(self, viewer: Any, automatic: bool = False) -> None:
        self.sigma = fields.real("Width (px)", 0.5, 32, 0.1, "Gaussian σ in the image's pixels")
        self.wavelength = fields.real("Wavelength (nm)", 520, 20_000, 10, "Of the emitted light")
        self.aperture = fields.real("NA", 1.4, 2, 0.05, "The objective's numerical aperture")
        self.pixel = fields.OptionalNumber("Pixel (nm)", "the layer's", "In the specimen, in nm")
        self.mtf = fields.real("MTF", 0.25, 0.63, 0.01, "At Nyquist, from the sensor's data sheet")
        self.psf = fields.layers(viewer, "PSF", Image, "One bead, centred, with no background")
        grids = {"the image's": "input", "the result's": "fine"}
        self.grid = fields.options("PSF pixels", grids, "Whose pixel size the PSF has")
        self._ways: dict[str, list[Any]] = {"the image and its file": []} if automatic else {}
        self._ways |= {
            "in pixels": [self.sigma],
            "wavelength and NA": [self.wavelength, self.aperture, self.pixel],
            "MTF at Nyquist": [self.mtf],
            "PSF layer": [self.psf, self.grid],
        }
        self.way = fields.options("Blur from", list(self._ways))
        tip = "box for a camera; the others for an image that software made smaller"
        self.sampling = fields.options("Sampling", list(SAMPLINGS), tip)
        inputs = [each for way in self._ways.values() for each in way]
        self.group = fields.group(self.way, *inputs, self.sampling)
        fields.show_by(self.way, self._ways)
        #: The input that stands for each argument.
        self.named = {
            "psf_sigma": self.sigma,
            "wavelength": self.wavelength,
            "numerical_aperture": self.aperture,
            "pixel_size": self.pixel,
            "mtf": self.mtf,
            "psf": self.psf,
        }

    def settings(self, source: Source, factor: int = 1) -> dict[str, Any]:
        """Return them as settings, for pixels `factor` times the source's."""
        chosen = {"sampling": self.sampling.value, "psf_sigma": self.sigma.value}
        if self.way.value == "wavelength and NA":
            chosen["psf_sigma"] = sigma_from_optics(
                self.wavelength.value, self.aperture.value, self._pixel_size(source) * factor
            )
        elif self.way.value == "MTF at Nyquist":
            chosen["psf_sigma"] = sigma_from_mtf(self.mtf.value)
        elif self.way.value == "PSF layer":
            chosen |= {"psf": Source.of(self.psf.value, "a PSF").data, "psf_grid": self.grid.value}
        return chosen

    def known(self, source: Source) -> dict[str, Any]:
        """Return them as settings of `sharpen`, which works out whatever they leave open."""
        if self.way.value == "wavelength and NA":
            optics = {
                "wavelength": self.wavelength.value,
                "numerical_aperture": self.aperture.value,
            }
            return optics | {"pixel_size": self._pixel_size(source)}
        if self.way.value == "PSF layer":
            return {"psf": as_psf(Source.of(self.psf.value, "a PSF").record(None))}
        stated = {
            "in pixels": {"psf_sigma": self.sigma.value},
            "MTF at Nyquist": {"mtf": self.mtf.value},
        }
        return stated.get(self.way.value, {})

    def _pixel_size(self, source: Source) -> float:
        pixel = self.pixel.number or layer_pixel_nm(source.options)
        if pixel is None:
            raise ValueError(f"{source.name} has no pixel size; enter it under Blur.")
        return pixel
