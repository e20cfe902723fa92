"""Draw the manual's side view, of a simulated nucleus under an objective worse than its label."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, signal

import napari_subpixel as sp
from napari_subpixel.optics.microscope import Microscope

OPTICS = {"wavelength": 460, "numerical_aperture": 1.2, "refractive_index": 1.33}
VOXELS = {"pixel_size": 200, "z_step": 300}

rng, shape = np.random.default_rng(3), (40, 80, 96)
z, y, x = np.indices(shape) - np.array(shape)[:, None, None, None] // 2
inside = (z / 8) ** 2 + (y / 22) ** 2 + (x / 30) ** 2 < 1
chromatin = np.exp(5 * ndimage.gaussian_filter(rng.normal(size=shape), 2))
truth = ndimage.gaussian_filter(inside * chromatin, 0.7)
psf = Microscope(460, 1.13, 1.33, 200, 300, aberration=0.5).psf(39, 95)
light = signal.fftconvolve(truth, psf, "same").clip(0)
stack = rng.poisson(100 + 3000 * light / light.max())
sharp = sp.sharpen(stack, 1, z_axis=0, **OPTICS, **VOXELS)

figure = Figure((9, 2.3), layout="constrained")
panels = {"As recorded": stack, "Deconvolved in depth": sharp, "The simulated truth": truth}
for axes, (title, panel) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    axes.imshow(panel[:, 40], "magma", aspect=300 / 200)
    axes.set_title(title)
    axes.set_axis_off()
figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "depth.png", dpi=100)
