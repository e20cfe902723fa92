"""Simulated blinking movies, with their truth."""

import numpy as np

from .model import spot_profile


def filaments(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return (y, x) sites on pairs of wavy lines that draw together, closer than a pixel."""
    along, line = rng.uniform(0.06, 0.94, count), rng.integers(0, 8, count)
    bend = 0.05 * np.sin(7 * along + 2 * (line // 2)) + (line % 2 - 0.5) * 0.07 * (1.05 - along)
    across = 0.2 + 0.2 * (line // 2) + bend
    return np.column_stack([across, along]) * size + rng.normal(0, 0.08, (count, 2))


def expected_photons(
    places: np.ndarray, photons: np.ndarray, shape: tuple[int, ...], sigma: float
) -> np.ndarray:
    """Return the light of these molecules in each pixel."""
    rows, columns = (
        spot_profile(np.arange(n)[:, None] - at, sigma)
        for n, at in zip(shape, places.T, strict=True)
    )
    return rows * photons @ columns.T


def blinking_movie(
    frames: int = 200, size: int = 64, active: int = 90, seed: int = 0
) -> np.ndarray:
    """Return a crowded movie of filaments: PSF σ 1.2 pixels, gain 2, offset 100."""
    rng = np.random.default_rng(seed)
    sites, movie = filaments(size, 20_000, rng), np.empty((frames, size, size), np.uint16)
    on = rng.integers(len(sites), size=active)
    for frame in movie:
        on = np.where(rng.random(active) < 0.3, on, rng.integers(len(sites), size=active))
        light = expected_photons(
            sites[on], rng.lognormal(np.log(1500), 0.15, active), frame.shape, 1.2
        )
        frame[...] = np.rint(2 * rng.poisson(light + 30) + rng.normal(100, 2, frame.shape))
    return movie
