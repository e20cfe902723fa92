"""`sharpen` on real recordings, beside Richardson-Lucy that is tuned against the reference."""

import tempfile
from pathlib import Path

import numpy as np
import tifffile
from measure import COMMAND, bicubic, seconds, succeeded
from scipy import fft, ndimage
from skimage.restoration import richardson_lucy

import napari_subpixel as sp

PAIRS = {"actin": 1, "microtubules": 2, "tubules_bright": 2, "tubules_dim": 2}
#: No constant was fitted to their sharper reference.
PAIRS |= {"mitochondria_bright": 1, "mitochondria_dim": 1}
ITERATIONS = (3, 5, 10, 20, 40, 80, 160, 320)


def pair(folders, name):
    if name.startswith("mitochondria"):
        part = "exposures" if name.endswith("dim") else "clean"
        paths = (folders.data / f"dim/widefield_mitochondria_{p}.tif" for p in (part, "sim"))
        return [tifffile.imread(path).squeeze() for path in paths]
    return [
        tifffile.imread(folders.data / f"pairs/{name}_{p}.tif") for p in ("recorded", "reference")
    ]


def detail(image, reference):
    """The dB of the reference's detail that the image explains, whatever its gain and haze."""
    ours, theirs = (
        (each - ndimage.gaussian_filter(each, 8))[12:-12, 12:-12].ravel()
        for each in (np.asarray(image, float), reference.astype(float))
    )
    return -10 * np.log10(1 - np.corrcoef(ours, theirs)[0, 1] ** 2)


def peer(recorded, factor, sigma, iterations):
    """scikit-image's, on the bicubic enlargement less its offset, with a mirrored margin."""
    offset = 0.8 * np.percentile(ndimage.gaussian_filter(recorded, 2), 0.5)
    reach = int(4 * sigma * factor)
    line = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma * factor)) ** 2)
    light = np.pad(bicubic(recorded - offset, factor).clip(1e-6), 2 * reach, "symmetric")
    psf = np.outer(line, line) / line.sum() ** 2
    result = richardson_lucy(light.astype("f4"), psf, iterations, clip=False)
    return result[2 * reach : -2 * reach, 2 * reach : -2 * reach]


def recordings(folders):
    yield (
        "dB of detail",
        "bicubic",
        "Richardson-Lucy, tuned",
        "sharpen",
        "seconds",
        "times its speed",
    )
    for name, factor in PAIRS.items():
        recorded, reference = pair(folders, name)
        width = sp.sharpen_with_report(recorded, factor).models[0]["psf_sigma"]
        best, sigma, count = max(
            (detail(peer(recorded, factor, sigma, count), reference), sigma, count)
            for sigma in width * np.array([0.75, 0.9, 1.05, 1.2])
            for count in ITERATIONS
        )
        ours, theirs = seconds(
            lambda r=recorded, f=factor: sp.sharpen(r, f),
            lambda given=(recorded, factor, sigma, count): peer(*given),
            runs=3,
        )
        yield (
            name.replace("_", ", "),
            f"{detail(bicubic(recorded, factor), reference):.2f}",
            f"{best:.2f} ({count} iterations)",
            f"{detail(sp.sharpen(recorded, factor), reference):.2f}",
            f"{ours:.2f}",
            f"{theirs / ours:.1f}",
        )


def ring_resolution(first, second):
    """The period, in pixels, at which two exposures' rings first correlate by less than 1/7."""
    a, b = (fft.dctn(each.astype(float)).ravel() for each in (first, second))
    ring = (40 * np.hypot(*np.ix_(*(np.arange(n) / n for n in first.shape)))).astype(int).ravel()
    shared = np.bincount(ring, a * b) / np.sqrt(np.bincount(ring, a * a) * np.bincount(ring, b * b))
    return 80 / np.argmax(np.append(shared[:40], 0) < 1 / 7)


def dim(folders):
    """The clean image is as blurred as the dim one, so it is also tried deblurred."""
    yield (
        "dB of detail",
        "exposure",
        "Gaussian, tuned",
        "sharpen",
        "resolves, pixels",
        "two exposures",
    )
    for path in sorted(folders.data.glob("dim/*_clean.tif")):
        name = path.name.removesuffix("_clean.tif")
        clean = tifffile.imread(path).astype(float)
        exposures = tifffile.imread(path.with_name(f"{name}_exposures.tif"))
        image = exposures[0].astype(float)
        filtered = [ndimage.gaussian_filter(image, s) for s in (0.5, 0.7, 1, 1.4, 2, 2.8, 4)]
        report = sp.sharpen_with_report(exposures[0], 1)
        scores = [
            (detail(image, t), max(detail(f, t) for f in filtered), detail(report.image, t))
            for t in [clean, *(peer(clean, 1, sigma, 10) for sigma in (1, 1.5, 2))]
        ]
        measured = f"{ring_resolution(*exposures[:2]):.1f}" if len(exposures) > 1 else ""
        yield (
            name.replace("_", " "),
            *(f"{score:.2f}" for score in max(scores, key=lambda each: each[2] - each[1])),
            f"{report.resolutions[0]:.1f}",
            measured,
        )


def memory(folders):
    yield "actin repeated to", "seconds at ×2", "peak MB"
    recorded = pair(folders, "actin")[0]
    with tempfile.TemporaryDirectory() as folder:
        for times in (4, 40):
            image, source = np.tile(recorded, (times, 6)), Path(folder, f"{times}.tif")
            tifffile.imwrite(source, image)
            usage = succeeded(*COMMAND, "sharpen", source, source.with_suffix(".zarr"))
            yield (
                " × ".join(map(str, image.shape)),
                f"{usage.seconds:.1f}",
                f"{usage.megabytes:.0f}",
            )


TABLES = [recordings, dim, memory]
