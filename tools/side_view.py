"""Draw the manual's side view. Pass the path of cells3d2ch.tiff, a crop of skimage's cells3d.

The file states no optics. These are a spinning disk's with a water objective, and cells3d's voxels.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import napari_subpixel as sp

OPTICS = {"wavelength": 680, "numerical_aperture": 1.25, "refractive_index": 1.33}
VOXELS = {"pixel_size": 260, "z_step": 290}

stack = sp.open_image(sys.argv[1]).values[0]
sharp = sp.sharpen(stack, 1, z_axis=0, modality="confocal", **OPTICS, **VOXELS)
figure = Figure((9, 3.3), layout="constrained")
panels = {"From the side, as recorded": stack, "Deconvolved in depth, same contrast": sharp}
low, high = np.percentile(sharp[:, 33], [1, 99.7])
for axes, (title, panel) in zip(figure.subplots(1, 2), panels.items(), strict=True):
    axes.imshow(panel[:10:-1, 33], "magma", aspect=290 / 260, vmin=low, vmax=high)
    axes.set_title(title)
    axes.set_axis_off()
figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "depth.png", dpi=100)
