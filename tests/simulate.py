"""Simulated data and plain references, which share no code with the package."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import erf


def psnr(image, truth):
    return -10 * np.log10(np.mean((image - truth) ** 2))


def blocks(rng, modules=14, side=7):
    """Return a black and white code whose side is a multiple of 4."""
    code = rng.integers(0, 2, (modules, modules)).repeat(side, 0).repeat(side, 1)
    return code[: len(code) // 4 * 4, : len(code) // 4 * 4].astype(float)


def light(places, photons, shape, sigma):
    rows, columns = (
        np.diff(erf((np.arange(n + 1)[:, None] - 0.5 - at) / (sigma * 2**0.5)), axis=0) / 2
        for n, at in zip(shape, np.transpose(places), strict=True)
    )
    return rows * photons @ columns.T


def movie(
    rng, frames=12, count=40, shape=(48, 48), sigma=1.2, spread=0.6, background=40, camera=None
):
    """Return counts with gain 2 and offset 100, unless `camera` makes them, and the truth."""
    camera = camera or (lambda mean: 2 * rng.poisson(mean) + rng.normal(100, 1.5, shape))
    counts, truth = [], []
    for frame in range(frames):
        places = rng.uniform(-0.5, np.array(shape) - 0.5, (count, 2))
        photons = rng.lognormal(np.log(2000), spread, count)
        glow = background(frame) if callable(background) else background
        counts.append(camera(light(places, photons, shape, sigma) + glow))
        truth.append(np.c_[np.full(count, frame), places, photons])
    truth = pd.DataFrame(np.vstack(truth), columns=["frame", "y", "x", "photons"])
    return np.rint(counts).astype(np.uint16), truth


def matched(found, truth, tolerance=1.0):
    """Return the rows of each that match one to one."""
    a, b = (table[["frame", "y", "x"]].to_numpy(float) * [1e3, 1, 1] for table in (found, truth))
    distance = cdist(a, b)
    i, j = linear_sum_assignment(np.where(distance <= tolerance, distance, 1e6))
    near = distance[i, j] <= tolerance
    return found.iloc[i[near]].reset_index(), truth.iloc[j[near]].reset_index()


def jaccard(found, truth):
    hits = len(matched(found, truth)[0])
    return hits / (len(found) + len(truth) - hits)


def diffraction(places, photons, depths, shape, astigmatism=0.0):
    """Return the light of molecules so many nm out of focus: NA 1.3, 600 nm, pixels of 100 nm."""
    size = 2 * (max(shape) + 24)
    ky, kx = np.meshgrid(*[np.fft.fftfreq(size, 50)] * 2, indexing="ij")
    squares, rim = ky**2 + kx**2, (1.3 / 600) ** 2
    axial, total = np.sqrt(np.maximum((1.5 / 600) ** 2 - squares, 0)), np.zeros((size, size))
    for (y, x), count, z in zip(places, photons, depths, strict=True):
        phase = 2 * np.pi * (z * axial - 100 * (ky * (y + 0.25) + kx * (x + 0.25)))
        phase += astigmatism * (ky**2 - kx**2) / rim
        spot = np.abs(np.fft.ifft2((squares < rim) * np.exp(1j * phase))) ** 2
        total += count * spot / spot.sum()
    return total[: 2 * shape[0], : 2 * shape[1]].reshape(shape[0], 2, -1, 2).sum((1, 3))


def recorded(rng, light):
    return np.rint(2 * rng.poisson(light) + rng.normal(100, 1.5, np.shape(light))).astype("u2")


def real_movie(rng, photons, count=5, frames=40, depth=0, background=30, astigmatism=0.0):
    """Return a movie of diffraction spots in frames of 48 × 48, and its truth."""
    rows = frames * count
    truth = pd.DataFrame(rng.uniform(2, 45, (rows, 2)), columns=["y", "x"])
    truth["frame"], truth["z"] = np.arange(rows) // count, rng.uniform(-depth, depth, rows)
    truth["photons"] = photons * rng.lognormal(0, 0.4, rows)
    light = [
        diffraction(each[["y", "x"]].to_numpy(), each["photons"], each["z"], (48, 48), astigmatism)
        for _, each in truth.groupby("frame")
    ]
    return recorded(rng, np.add(light, background)), truth
