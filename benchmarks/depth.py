"""`sharpen` in depth on simulated stacks, beside two Richardson-Lucys that stop at their best."""

import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from measure import COMMAND, in_process, seconds
from RedLionfishDeconv import doRLDeconvolutionFromNpArrays
from scipy import fft, ndimage, signal
from skimage.restoration import richardson_lucy

import napari_subpixel as sp

OPTICS = {
    "wavelength": 600,
    "numerical_aperture": 1.4,
    "refractive_index": 1.515,
    "pixel_size": 90,
    "z_step": 200,
}
ITERATIONS, MARGIN = (15, 30, 60, 120, 240), 12


def pupil_psf(aperture, aberration, planes):
    k = np.hypot(*np.meshgrid(*[fft.fftfreq(128, OPTICS["pixel_size"])] * 2))
    rho = k * OPTICS["wavelength"] / aperture
    axial = np.sqrt(np.maximum((OPTICS["refractive_index"] / OPTICS["wavelength"]) ** 2 - k**2, 0))
    depths = OPTICS["z_step"] * (np.arange(planes) - planes // 2)[:, None, None]
    field = (rho < 1) * np.exp(1j * (2 * np.pi * depths * axial + aberration * rho**4))
    light = fft.fftshift(np.abs(fft.ifft2(field)) ** 2, (1, 2))[:, 33:96, 33:96]
    return light / light.sum()


def acquisition(photons):
    """Fibres and vesicles that go on past the stack, through an objective worse than its label."""
    rng, shape = np.random.default_rng(photons), (56, 160, 160)
    scene = 30.0 * (rng.random(shape) < 2e-4)
    for _ in range(60):
        steps = ndimage.gaussian_filter1d(rng.normal(size=(400, 3)), 40, 0) * (0.2, 1, 1)
        path = rng.uniform(0, shape) + np.cumsum(
            0.4 * steps / np.hypot.reduce(steps, 1)[:, None], 0
        )
        scene += 2 * np.histogramdd(path, shape, [(0, n) for n in shape])[0]
    scene, inner = ndimage.gaussian_filter(scene, (0.7, 0.9, 0.9)), np.s_[8:48, 16:144, 16:144]
    light = signal.fftconvolve(scene, pupil_psf(1.36, 0.6, 81), "same")[inner].clip(0)
    counts = rng.poisson(light * photons / light.max()) + rng.normal(0, 1.5, light.shape)
    return np.rint(counts).clip(0).astype("u2"), scene[inner]


def explained(result, truth):
    return -10 * np.log10(1 - np.corrcoef(result.ravel(), truth.ravel())[0, 1] ** 2)


def stacks(_):
    """Peers get the label's PSF and a mirrored margin."""
    psf = pupil_psf(OPTICS["numerical_aperture"], 0, 41).astype("f4")
    peers = {
        "RedLionfish": lambda s, n: doRLDeconvolutionFromNpArrays(s, psf, niter=n, method="cpu"),
        "scikit-image": lambda s, n: richardson_lucy(s, psf, n, clip=False),
    }
    yield "dB explained", "recorded", "sharpen", *(f"{p} (iterations; our speed)" for p in peers)
    for photons in (2000, 100):
        stack, truth = acquisition(photons)
        padded, cells = np.pad(stack, MARGIN, "symmetric").astype("f4"), []
        ours = explained(sp.sharpen(stack, 1, z_axis=0, **OPTICS), truth)
        spent = seconds(lambda s=stack: sp.sharpen(s, 1, z_axis=0, **OPTICS), runs=3)[0]
        for peer in peers.values():
            best = (-np.inf, 0, 0.0)
            for count in ITERATIONS:
                start = time.perf_counter()
                result = peer(padded, count)[(slice(MARGIN, -MARGIN),) * 3]
                run = (explained(result, truth), count, time.perf_counter() - start)
                if run < best:
                    break
                best = run
            cells.append(f"{best[0]:.2f} ({best[1]}; {best[2] / spent:.1f} times)")
        yield f"{photons} photons", f"{explained(stack, truth):.2f}", f"{ours:.2f}", *cells


def memory(_):
    """All blocks have one size, so the run is stopped after two minutes."""
    yield "stack at ×1", "seconds", "share done", "peak MB"
    stack = np.pad(acquisition(2000)[0], [(0, 24), (0, 1920), (0, 1920)], "symmetric")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in OPTICS.items()]
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "in.ome.tif"), Path(folder, "out.zarr")
        tifffile.imwrite(source, np.stack([stack] * 2), metadata={"axes": "CZYX"})
        usage = in_process(
            *COMMAND, "sharpen", source, out, "--factor=1", "--depth", *flags, most_seconds=120
        )
        if usage.status > 0:
            raise RuntimeError(usage.output)
        journal = Path(f"{out}.partial/journal")
        done = np.fromfile(journal, "<u4").astype(bool).mean() if usage.status else 1
    yield "2 × 64 × 2048 × 2048", f"{usage.seconds:.0f}", f"{done:.0%}", f"{usage.megabytes:.0f}"


TABLES = [stacks, memory]
