"""Sample data that needs no download. The nuclei and the tissue are real; the rest is simulated."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image as pictures
from PIL import ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from .api.images import simulate_acquisition
from .io.images.reading import open_images
from .io.images.record import Axis, Image, in_order
from .localization.simulation import astigmatic_beads, astigmatic_movie, blinking_movie

#: Reflectances in blue, green, red and near infrared, typical of water, forest, crops, soil, roofs.
_COVERS = np.array(
    [[6, 5, 3, 1], [3, 6, 3, 35], [5, 11, 7, 50], [11, 16, 21, 28], [22, 23, 24, 25]]
)


def nuclei() -> Image:
    """Return a fluorescence image of nuclei, one of them dividing. Its folder gives the credit."""
    return open_images(Path(__file__).with_name("sample_data") / "nuclei.tif")[0]


def tissue() -> Image:
    """Return scikit-image's brightfield micrograph of colon glands, stained by DAB."""
    axes = [Axis(name) for name in "yxc"]
    return in_order(data.immunohistochemistry(), axes, name="tissue", rgb=True)


def code() -> Image:
    """Return a target like a QR code, whose modules are under two pixels wide."""
    modules = np.random.default_rng(0).integers(0, 2, (29, 29)).astype(np.float32)
    rings = np.abs(np.indices((9, 9)) - 4).max(0)
    finder = np.isin(rings, (2, 4))
    modules[:8, :8], modules[:8, -8:], modules[-8:, :8] = (
        finder[1:, 1:],
        finder[1:, :-1],
        finder[:-1, 1:],
    )
    fine = np.pad(modules.repeat(7, 0).repeat(7, 1), (14, 15), constant_values=1)
    seen = simulate_acquisition(fine, 4, noise_sigma=0.01)
    return Image(seen, (Axis("y"), Axis("x")), "simulated code")


def landscape() -> Image:
    """Return four bands of fields around a river, in pixels of 20 m."""
    rng, size = np.random.default_rng(1), 512
    seeds = rng.random((size, size)) > 110 / size**2
    nearest = ndimage.distance_transform_edt(seeds, return_distances=False, return_indices=True)
    cover = rng.choice([1, 2, 3, 4], (size, size), p=[0.3, 0.35, 0.25, 0.1])[tuple(nearest)]
    y, x = np.indices(cover.shape)
    cover[np.abs(y - 260 - 70 * np.sin(x / 75)) < 7] = 0
    fine = (
        np.moveaxis(100 * _COVERS[cover], -1, 0) * rng.normal(1, 0.04, cover.shape)[tuple(nearest)]
    )
    seen = simulate_acquisition(fine, 2, channel_axis=0, noise_sigma=60)
    axes = (Axis("c"), *(Axis(name, 20, unit="meter") for name in "yx"))
    names = ("blue", "green", "red", "near infrared")
    return Image(seen.clip(1).round().astype(np.uint16), axes, "simulated landscape", names)


def burst() -> Image:
    """Return twelve frames of print that is too small for their pixels, from a shaking camera."""
    page = pictures.new("L", (768, 512), 230)
    draw, top = ImageDraw.Draw(page), 20
    for size in (64, 52, 42, 34, 28, 24, 20):
        draw.text(
            (24, top), f"{size} Below the pixel 0123456789  " * 3, 30, ImageFont.load_default(size)
        )
        top += size + 28
    rng = np.random.default_rng(2)
    shaken = [
        np.roll(np.asarray(page), rng.integers(-6, 7, 2), (0, 1)) * rng.uniform(0.9, 1.1)
        for _ in range(12)
    ]
    seen = simulate_acquisition(np.array(shaken, np.float32), 4, psf_sigma=0.3, noise_sigma=3)
    return Image(seen, (Axis("t"), Axis("y"), Axis("x")), "simulated burst")


def molecules() -> Image:
    """Return a crowded blinking movie, in pixels of 100 nm."""
    axes = (Axis("t"), *(Axis(name, 0.1, unit="micrometer") for name in "yx"))
    return Image(blinking_movie(), axes, "simulated movie")


def molecules_in_depth() -> tuple[Image, Image]:
    """Return a stack of beads and a blinking movie, both through a cylindrical lens."""
    plane = [Axis(name, 0.1, unit="micrometer") for name in "yx"]
    # The two share napari's slider, so the beads' planes are counted as the frames are.
    beside = (Axis("z"), plane[0], replace(plane[1], origin=-6.6))
    return (
        Image(astigmatic_beads(40), beside, "simulated beads", optics={"z_step": 40.0}),
        Image(astigmatic_movie(), (Axis("t"), *plane), "simulated 3-D movie"),
    )
