"""Simulated blinking movies, with their truth."""

import numpy as np

from .psf.model import spot_profile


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
        frame[...] = _recorded(light, rng)
    return movie


def astigmatic_light(places: np.ndarray, photons: np.ndarray, size: int) -> np.ndarray:
    """Return the light of molecules (y, x in pixels; z in nm) through a cylindrical lens."""
    y, x, z = places.T
    rows, columns = (
        spot_profile(np.arange(size)[:, None] - at, 1.2 * np.hypot(1, (z + lens) / 420))
        for at, lens in ((y, 300), (x, -300))
    )
    return rows * photons @ columns.T


def astigmatic_movie(frames: int = 400, size: int = 64, active: int = 14) -> np.ndarray:
    """Return a movie of filaments that rise and fall through 800 nm."""
    rng = np.random.default_rng(0)
    sites = filaments(size, 20_000, rng)
    y, x = sites.T
    sites = np.c_[sites, 400 * np.sin(x / 9 + np.rint(y / size * 5))]
    light = [
        astigmatic_light(rng.choice(sites, active), rng.lognormal(8, 0.4, active), size)
        for _ in range(frames)
    ]
    return _recorded(np.array(light), rng)


def astigmatic_beads(z_step: float) -> np.ndarray:
    """Return that movie's four beads, in 41 planes."""
    beads = np.array([[15.2, 14.6, 10], [17.7, 47.1, -20], [46.4, 18.3, 0], [48.9, 45.8, 15]])
    depths = np.arange(-20, 21) * z_step
    light = [astigmatic_light(beads + np.array([0, 0, z]), np.full(4, 4e4), 64) for z in depths]
    return _recorded(np.array(light), np.random.default_rng(1))


def _recorded(light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.rint(2 * rng.poisson(light + 30) + rng.normal(100, 2, light.shape)).astype(np.uint16)
