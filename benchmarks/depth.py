"""`sharpen` in depth, beside two Richardson-Lucys that get the whole PSF and stop at their best."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from measure import COMMAND, seconds, succeeded
from RedLionfishDeconv import doRLDeconvolutionFromNpArrays
from scipy import fft, ndimage, signal, special

import napari_subpixel as sp

OPTICS = {
    "wavelength": 600,
    "numerical_aperture": 1.4,
    "refractive_index": 1.515,
    "pixel_size": 90,
    "z_step": 200,
}
NUCLEUS = {
    "wavelength": 455,
    "numerical_aperture": 1.2,
    "refractive_index": 1.333,
    "pixel_size": 511.9,
    "z_step": 499.4,
}
ITERATIONS, MARGIN = (15, 30, 60, 120), 12


def whole_psf(shape, optics, aberration=0.0):
    """Scalar diffraction, as far as light travels within a stack of this shape."""
    wave, pixel = 2 * np.pi / optics["wavelength"], optics["pixel_size"]
    sideways = (np.arange(800) + 0.5) / 800 * optics["numerical_aperture"]
    axial = np.sqrt(optics["refractive_index"] ** 2 - sideways**2)
    depths = np.arange(1 - shape[0], shape[0]) * optics["z_step"]
    phases = wave * np.outer(depths, axial) + aberration * (sideways / sideways[-1]) ** 4
    side = 2 * shape[1] - 1
    radii = np.arange(0, side, 0.1) * pixel
    rings = sideways[:, None] * special.j0(wave * np.outer(sideways, radii))
    samples = (np.arange(3 * side) - (3 * side - 1) / 2) * pixel / 3
    apart = np.hypot(samples[:, None], samples)
    planes = [
        np.interp(apart, radii, profile).reshape(side, 3, side, 3).sum((1, 3))
        for profile in np.abs(np.exp(1j * phases) @ rings) ** 2
    ]
    return (planes / np.sum(planes)).astype("f4")


def with_momentum(stack, psf):
    """Yield Richardson-Lucy's estimates with Nesterov's momentum, and no data beyond the faces."""
    size = [fft.next_fast_len(n, real=True) for n in psf.shape]
    centred = np.pad(psf, [(0, n - m) for n, m in zip(size, psf.shape, strict=True)])
    transfer = fft.rfftn(np.roll(centred, [-(m // 2) for m in psf.shape], (0, 1, 2)))
    seen = tuple(map(slice, stack.shape))

    def back(values):
        spectrum = fft.rfftn(values, size, workers=-1) * transfer.conj()
        return fft.irfftn(spectrum, size, workers=-1).clip(0)

    coverage = back(np.ones(stack.shape, "f4")).clip(1e-3)
    estimate = previous = np.full(size, stack.mean(), "f4")
    for step in range(120):
        guess = np.maximum(estimate + step / (step + 3) * (estimate - previous), 0.3 * estimate)
        blurred = fft.irfftn(fft.rfftn(guess, workers=-1) * transfer, size, workers=-1)[seen]
        previous, estimate = estimate, guess * back(stack / blurred.clip(1e-6)) / coverage
        yield estimate[seen]


def fibres(rng, shape):
    scene = 30.0 * (rng.random(shape) < 2e-4)
    for _ in range(60):
        steps = ndimage.gaussian_filter1d(rng.normal(size=(400, 3)), 40, 0) * (0.2, 1, 1)
        steps *= 0.4 / np.hypot.reduce(steps, 1)[:, None]
        path = rng.uniform(0, shape) + np.cumsum(steps, 0)
        scene += 2 * np.histogramdd(path, shape, [(0, n) for n in shape])[0]
    return scene


def nuclei(rng, shape):
    z, y, x = np.indices(shape)
    places = [(27, 50, 55), (30, 112, 100), (26, 30, 140)]
    inside = sum(np.hypot((z - c) / 9, np.hypot(y - b, x - a) / 30) < 1 for c, b, a in places)
    return inside * np.exp(6 * ndimage.gaussian_filter(rng.normal(size=shape), 2))


def acquisition(specimen, photons):
    """A specimen that goes on past the stack, through an objective worse than its label."""
    rng, shape, inner = np.random.default_rng(photons), (56, 160, 160), np.s_[8:48, 16:144, 16:144]
    scene = ndimage.gaussian_filter(specimen(rng, shape), (0.7, 0.9, 0.9))
    psf = whole_psf(shape, OPTICS | {"numerical_aperture": 1.36}, 0.6)
    light = signal.fftconvolve(scene, psf, "same")[inner].clip(0)
    counts = rng.poisson(light * photons / light.max()) + rng.normal(0, 1.5, light.shape)
    return np.rint(counts).clip(0).astype("u2"), scene[inner]


def explained(result, truth):
    return -10 * np.log10(1 - np.corrcoef(result.ravel(), truth.ravel())[0, 1] ** 2)


def detail_explained(result, reference):
    """For a real reference, whose haze and borders are its own."""
    inner = np.s_[3:-3, 12:-12, 12:-12]
    return explained(*((s - ndimage.gaussian_filter(s, 8))[inner] for s in (result, reference)))


def best_with_momentum(stack, psf, score):
    """Return the best score, its iterations and its seconds, without those of scoring."""
    best, spent, start = (-np.inf, 0, 0.0), 0.0, time.perf_counter()
    for count, estimate in enumerate(with_momentum(stack, psf), 1):
        spent += time.perf_counter() - start
        best = max(best, (score(estimate), count, spent))
        if count > best[1] + 15:
            break
        start = time.perf_counter()
    return best


def best_redlionfish(stack, psf, score):
    best, padded = (-np.inf, 0, 0.0), np.pad(stack, MARGIN, "symmetric")
    for count in ITERATIONS:
        start = time.perf_counter()
        result = doRLDeconvolutionFromNpArrays(padded, psf, niter=count, method="cpu")
        spent = time.perf_counter() - start
        run = (score(result[(slice(MARGIN, -MARGIN),) * 3]), count, spent)
        if run < best:
            break
        best = run
    return best


def cases(folders):
    widefield, confocal = (
        tifffile.imread(folders.data / f"volumes/nucleus_{kind}.tif")
        for kind in ("widefield", "confocal")
    )
    real = partial(detail_explained, reference=confocal.astype("f4"))
    yield "a real nucleus", widefield, widefield.min(), NUCLEUS, real
    for specimen, photons in ((fibres, 2000), (fibres, 100), (nuclei, 2000)):
        stack, truth = acquisition(specimen, photons)
        name = f"simulated {specimen.__name__}, {photons} photons"
        yield name, stack, 0, OPTICS, partial(explained, truth=truth)


def stacks(folders):
    """Peers get the label's whole PSF, and the stack less its offset."""
    peers = {"with momentum": best_with_momentum, "RedLionfish": best_redlionfish}
    yield "dB explained", "recorded", "sharpen", *(f"{p} (iterations; our speed)" for p in peers)
    for name, stack, offset, optics, score in cases(folders):
        run = partial(sp.sharpen, stack, 1, z_axis=0, **optics)
        ours, spent = score(run()), seconds(run, runs=2)[0]
        light, psf = (stack - offset).astype("f4"), whole_psf(stack.shape, optics)
        found = [peer(light, psf, score) for peer in peers.values()]
        cells = [f"{best:.2f} ({count}; {taken / spent:.1f} times)" for best, count, taken in found]
        yield name, f"{score(light):.2f}", f"{ours:.2f}", *cells


def memory(_):
    yield "stack at ×1", "seconds", "million voxels a second", "peak MB"
    stack = np.pad(acquisition(fibres, 2000)[0], [(0, 24), (0, 896), (0, 896)], "symmetric")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in OPTICS.items()]
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "in.ome.tif"), Path(folder, "out.zarr")
        tifffile.imwrite(source, stack, metadata={"axes": "ZYX"})
        usage = succeeded(*COMMAND, "sharpen", source, out, "--factor=1", "--depth", *flags)
    rate = f"{stack.size / usage.seconds / 1e6:.2f}"
    yield "64 × 1024 × 1024", f"{usage.seconds:.0f}", rate, f"{usage.megabytes:.0f}"


TABLES = [stacks, memory]
